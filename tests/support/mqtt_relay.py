"""Stands before a real broker, to see its packets and to give the answers that Mosquitto never gives."""

import contextlib
import socket
import threading

from tests.support.server import free_port

CONNACK, PUBLISH, PUBACK, SUBSCRIBE, PINGREQ, DISCONNECT = 2, 3, 4, 8, 12, 14


def kind(packet):
    return packet[0] >> 4


def packets(stream):
    while packet := stream.read(1):
        length = 0
        for shift in range(0, 28, 7):
            packet += stream.read(1)
            length |= (packet[-1] & 0x7F) << shift
            if packet[-1] < 0x80:
                break
        yield packet + stream.read(length)


def with_reason(puback, reason):
    return bytes([PUBACK << 4, 3, *puback[2:4], reason])


class MqttRelay:
    def __init__(self, broker):
        self.broker, self.port = broker, free_port()
        self.url = broker.url.replace(str(broker.port), str(self.port))
        self.listener = socket.create_server(("127.0.0.1", self.port))
        self.reset()
        threading.Thread(target=self._accept, daemon=True).start()

    def reset(self):
        """Each of the two gives the bytes to pass on for a packet, or None to end the connection."""
        self.to_broker = self.to_client = lambda packet: packet

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        address = ("127.0.0.1", self.broker.port)
        with contextlib.suppress(OSError), client, socket.create_connection(address) as broker:
            back = threading.Thread(target=self._pass, args=[broker, client, "to_client"], daemon=True)
            back.start()
            self._pass(client, broker, "to_broker")
            back.join()

    def _pass(self, source, target, way):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError), source.makefile("rb") as stream:
            for packet in packets(stream):
                if (passed := getattr(self, way)(packet)) is None:
                    break
                target.sendall(passed)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def close(self):
        with contextlib.suppress(OSError):
            self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

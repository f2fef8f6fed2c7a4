"""Connections that never get as far as a request, or have no further one."""

import contextlib
import os
import socket
import ssl
import time

from h2.connection import H2Connection
from h2.events import DataReceived, StreamEnded

from tests.support.waiting import PATIENCE

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
SETTINGS = b"\0\0\0\x04\0\0\0\0\0"
PING = b"\0\0\x08\x06\0\0\0\0\0" + bytes(8)


def http2_get(path):
    client = H2Connection()
    client.initiate_connection()
    head = {":method": "GET", ":scheme": "http", ":authority": "127.0.0.1", ":path": path}
    client.send_headers(1, list(head.items()), end_stream=True)
    return client


def http2_body(connection, client):
    body = b""
    while piece := connection.recv(65536):
        for event in client.receive_data(piece):
            if isinstance(event, DataReceived):
                body += event.data
                client.acknowledge_received_data(event.flow_controlled_length, 1)
            elif isinstance(event, StreamEnded):
                return body
        connection.sendall(client.data_to_send())
    raise AssertionError(f"closed after {len(body)} bytes")


OPENINGS = {
    "nothing": b"",
    "part of the preface": PREFACE[:10],
    "the preface": PREFACE,
    "the preface and settings": PREFACE + SETTINGS,
    "HTTP/2 headers without their end": PREFACE + SETTINGS + b"\0\0\x01\x01\0\0\0\0\x01\x82",
    "one HTTP/2 request": http2_get("/healthz").data_to_send(),
    "HTTP/1.1 headers without their end": b"GET /healthz HTTP/1.1\r\nHost:",
}


def opened(port, opening=b"", tls=None):
    connection = socket.create_connection(("127.0.0.1", port), PATIENCE)
    if tls:
        connection = tls.wrap_socket(connection, server_hostname="127.0.0.1")
    connection.sendall(opening)
    return connection


def is_closed(connection):
    """By the server's TCP. The end of TLS alone leaves the socket in its hands."""
    with socket.socket(fileno=os.dup(connection.fileno())) as plain:
        try:
            while plain.recv(65536, socket.MSG_DONTWAIT):
                pass
        except BlockingIOError:
            return False
        except ConnectionError:
            pass
    return True


def still_open(connections, pinging=None):
    """The names of those that the server never closes. `pinging` sends HTTP/2 pings meanwhile."""
    deadline = time.monotonic() + PATIENCE - 5  # Before the 30 s of the libraries' own limits.
    while (left := [name for name, each in connections.items() if not is_closed(each)]) and (
        time.monotonic() < deadline
    ):
        if pinging:
            with contextlib.suppress(ConnectionError, ssl.SSLError):
                pinging.sendall(PING)
        time.sleep(0.3)
    return left

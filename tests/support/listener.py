"""An application server's notification socket (TS 29.122 clause 5.2.5.4)."""

import json
from typing import NamedTuple

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support import official
from tests.support.waiting import PATIENCE

WEBSOCKET = {"suppFeat": "3", "websockNotifConfig": {"requestWebsocketUri": True}}


class Notification(NamedTuple):
    number: str
    headers: dict
    body: object


class Listener:
    def __init__(self, uri, token):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.socket = connect(uri, additional_headers=headers, proxy=None).__enter__()

    def receive(self, status="204 No Content", timeout=PATIENCE):
        head, _, raw = self.socket.recv(timeout).partition(b"\r\n\r\n")  # Bytes, so a binary frame.
        headers = dict(line.split(": ", 1) for line in head.decode().split("\r\n"))
        assert next(iter(headers)) == "3GPP-WS-Notif-Seq"
        assert (headers["Content-Type"], headers["Content-Length"]) == ("application/json", str(len(raw)))
        official.check_notification(json.loads(raw))
        if status:
            self.answer(headers["3GPP-WS-Notif-Seq"], status)
        return Notification(headers["3GPP-WS-Notif-Seq"], headers, json.loads(raw))

    def answer(self, number, status="204 No Content"):
        self.socket.send(f"3GPP-WS-Notif-Seq: {number}\r\n{status}\r\n\r\n".encode())

    def close_code(self):
        try:
            while True:
                self.socket.recv(PATIENCE)
        except ConnectionClosed as closed:
            return closed.rcvd.code if closed.rcvd else 1006

    def close(self):
        self.socket.close()

"""An application server's notification endpoint, on loopback."""

import base64
import contextlib
import json
import threading
import time
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.server import free_port
from tests.support.waiting import eventually

HANG = "hang"
RESET = "reset"


@dataclass
class Request:
    method: str
    path: str
    headers: Message
    raw: bytes
    peer: tuple
    at: float
    status: object = None
    certificate: dict | None = None

    @property
    def body(self):
        return json.loads(self.raw)

    @property
    def text(self):
        return base64.b64decode(self.body["payload"]).decode()


class Receiver:
    """`answer` maps a request to a status, to (status, headers[, body]), or to HANG or RESET."""

    def __init__(self, tls=None, port=None, host="127.0.0.1"):
        self.requests = []
        self.answer = lambda request: 204
        self.released = threading.Event()
        self.server = _Server((host, port or free_port()), _Handler)  # Never one that an earlier test had.
        self.server.receiver = self
        if tls:
            self.server.socket = tls.wrap_socket(self.server.socket, server_side=True)
        self.root = f"{'https' if tls else 'http'}://{host}:{self.server.server_port}"
        self.uri = f"{self.root}/notify"
        threading.Thread(target=self.server.serve_forever, args=[0.02], daemon=True).start()

    def script(self, *answers):
        """Gives these answers in turn, and then 204."""
        remaining = list(answers)
        self.answer = lambda request: remaining.pop(0) if remaining else 204

    @property
    def accepted(self):
        return [request for request in self.requests if request.status in (200, 204)]

    def wait_for_requests(self, number):
        eventually(lambda: len(self.requests) >= number)
        return list(self.requests)

    def wait_for(self, number):
        """The bodies of the notifications that it has accepted."""
        eventually(lambda: len(self.accepted) >= number)
        return [request.body for request in self.accepted]

    def texts(self, number):
        self.wait_for(number)
        return [request.text for request in self.accepted]

    def close(self):
        self.released.set()
        self.server.shutdown()
        self.server.server_close()


class _Server(ThreadingHTTPServer):
    request_queue_size = 512

    def handle_error(self, request, client_address):
        pass  # The server under test hangs up on purpose.


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        receiver = self.server.receiver
        raw = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, self.headers, raw, self.client_address, time.time())
        request.certificate = getattr(self.connection, "getpeercert", dict)()
        answer = receiver.answer(request)
        request.status, headers, body = (*answer, b"")[:3] if isinstance(answer, tuple) else (answer, {}, b"")
        receiver.requests.append(request)
        if answer == HANG:
            receiver.released.wait()
        if answer in (HANG, RESET):
            self.close_connection = True
            return
        with contextlib.suppress(ConnectionError):
            self.send_response(request.status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                if value is not None:
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)
        self.close_connection |= headers.get("Connection") == "close"

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = serve

    def log_message(self, *arguments):
        pass

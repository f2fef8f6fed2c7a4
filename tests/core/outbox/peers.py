"""The guarded client for tests that are not async, and peers that behave in ways no receiver does."""

import asyncio
import contextlib
import selectors
import socket
import socketserver
import ssl
import threading

import trustme
import uvloop

from apps.core.outbox.egress import EgressPolicy
from apps.core.outbox.http import Failure, GuardedClient
from tests.support.server import free_port


class Caller:
    """Keeps one client, and so its connections, from call to call. A failure is (reason, permanent)."""

    def __init__(self, allow="loopback", certificate="", loop=uvloop.new_event_loop):
        async def start():
            return GuardedClient(EgressPolicy.parse(allow), str(certificate))

        self.loop = loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        self.client = self.start(start()).result()

    def start(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    async def request(self, uri, body=b"{}", seconds=20, method="POST", headers=None):
        try:
            return await self.client.request(method, uri, headers or {}, body, seconds)
        except Failure as failure:
            return str(failure), failure.permanent

    def post(self, *arguments, **options):
        return self.start(self.request(*arguments, **options)).result()

    def post_together(self, uri, bodies):
        return [call.result() for call in [self.start(self.request(uri, body)) for body in bodies]]

    def close(self):
        self.start(self.client.close()).result()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()


class Authority:
    """Issues certificates in the forms that the peers take."""

    def __init__(self, folder):
        self.ca, self.folder, self.file = trustme.CA(), folder, folder / "ca.pem"
        self.ca.cert_pem.write_to_path(self.file)

    def context(self, name="127.0.0.1"):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self.ca.issue_cert(name).configure_cert(context)
        return context

    def pem(self, name="127.0.0.1"):
        """A file with the key and the certificate."""
        path = self.folder / f"{name}.pem"
        self.ca.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(path)
        return path

    def for_node(self, name="127.0.0.1", **more):
        return dict.fromkeys(("key", "cert"), self.pem(name).read_text()) | more


class Relay(socketserver.ThreadingTCPServer):
    """`choose` maps a connection's first bytes to the port that gets it, or deals with it and gives None."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 128

    def __init__(self, choose, tls=None):
        super().__init__(("127.0.0.1", free_port()), None)
        self.choose, self.tls, self.open, self.forgotten = choose, tls, [], []
        self.root = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        self.uri = f"{self.root}/notify"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def forget(self):
        """The open connections pass nothing more, and stay open, as when a firewall drops their state."""
        self.forgotten += self.open

    def finish_request(self, near, address):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            if self.tls:
                near = stack.enter_context(self.tls.wrap_socket(near, server_side=True))
            first = near.recv(65536)
            if port := self.choose(first, near):
                far = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
                self.open.append(near)
                far.sendall(first)
                self._pass_on(near, far)

    def _pass_on(self, near, far):
        with selectors.DefaultSelector() as selector:
            selector.register(near, selectors.EVENT_READ, far)
            selector.register(far, selectors.EVENT_READ, near)
            while True:
                for key, _ in selector.select():
                    if not (data := key.fileobj.recv(65536)):
                        return
                    if near not in self.forgotten:
                        key.data.sendall(data)

    def close(self):
        self.shutdown()
        self.server_close()

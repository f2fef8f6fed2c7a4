import pytest

from tests.project.test_serve import certificates  # noqa: F401
from tests.support.silence import OPENINGS, opened, still_open

pytestmark = pytest.mark.any_mode


@pytest.mark.own_server("certificates", VAE_BODY_TIMEOUT=4)
class TestTls:
    def test_connections_without_a_request_are_closed(self, server, closing):
        connections = {}
        for name, port in (("web", server.port), ("link", server.link_port)):
            connections[name, "no handshake"] = closing(opened(port))
            connections[name, "part of a handshake"] = closing(opened(port, b"\x16\x03\x01\x02\x00\x01"))
            for case, opening in OPENINGS.items():
                connections[name, case] = closing(opened(port, opening, server.tls))

        assert still_open(connections) == []

"""A peer's name moves to another address, while the old one still answers."""

import socket

import aiohttp
import pytest

from apps.core.outbox import connector, dialling
from tests.core.outbox.peers import Caller
from tests.support.http2_receiver import Http2Receiver

pytestmark = pytest.mark.any_mode

NAME = "peer.test"


@pytest.fixture
def dns(monkeypatch):
    """The resolver's one record. The peers all listen on 127.0.0.1, so it leads to a port."""
    record = {}

    async def resolve(self, host, port=0, family=socket.AF_INET):
        assert host == NAME
        place = {"host": "127.0.0.1", "port": record["port"]}
        return [{"hostname": host, "family": socket.AF_INET, "proto": 0, "flags": 0} | place]

    monkeypatch.setattr(aiohttp.ThreadedResolver, "resolve", resolve)
    monkeypatch.setattr(connector, "DNS_CACHE", 0)
    return record


@pytest.mark.parametrize("client", ["aiohttp", "kept", "http2"])
def test_busy_connection_follows_the_name(client, dns, closing, new_receiver, monkeypatch):
    old, new = (closing(Http2Receiver()) if client == "http2" else new_receiver() for _ in "ab")
    caller, headers = (
        closing(Caller(f"loopback,{NAME}")),
        {"Authorization": "a"} if client == "aiohttp" else {},
    )
    monkeypatch.setattr(dialling, "MAX_AGE", 3600)

    def post(times):
        for _ in range(times):
            assert caller.post(f"http://{NAME}/notify", headers=headers).status == 204

    dns["port"] = int(old.root.rpartition(":")[2])
    post(3)
    dns["port"] = int(new.root.rpartition(":")[2])
    post(3)
    assert (len(old.requests), len(new.requests)) == (6, 0)

    monkeypatch.setattr(dialling, "MAX_AGE", 0)
    post(3)

    assert (len(old.requests), len(new.requests)) == (7, 2)

"""The guarded client, against this test's own loopback servers."""

import asyncio
import ssl
import time
from email.utils import formatdate

import pytest
import trustme

from apps.core.outbox.egress import EgressPolicy
from apps.core.outbox.http import MAX_RESPONSE, Answer, Failure, GuardedClient
from tests.support.receiver import HANG, RESET
from tests.support.server import free_port

pytestmark = pytest.mark.any_mode


def post(uri, allow="loopback", seconds=10):
    async def run():
        client = GuardedClient(EgressPolicy.parse(allow))
        try:
            return await client.request("POST", uri, {}, b"{}", seconds)
        except Failure as failure:
            return str(failure), failure.permanent
        finally:
            await client.close()

    return asyncio.run(run())


@pytest.fixture
def authority():
    return trustme.CA()


@pytest.fixture
def tls_receiver(new_receiver, authority):
    def start(name):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert(name).configure_cert(context)
        return new_receiver(tls=context)

    return start


def test_redirect_to_an_address_that_is_not_allowed_is_not_followed(callback, new_receiver):
    hidden = new_receiver(host="127.0.0.2")
    callback.answer = lambda request: (307, {"Location": hidden.uri})

    reason, permanent = post(callback.uri, allow="127.0.0.1/32")

    assert (permanent, hidden.requests) == (True, [])
    assert "VAE_EGRESS_ALLOW" in reason
    assert post(callback.uri).status == 204


def test_name_is_checked_by_the_address_it_resolves_to(callback, monkeypatch):
    """`localhost` passes the first check here, as a name that later resolves to something else would."""
    monkeypatch.setattr(EgressPolicy, "check", EgressPolicy.parse("loopback").check)
    uri = callback.uri.replace("127.0.0.1", "localhost")

    reason, permanent = post(uri, allow="127.0.0.2/32")

    assert (permanent, callback.requests) == (True, [])
    assert "whose addresses" in reason
    assert post(uri).status == 204


def test_certificate_must_be_trusted_and_name_the_host(tls_receiver, authority, settings, tmp_path):
    right, wrong = tls_receiver("127.0.0.1"), tls_receiver("other.example")
    assert "TLS certificate rejected" in post(right.uri)[0]

    settings.VAE_EGRESS_CA_FILE = tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(settings.VAE_EGRESS_CA_FILE)

    assert post(right.uri).status == 204
    assert "mismatch" in post(wrong.uri)[0]
    right.answer = lambda request: (308, {"Location": right.uri.replace("https", "http")})
    assert post(right.uri) == ("Redirected from https to http", True)


def test_network_faults_are_readable_and_passing(callback):
    port = free_port()
    callback.script(RESET, HANG)

    assert post(f"http://127.0.0.1:{port}/") == (
        f"Cannot connect to 127.0.0.1:{port}: Connection refused",
        False,
    )
    assert post(callback.uri) == ("Connection closed before an answer came", False)
    assert post(callback.uri, seconds=0.3) == ("No answer within 0.3 s", False)


def test_response_is_bounded_in_size_and_time(callback):
    callback.script((200, {}, bytes(5_000_000)), (200, {"Content-Length": 10}, b"slow"))

    assert len(post(callback.uri).body) == MAX_RESPONSE
    assert post(callback.uri, seconds=6).status == 200


def test_retry_after_is_seconds_or_a_date():
    def read(value):
        return Answer(503, {"Retry-After": value}, b"").retry_after

    assert [read("7"), read("soon"), read(""), read("9" * 5000)] == [7, 0, 0, 2**31]
    assert read(formatdate(time.time() + 600, usegmt=True)) == pytest.approx(600, abs=60)

"""Celery and the wake-ups both verify the certificate of a real Redis."""

from contextlib import closing

import pytest
import redis
import trustme
from kombu import Connection

from tests.support.services import Redis
from vaeproject import environment

pytestmark = pytest.mark.any_mode


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("redis tls"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "redis.pem")
    return folder


@pytest.fixture(scope="module")
def port(folder):
    files = ["--tls-cert-file", folder / "redis.pem", "--tls-key-file", folder / "redis.pem"]
    with closing(Redis("--port", 0, "--tls-port", "{port}", "--tls-auth-clients", "no", *files)) as server:
        yield server.port


def through_celery(url):
    with Connection(url) as connection:
        return connection.channel().client.ping()


def through_wakeups(url):
    with redis.Redis.from_url(url) as client:
        return client.ping()


@pytest.fixture(params=[through_celery, through_wakeups])
def ping(request, monkeypatch, port):
    def ping(host="127.0.0.1", query="", authorities=None):
        monkeypatch.setenv("REDIS_URL", f"rediss://{host}:{port}/0{query}")
        return request.param(environment.redis_url(authorities))

    return ping


def test_unknown_authority_is_refused(ping):
    with pytest.raises(Exception, match="CERTIFICATE_VERIFY_FAILED"):
        ping()


def test_another_hosts_certificate_is_refused(ping, folder):
    with pytest.raises(Exception, match="Hostname mismatch"):
        ping("localhost", authorities=folder / "ca.pem")


def test_operator_names_the_authority_or_turns_the_check_off(ping, folder):
    assert ping(authorities=folder / "ca.pem")
    assert ping(query=f"?ssl_ca_certs={folder}/ca.pem")
    assert ping(query="?ssl_cert_reqs=none")
    assert ping(query="?ssl_cert_reqs=CERT_NONE")

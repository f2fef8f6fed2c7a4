import socket
import ssl
import stat
import subprocess

import httpx
import pytest
import trustme

from tests.support.parties import SUBSCRIPTIONS
from tests.support.server import VAE, clean_environment, free_port

pytestmark = pytest.mark.any_mode


@pytest.fixture
def refusal(tmp_path):
    def serve(*flags, **settings):
        run = subprocess.run(
            [*VAE, "serve", "--port", str(free_port()), "--link-port", str(free_port()), *map(str, flags)],
            env=clean_environment(**{"VAE_DATA_DIR": tmp_path / "data"} | settings),
            capture_output=True,
            text=True,
            timeout=60,
        )
        [line] = [line for line in run.stderr.splitlines() if not line.startswith("Created the data folder")]
        assert run.returncode == 1
        return line

    return serve


@pytest.mark.parametrize("flag", ["--port", "--link-port"])
def test_taken_port_gets_one_line(refusal, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]

        assert f"127.0.0.1:{port} ({flag}): Address already in use" in refusal(flag, port)


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("VAE_HOLD", "ten minutes"),
        ("VAE_MAX_BODY", "1MB"),
        ("VAE_DEBUG", "maybe"),
        ("VAE_API_ROOT", "vae.example"),
        ("VAE_EGRESS_ALLOW", "10.0.0.0/33"),
        ("VAE_TLS_CERT", "/no/such/file"),
        ("VAE_DATA_DIR", "/dev/null/data"),
        ("DATABASE_URL", "postgresql://127.0.0.1/vae"),
        ("DATABASE_URL", "mysql://vae:hunter2@127.0.0.1/vae"),
    ],
)
def test_wrong_setting_gets_one_line_that_names_it(refusal, name, value):
    line = refusal(**{name: value})

    assert name in line
    assert "hunter2" not in line


def test_absent_services_get_one_line(refusal):
    urls = {"DATABASE_URL": "postgresql://127.0.0.1:{}/vae", "REDIS_URL": "redis://127.0.0.1:{}"}

    assert "REDIS_URL" in refusal(**{name: url.format(free_port()) for name, url in urls.items()})


def test_old_sqlite_is_refused_in_plain_words(refusal, tmp_path):
    """No such library can be had here, so the interpreter is told that it has one."""
    old = "import sqlite3; sqlite3.sqlite_version, sqlite3.sqlite_version_info = '3.34.1', (3, 34, 1)"
    (tmp_path / "sitecustomize.py").write_text(old)

    assert "needs SQLite 3.35 or newer, and this Python has 3.34.1" in refusal(PYTHONPATH=tmp_path)


def test_plain_http_is_refused_off_loopback(refusal):
    assert "only on loopback" in refusal("--host", "0.0.0.0")


def test_unknown_role_is_named(refusal):
    assert "wrker" in refusal("--only", "web,wrker")


def test_defaults_are_safe(server):
    data = server.folder / "data"

    assert stat.S_IMODE(data.stat().st_mode) == 0o700
    assert stat.S_IMODE((data / "secret-key").stat().st_mode) == 0o600
    assert server.printed("Console") == f"{server.api}/admin/"
    assert "URLconf" not in server.get("/docs/nothing").text  # DEBUG is off.
    assert server.get("/healthz").status_code == server.get("/readyz").status_code == 200


def test_first_client_works(server):
    credentials = (server.printed("client_id"), server.printed("client_secret"))

    with server.http(auth=credentials) as http:
        assert http.post("/oauth2/token", data={"grant_type": "client_credentials"}).is_success


@pytest.fixture(scope="class")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    authority = trustme.CA()
    leaf = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    leaf.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    leaf.private_key_pem.write_to_path(folder / "key.pem")
    return {
        "trust": folder / "ca.pem",
        "VAE_TLS_CERT": folder / "cert.pem",
        "VAE_TLS_KEY": folder / "key.pem",
    }


@pytest.mark.own_server("certificates")
class TestTls:
    def test_message_travels_over_http_2_and_wss(self, server, certificates, app, subscription, new_vehicle):
        # The client reads and writes in two threads, and can hang on the session tickets of TLS 1.3.
        older = ssl.create_default_context(cafile=certificates["trust"])
        older.maximum_version = ssl.TLSVersion.TLSv1_2
        vehicle = new_vehicle(ssl=older)
        headers = {"Authorization": f"Bearer {app.token}", "Content-Type": "application/json"}
        without_length = iter([b'{"payload": "aGk=",', f'"ueId": "{vehicle.ue_id}"}}'.encode()])

        with server.http(http2=True) as http:
            response = http.post(
                f"{subscription}/message-deliveries", content=without_length, headers=headers
            )

        assert (response.http_version, response.status_code) == ("HTTP/2", 201)
        assert response.headers["location"].startswith("https://")
        assert vehicle.socket.socket.version() == "TLSv1.2"
        assert vehicle.texts() == ["hi"]

    def test_both_ports_serve_tls_1_3(self, server):
        for port in (server.port, server.link_port):
            with server.http() as http:
                response = http.get(f"https://127.0.0.1:{port}/healthz")
                tls = response.extensions["network_stream"].get_extra_info("ssl_object")
                assert (response.status_code, tls.version()) == (200, "TLSv1.3")

    def test_neither_port_serves_plain_http(self, server):
        for port in (server.port, server.link_port):
            with pytest.raises(httpx.TransportError):
                httpx.get(f"http://127.0.0.1:{port}/healthz", trust_env=False)


@pytest.mark.own_server(VAE_TLS_PROXY="true", VAE_API_ROOT="https://vae.example/v2x/")
class TestBehindAProxy:
    def test_uris_are_built_from_the_public_root(self, server, subscription):
        login = server.get("/admin/login/")

        assert subscription.startswith(f"https://vae.example/v2x{SUBSCRIPTIONS}/")
        assert server.get("/admin/").headers["location"].startswith("/v2x/admin/login/")
        assert "/v2x/static/vae/admin.css" in login.text
        assert "Secure" in login.headers["set-cookie"]
        assert server.get("/static/vae/admin.css").status_code == 200

"""HTTP_PROXY, HTTPS_PROXY and NO_PROXY, with tinyproxy. Names are resolved here, and lead to loopback."""

import asyncio
import io
import re
import socket
import subprocess
import threading

import pytest
from yarl import URL

from apps.core.outbox import proxies
from apps.core.outbox.egress import EgressPolicy
from apps.vae.file_distribution import origin
from tests.core.outbox.peers import Authority, Caller, Relay
from tests.support.http2_receiver import Http2Receiver
from tests.support.shared import ROOT
from tests.support.tinyproxy import Tinyproxy

pytestmark = pytest.mark.any_mode

LOOPBACK_TOO = "<-loopback>"


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture
def new_proxy(closing, tmp_path):
    return lambda *lines: closing(Tinyproxy(tmp_path, *lines))


@pytest.fixture
def proxy(new_proxy):
    return new_proxy()


@pytest.fixture
def behind(closing, monkeypatch, authority, settings):
    """A client with these variables."""
    settings.VAE_EGRESS_CA_FILE = authority.file

    def behind(url=None, allow="loopback", options=None, **variables):
        both = {"HTTP_PROXY": url, "HTTPS_PROXY": url} if url else {}
        for name, value in ({"NO_PROXY": LOOPBACK_TOO} | both | variables).items():
            monkeypatch.setenv(name, value)
        return closing(Caller(allow, **options or {}))

    return behind


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def names(monkeypatch):
    """The only names that resolve, for a client with the options in `NAMED`."""
    table, resolve = {}, socket.getaddrinfo

    def look_up(host, *rest, **more):
        if isinstance(found := table.get(host), threading.Event):
            found.wait()
        if not isinstance(found, list):
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [entry for address in found for entry in resolve(address, *rest, **more)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return table


NAMED = {"loop": asyncio.new_event_loop}  # uvloop does not call socket.getaddrinfo.


@pytest.mark.parametrize("tls", [False, True], ids=["http", "https"])
@pytest.mark.parametrize("http2", [False, True], ids=["HTTP/1.1", "HTTP/2"])
def test_request_goes_through_the_proxy_and_its_password_does_not(
    new_proxy, behind, new_receiver, closing, authority, tls, http2
):
    proxy = new_proxy("BasicAuth ann hunter2")
    if http2:
        receiver = closing(Http2Receiver(tls and authority.for_node()))
    else:
        receiver = new_receiver(tls=tls and authority.context())
    caller = behind(f"http://ann:hunter%32@{proxy.address}")

    assert [caller.post(receiver.uri, b"body")[0] for _ in range(2)] == [204, 204]

    tunnel = f"CONNECT {receiver.root.partition('//')[2]}"
    assert proxy.requests[-1] == (tunnel if tls or http2 else f"POST {receiver.uri}")
    assert [(r.raw, r.headers["Proxy-Authorization"]) for r in receiver.requests] == [(b"body", None)] * 2


@pytest.mark.parametrize("options", [{}, NAMED], ids=["uvloop", "asyncio"])
def test_proxy_may_itself_be_reached_over_tls(proxy, behind, closing, authority, options):
    front = closing(Relay(lambda *_: proxy.port, authority.context()))
    receiver = closing(Http2Receiver(authority.for_node()))

    assert behind(front.root, options=options).post(receiver.uri).status == 204
    assert proxy.requests[-1] == f"CONNECT 127.0.0.1:{receiver.port}"


def test_file_comes_through_the_proxy(proxy, behind, callback, settings):
    behind(proxy.url)
    settings.VAE_EGRESS_ALLOW = EgressPolicy.parse("loopback")
    callback.script((200, {}, b"tile"))

    origin.fetch(callback.uri, {}, None, sink := io.BytesIO(), lambda: True)

    assert (sink.getvalue(), proxy.requests) == (b"tile", [f"GET {callback.uri}"])


def test_each_scheme_has_its_variable_and_lower_case_wins(
    closed_port, proxy, behind, callback, new_receiver, authority
):
    secure = new_receiver(tls=authority.context())
    caller = behind(http_proxy=proxy.address, HTTP_PROXY=f"http://127.0.0.1:{closed_port}")

    assert [caller.post(secure.uri).status, caller.post(callback.uri).status] == [204, 204]
    assert proxy.requests == [f"POST {callback.uri}"]


def test_certificate_is_verified_through_the_tunnel(proxy, behind, new_receiver, closing, authority):
    caller = behind(proxy.url)

    for receiver in (
        new_receiver(tls=authority.context("other.example")),
        closing(Http2Receiver(authority.for_node("other.example"))),
    ):
        assert "mismatch" in caller.post(receiver.uri)[0]


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    ("line", "login", "statuses"),
    [
        ("BasicAuth ann hunter2", "", ["407"]),
        ("BasicAuth ann hunter2", "ann:s3cret@", ["401", "407"]),  # It depends on tinyproxy's version.
        ("Deny 127.0.0.1", "", ["403"]),
        ("", "", ["500", "502"]),  # Nothing listens.
    ],
)
def test_answer_of_the_proxy_is_a_passing_fault_and_not_the_receivers_word(
    new_proxy, behind, closed_port, scheme, line, login, statuses
):
    proxy = new_proxy(line)

    reason, permanent = behind(f"http://{login}{proxy.address}").post(f"{scheme}://127.0.0.1:{closed_port}/")

    assert reason.startswith(tuple(f"The proxy {proxy.address} answered HTTP {s}" for s in statuses))
    assert ("s3cret" in reason, permanent) == (False, False)


@pytest.mark.parametrize(
    ("headers", "own"),
    [
        ({"X-Squid-Error": "ERR_ACCESS_DENIED 0"}, True),
        ({"Proxy-Status": "gate; error=http_request_denied"}, True),
        ({"Proxy-Status": "gate; received-status=403"}, False),
    ],
)
def test_other_proxies_are_known_by_their_marks(closed_port, callback, behind, headers, own):
    callback.script((403, headers))

    result = behind(callback.root).post(f"http://127.0.0.1:{closed_port}/")[0]

    assert result == (f"The proxy {callback.root[7:]} answered HTTP 403 Forbidden" if own else 403)


def test_refusal_of_the_receiver_comes_through_the_proxy(proxy, behind, callback):
    callback.script(403, 502)
    caller = behind(proxy.url)

    assert [caller.post(callback.uri).status for _ in range(2)] == [403, 502]
    assert len(callback.requests) == 2


def test_proxy_that_is_down_is_named_without_its_password_and_not_bypassed(closed_port, behind, callback):
    assert behind(f"http://ann:12#s3/c@ret@127.0.0.1:{closed_port}").post(callback.uri) == (
        f"Cannot connect to the proxy 127.0.0.1:{closed_port}: Connection refused",
        False,
    )
    assert callback.requests == []


@pytest.mark.parametrize("value", ["socks5://ann:s3cret@127.0.0.1:1", "http://", "http://127.0.0.1:port"])
def test_variable_that_we_cannot_use_is_named(behind, callback, value):
    assert behind(value).post(callback.uri) == ("HTTP_PROXY must be an http or https URL", False)
    assert behind(value, NO_PROXY="").post(callback.uri).status == 204


def test_loopback_is_reached_directly(proxy, behind, callback, names):
    names.update({"localhost": ["127.0.0.1"], "here.test": ["127.0.0.1"]})
    caller = behind(proxy.url, "loopback,here.test", NAMED, NO_PROXY="")

    for host in ("127.0.0.1", "localhost", "here.test"):
        assert caller.post(callback.uri.replace("127.0.0.1", host)).status == 204
    assert proxy.requests == []


def test_our_own_api_root_is_reached_directly(proxy, behind, callback, new_receiver, settings):
    settings.VAE_API_ROOT, other = f"{callback.root}/v2x", new_receiver()
    caller = behind(proxy.url)

    assert [caller.post(callback.uri).status, caller.post(other.uri).status] == [204, 204]
    assert proxy.requests == [f"POST {other.uri}"]


@pytest.mark.parametrize(
    ("no_proxy", "host", "direct"),
    [
        ("*", "app.corp.test", True),
        ("corp.test", "app.corp.test", True),
        ("other.test, .CORP.test.", "app.corp.test", True),
        ("*.corp.test", "app.corp.test", True),
        (".app.corp.test", "app.corp.test", True),
        ("orp.test", "app.corp.test", False),
        ("corp.test:{port}", "app.corp.test", True),
        ("corp.test:1", "app.corp.test", False),
        ("127.0.0.0/24", "app.corp.test", True),
        ("127.0.0.0/24", "127.0.0.1", True),
        ("127.0.1.0/24 ::1 [::1]:{port}", "127.0.0.1", False),
        ("127.0.0.1:{port}", "127.0.0.1", True),
        ("127.0.0.1:1", "127.0.0.1", False),
        ("0.0.1", "127.0.0.1", False),
        (",,/,:,[,127.0.0.1/99,a:b", "127.0.0.1", False),
    ],
)
def test_no_proxy(behind, callback, new_receiver, names, no_proxy, host, direct):
    names["app.corp.test"], proxy, port = ["127.0.0.1"], new_receiver(), callback.server.server_port
    no_proxy = f"{no_proxy.format(port=port)},{LOOPBACK_TOO}"

    behind(proxy.root, "loopback,app.corp.test", NAMED, no_proxy=no_proxy).post(f"http://{host}:{port}/")

    assert (len(callback.requests), len(proxy.requests)) == (direct, not direct)


def test_guard_does_not_apply_to_the_proxy_but_to_each_hop(proxy, behind, callback, new_receiver):
    allowed = new_receiver(host="127.0.0.2")
    allowed.script((307, {"Location": callback.uri}))

    reason, permanent = behind(proxy.url, "127.0.0.2/32").post(allowed.uri)

    assert ("VAE_EGRESS_ALLOW" in reason, permanent) == (True, True)
    assert proxy.requests == [f"POST {allowed.uri}"]


def test_name_goes_to_the_proxy_unless_we_know_an_address_that_is_not_allowed(behind, callback, names):
    """The receiver stands in for the proxy, so nothing is passed on."""
    names.update({"good.test": ["127.0.0.2"], "mixed.test": ["127.0.0.2", "127.0.0.3"]})
    names["slow.test"] = threading.Event()
    caller = behind(callback.root, "public,127.0.0.2/32", NAMED)

    results = [caller.post(f"http://{name}/")[0] for name in ("good.test", "unknown.test", "slow.test")]
    names["slow.test"].set()

    assert results == [204] * 3
    for name in ("mixed.test", "app.localhost"):
        reason, permanent = caller.post(f"http://{name}/")
        assert ("whose addresses" in reason, permanent) == (True, True)
    assert len(callback.requests) == 3


def test_names_that_never_resolve_do_not_hold_up_the_lookup_of_the_proxy(behind, callback, names):
    """So it is where the firewall drops DNS queries for outside names."""
    never = threading.Event()
    names.update({f"{number}.test": never for number in range(40)} | {"proxy.test": ["127.0.0.1"]})
    caller = behind(callback.root.replace("127.0.0.1", "proxy.test"), "public", NAMED)

    calls = [caller.start(caller.request(f"http://{number}.test/", seconds=10)) for number in range(40)]
    results = {call.result()[0] for call in calls}
    never.set()

    assert results == {204}


def test_last_known_addresses_count_while_a_name_is_looked_up_again(behind, callback, names, monkeypatch):
    monkeypatch.setattr(proxies, "LOOKUP_LIFE", 0)
    names["inner.test"] = ["127.0.0.3"]
    caller = behind(callback.root, "public", NAMED)
    refusal = caller.post("http://inner.test/")

    names["inner.test"] = threading.Event()
    again = caller.post("http://inner.test/")
    names["inner.test"].set()

    assert ("whose addresses" in refusal[0], again, callback.requests) == (True, refusal, [])


def test_name_that_leads_elsewhere_now_is_judged_anew(behind, callback, names, monkeypatch):
    monkeypatch.setattr(proxies, "LOOKUP_LIFE", 0)
    caller = behind(callback.root, "public,127.0.0.2/32", NAMED)

    for address, allowed in (("127.0.0.2", True), ("127.0.0.3", False), ("127.0.0.2", True)):
        names["app.test"] = [address]
        assert (caller.post("http://app.test/")[0] == 204) is allowed


def test_documented_variables_choose_as_described(names, monkeypatch):
    """Only the decision is made here, and nothing connects."""
    [example] = re.findall(
        r"```sh\n(.*?)```", (ROOT / "docs/operators/outbound-http.md").read_text(), re.DOTALL
    )
    for line in subprocess.check_output(["bash", "-c", f"{example}env | grep _PROXY="], text=True).split():
        monkeypatch.setenv(*line.split("=", 1))
    names["near.example"] = ["10.20.0.7"]
    chooser = proxies.Proxies(EgressPolicy.parse("public,10.20.0.0/16"))

    def choice(uri):
        proxy = asyncio.run(chooser.choose(URL(uri)))
        return proxy and (str(proxy.url), proxy.authorization)

    for uri in ("http://app.example/", "https://other.example/"):
        assert choice(uri) == ("http://proxy.corp.example:3128", "Basic dmFlOnNlY3JldA==")
    assert [choice("https://app.corp.example/"), choice("https://near.example/")] == [None, None]


@pytest.fixture(scope="class")
def gate(tmp_path_factory):
    proxy = Tinyproxy(tmp_path_factory.mktemp("gate"))
    yield proxy
    proxy.close()


@pytest.fixture(scope="class")
def variables(gate):
    return {"HTTP_PROXY": gate.url, "NO_PROXY": LOOPBACK_TOO}


@pytest.mark.own_server("variables")
class TestServerBehindAProxy:
    def test_uplinks_reach_receivers_of_both_protocols_in_order(
        self, gate, app, service, callback, vehicle, closing
    ):
        modern = closing(Http2Receiver())
        for receiver in (callback, modern):
            app.subscribe(service, receiver.uri)

        for text in "abc":
            vehicle.uplink(service, text)

        assert callback.texts(3) == modern.texts(3) == ["a", "b", "c"]
        assert gate.requests.count(f"POST {callback.uri}") == 3
        assert f"CONNECT 127.0.0.1:{modern.port}" in gate.requests


def test_plain_request_never_reuses_a_connection_that_the_proxy_may_have_closed(behind, new_receiver):
    proxy = new_receiver()  # It would keep the connection open.
    caller = behind(proxy.root)

    assert [caller.post("http://127.0.0.1:9/", b"body")[0] for _ in range(2)] == [204, 204]
    assert len({request.peer for request in proxy.requests}) == 2

import secrets
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing as closed
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from prometheus_client.parser import text_string_to_metric_families

from tests.support import official
from tests.support.exposure import CapifCore
from tests.support.messaging import REGISTRATIONS
from tests.support.parties import SUBSCRIPTIONS, OAuthClient, unique
from tests.support.receiver import RESET
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server("trusting_core", VAE_CAPIF_INTERVAL=0.3, VAE_METRICS_TOKEN="scraper")
BODY = {"appSerId": "as-1", "serviceId": "37", "notifUri": "http://127.0.0.1:9/"}
CHECK, REVOKE = "/aef-security/v1/check-authentication", "/aef-security/v1/revoke-authorization"


@pytest.fixture(scope="module")
def core():
    with closed(CapifCore()) as core:
        yield core


@pytest.fixture(scope="module")
def folder(tmp_path_factory, core):
    folder = tmp_path_factory.mktemp("core")
    core.authority.cert_pem.write_to_path(folder / "ca.pem")
    (folder / "key.pem").write_bytes(core.public_key)
    (folder / "secret").write_text(f"{core.secret}\r\n", "utf-8-sig")
    return folder


@pytest.fixture(scope="module")
def trusting_core(folder):
    return {"VAE_EGRESS_CA_FILE": folder / "ca.pem"}


@pytest.fixture(scope="module")
def core_client(module_server, core):
    client = OAuthClient(module_server, "peer")
    module_server.vae(
        "addremote", "core", "--kind", "capif", "--api-root", core.root, "--caller", client.name
    )
    return client


@pytest.fixture(autouse=True)
def _published(server, core, core_client, folder):
    if not core.apis:
        server.vae("capif", "register", "--secret-file", folder / "secret", "--token-key", folder / "key.pem")
        server.vae("capif", "publish")


@pytest.fixture
def call(server, closing):
    http = closing(server.http(event_hooks={"response": [official.check_response]}))

    def call(token, uri=SUBSCRIPTIONS, body=BODY, method="POST"):
        return http.request(method, uri, json=body, headers={"Authorization": f"Bearer {token}"})

    return call


@pytest.fixture
def metric(server, closing):
    http = closing(server.http())

    def metric(name):
        text = http.get("/metrics", headers={"Authorization": "Bearer scraper"}).text
        families = text_string_to_metric_families(text)
        return next(each.value for family in families for each in family.samples if each.name == name)

    return metric


@pytest.fixture
def is_logged(core, call):
    """Whether a new invoker's call reaches the core's log, which takes the AEF's current certificate."""

    def is_logged():
        invoker = unique("INV")
        assert call(core.token(invoker)).status_code == 201
        return eventually(lambda: core.logs.get(invoker))

    return is_logged


@pytest.fixture
def register_anew(server, core, folder):
    def register_anew():
        core.secret = secrets.token_hex(8)
        (folder / "secret").write_text(core.secret)
        return server.vae("capif", "register", "--secret-file", folder / "secret")

    return register_anew


@pytest.fixture
def interfere(core):
    yield lambda how: setattr(core, "interfere", how)
    core.interfere = lambda request: None


def test_each_step_is_safe_to_repeat(server, core, call):
    before, token = dict(core.apis), core.token(unique("INV"))
    assert len(before) == 15
    assert {"vae-app-req", "vae-v2P-app-req", "msgs-topiclistevent"} < {
        api["apiName"] for api in before.values()
    }
    assert stat.S_IMODE((server.folder / "data/capif/aef.pem").stat().st_mode) == 0o600

    for step in ("register", "publish"):
        assert core.ids["AEF"] in server.vae("capif", step)
    assert core.apis == before
    for _ in "ab":
        assert "vae-app-req" not in server.vae("capif", "withdraw", "--apis", "vae-app-req")
    assert len(core.apis) == 14
    for _ in "ab":
        assert server.vae("capif", "deregister") == "Not registered.\n"
    assert (core.apis, core.ids, call(token).status_code) == ({}, {}, 401)


def test_invoker_owns_its_resources_and_its_calls_are_logged(core, call):
    invoker = unique("INV")
    uri = call(core.token(invoker)).headers["location"]

    assert call(core.token(None, client_id=invoker), uri, None, "GET").status_code == 200
    assert call(core.token(unique("INV")), uri, None, "GET").status_code == 404

    eventually(lambda: len(core.logs.get(invoker, ())) == 2)
    assert {(log["resourceName"], log["operation"], log["result"]) for log in core.logs[invoker]} == {
        ("subscriptions", "POST", "201"),
        ("individual-subscriptions", "GET", "200"),
    }


def test_token_that_is_not_the_cores_own_and_current_is_401(core, call):
    for token in (
        core.token("a", key=rsa.generate_private_key(65537, 2048)),
        core.token("a", key="k" * 32, algorithm="HS256"),
        core.token("a").rpartition(".")[0] + ".",
        core.token("a", exp=int(time.time()) - 31),
        core.token("a", exp=None),
        core.token("a", scope=f"3gpp#{core.ids['AEF']}0:vae-message-delivery"),
        "a.b.c",
    ):
        assert call(token).status_code == 401


def test_scope_names_whole_apis_of_this_aef(core, call):
    token = core.token(unique("INV"), "msgs-asregistration,vae-message")

    assert call(token, REGISTRATIONS, {"asSvcId": unique("as")}).status_code == 201
    assert (
        call(token).status_code == call(token, "/msgs-msgdelivery/v1/deliver-as-message").status_code == 403
    )


def test_mapped_invoker_has_its_clients_limits_until_that_is_revoked(core, call, operator, new_client):
    client, invoker = new_client("app", "--services", "36"), unique("INV")
    operator.post("capif/invoker/add/", invoker_id=invoker, client=client.pk)
    token = core.token(invoker)

    assert call(token).status_code == 403
    uri = call(token, body=BODY | {"serviceId": "36"}).headers["location"]
    assert client.http.get(uri).status_code == 200
    operator.act("clients.Client", "revoke_tokens", client.pk)
    eventually(lambda: call(token, uri, None, "GET").status_code == 401)


def test_only_the_core_revokes_and_only_what_it_names(core, core_client, call, new_client):
    invoker = unique("INV")
    token = core.token(invoker, "vae-message-delivery,msgs-asregistration")
    [api_id] = [key for key, api in core.apis.items() if api["apiName"] == "vae-message-delivery"]
    revocation = {"apiInvokerId": invoker, "apiIds": [api_id], "cause": "OVERLIMIT_USAGE"}
    body = {"revokeInfo": revocation, "supportedFeatures": "0"}

    assert [call(each, REVOKE, body).status_code for each in (token, new_client("peer").token)] == [403, 403]
    assert call(core_client.token, REVOKE, body).json() == {"supportedFeatures": "0"}

    eventually(lambda: call(token).status_code == 403)
    assert call(token, REGISTRATIONS, {"asSvcId": invoker}).status_code == 201
    eventually(lambda: call(core.token(invoker)).status_code == 201)


def test_check_authentication_asks_the_core(core, core_client, call):
    invoker = unique("INV")
    token = core.token(invoker)

    def status(token, name):
        return call(token, CHECK, {"apiInvokerId": name, "supportedFeatures": "0"}).status_code

    assert (status(token, invoker), status(token, "other"), status(core_client.token, "other")) == (
        200,
        403,
        404,
    )


def days_left(metric):
    return round((metric("vae_capif_expiry_timestamp_seconds") - time.time()) / 86400)


def test_ageing_certificates_are_renewed_under_the_same_ids(server, core, folder, metric, is_logged):
    server.vae("capif", "deregister")
    core.ages = [timedelta(days=125)] * 3
    server.vae("capif", "register", "--secret-file", folder / "secret", "--token-key", folder / "key.pem")
    ids = dict(core.ids)

    eventually(lambda: days_left(metric) == 179)

    server.vae("capif", "publish")
    assert is_logged()
    assert core.ids == ids
    updates = [
        each for each in core.receiver.requests if "registrations" in each.path and each.method == "PUT"
    ]
    assert updates[-1].body["regSec"] == core.secret
    assert core.secret not in server.log.read_text()


@pytest.mark.any_mode
def test_machine_with_only_a_copy_of_the_keys_follows_a_renewal(server, is_logged):
    assert is_logged()  # The worker now holds a connection with the old certificate.

    server.vae("capif", "renew")
    for file in (server.folder / "data/capif").glob("*.pem"):
        file.unlink()

    assert is_logged()


@pytest.mark.any_mode
def test_registration_whose_certificates_are_only_in_its_folder_is_renewed(server, core, folder, is_logged):
    server.vae("capif", "deregister")
    server.vae("capif", "register", "--secret-file", folder / "secret", "--token-key", folder / "key.pem")
    server.vae("capif", "publish")
    before = dict(core.serials)
    (server.folder / "data/capif/secret").unlink()
    server.vae("shell", "-v0", "-c", "Provider.objects.update(credentials={})")

    server.vae("capif", "renew")

    assert all(core.serials[name] != before[name] for name in core.ids.values())
    assert is_logged()


@pytest.mark.any_mode
def test_failed_renewal_is_shown_and_a_lost_answer_mends_itself(
    server, core, operator, metric, interfere, is_logged
):
    interfere(lambda request: request.method == "PUT" and core.serve(request) and 504)
    with pytest.raises(AssertionError, match="HTTP 504"):
        server.vae("capif", "renew")

    assert metric("vae_capif_renewal_failing") == 1
    assert "CAPIF certificates Not renewed: HTTP 504" in operator.read("")
    assert "The last renewal failed: HTTP 504" in server.vae("capif", "status")
    eventually(lambda: "were not renewed: HTTP 504" in server.log.read_text())
    interfere(lambda request: None)
    eventually(lambda: metric("vae_capif_renewal_failing") == 0)
    assert is_logged()


@pytest.mark.any_mode
def test_lost_certificate_of_the_amf_stops_nothing_else_and_registering_again_mends_it(
    server, core, interfere, is_logged, register_anew
):
    amf, serial = core.ids["AMF"], core.serials[core.ids["AMF"]]

    def lose_the_amfs(request):
        if request.method == "PUT":
            answer = core.serve(request)
            return RESET if answer[0] == 200 and core.serials[amf] != serial else answer
        return None

    interfere(lose_the_amfs)
    for words in ("Connection closed|HTTP 403", "HTTP 403.*with a new secret"):
        with pytest.raises(AssertionError, match=words):
            server.vae("capif", "renew")

    assert is_logged()
    assert "Registered anew" in register_anew()
    assert "renewal failed" not in server.vae("capif", "status")


@pytest.mark.any_mode
def test_registering_again_keeps_the_ids_while_it_can(server, core, register_anew):
    ids, serials = dict(core.ids), dict(core.serials)

    assert "anew" not in register_anew()

    assert core.ids == ids
    assert all(core.serials[name] != serials[name] for name in ids.values())


@pytest.mark.any_mode
def test_registering_again_after_expiry_publishes_the_same_apis(
    server, core, operator, metric, is_logged, register_anew
):
    server.vae("capif", "withdraw", "--apis", "vae-app-req")
    old = core.ids["AEF"]
    core.ages = [timedelta(days=100)] * 2 + [timedelta(days=181)]
    server.vae("capif", "renew")
    assert (days_left(metric), "expired" in operator.read("")) == (-2, True)
    with pytest.raises(AssertionError, match=r"have expired.*new secret"):
        server.vae("capif", "register")

    assert f"with the AEF {old}" in register_anew()

    assert (core.ids["AEF"] != old, len(core.apis), days_left(metric)) == (True, 14, 179)
    assert is_logged()
    server.vae("capif", "publish")


@pytest.mark.any_mode
def test_registration_that_the_core_will_not_delete_is_forgotten_only_by_force(server, core, interfere):
    interfere(lambda request: request.method == "DELETE" and 403)

    with pytest.raises(AssertionError, match=r"HTTP 403.*--force"):
        server.vae("capif", "deregister")
    assert server.vae("capif", "deregister", "--force") == "Not registered.\n"
    core.ids, core.apis = {}, {}


def test_calls_at_once_are_all_logged_in_few_requests(core, call):
    token = core.token(invoker := unique("INV"))

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda number: call(token, f"{SUBSCRIPTIONS}/{number}", None, "GET"), range(60)))

    eventually(lambda: len(core.logs.get(invoker, ())) == 60)
    assert len({log["uri"] for log in core.logs[invoker]}) == 60
    assert sum(each.method == "POST" and invoker.encode() in each.raw for each in core.receiver.requests) < 30


@pytest.mark.any_mode
def test_full_log_is_named_holds_up_no_other_and_is_written_once_cleared(
    server, core, call, operator, metric, is_logged
):
    invoker = unique("INV")
    core.logs[invoker] = [" " * (core.LARGEST_DOCUMENT - 100)]

    assert call(core.token(invoker)).status_code == 201

    eventually(lambda: f"{invoker} Its log at the core is full" in operator.read(""))
    assert metric("vae_capif_log_backlog") >= 1
    assert is_logged()
    assert server.log.read_text().count(f"{invoker} are not logged: Its log at the core is full") == 1
    del core.logs[invoker]
    eventually(lambda: core.logs.get(invoker))
    eventually(lambda: invoker not in operator.read(""))


def test_offboarded_invoker_is_shut_out_though_the_core_never_says_so(core, call, metric):
    token, before = core.token(invoker := unique("INV")), metric("vae_capif_unlogged_calls_total")
    core.offboarded.add(invoker)

    eventually(lambda: call(token).status_code == 401)

    eventually(lambda: metric("vae_capif_unlogged_calls_total") > before)


def test_api_that_leaves_the_security_context_is_closed_alone(server, core, call):
    token = core.token(invoker := unique("INV"), "vae-message-delivery,msgs-asregistration")
    assert call(token).status_code == 201
    eventually(lambda: server.rows("capif.Invoker", "granted", invoker_id=invoker)[0]["granted"])

    core.revoked.add((invoker, "vae-message-delivery"))

    eventually(lambda: call(token).status_code == 403)
    assert call(token, REGISTRATIONS, {"asSvcId": invoker}).status_code == 201


@pytest.mark.parametrize("when", ["before its first call", "later"])
def test_new_token_opens_an_api_only_once_that_is_back_in_the_context(server, core, call, when):
    invoker, apis = unique("INV"), "vae-message-delivery,msgs-asregistration"
    if when == "later":
        assert call(core.token(invoker, apis)).status_code == 201
        eventually(lambda: server.rows("capif.Invoker", "granted", invoker_id=invoker)[0]["granted"])
    core.revoked.add((invoker, "vae-message-delivery"))
    first = core.token(invoker, apis)
    eventually(lambda: call(first).status_code == 403)

    newer = core.token(invoker, apis, iat=int(time.time()) + 2)

    assert call(newer).status_code == 403
    assert call(newer, REGISTRATIONS, {"asSvcId": invoker}).status_code == 201
    core.revoked.remove((invoker, "vae-message-delivery"))
    eventually(lambda: call(core.token(invoker, apis)).status_code == 201)


def test_new_token_of_an_offboarded_invoker_works_only_once_it_is_back(core, call):
    first = core.token(invoker := unique("INV"))
    core.offboarded.add(invoker)
    eventually(lambda: call(first).status_code == 401)

    assert call(core.token(invoker, iat=int(time.time()) + 2)).status_code == 401

    core.offboarded.remove(invoker)
    eventually(lambda: call(core.token(invoker)).status_code == 201)


@pytest.mark.parametrize(
    ("scope", "status"),
    [
        ("3gpp#{aef}:vae-message-delivery openid", 201),
        ("openid  urn:x:read 3gpp#{aef}:vae-message-delivery profile", 201),
        ("3gpp#other:a 3gpp#{aef}:vae-message-delivery", 201),
        ("3gpp#other:a; {aef}:b, vae-message-delivery openid", 201),
        ("3gpp#{aef}:b vae-message-delivery", 403),
        ("openid {aef} 3gpp#other:vae-message-delivery", 401),
    ],
)
def test_scope_may_hold_further_strings(core, call, scope, status):
    assert call(core.token(unique("INV"), scope=scope.format(aef=core.ids["AEF"]))).status_code == status


@pytest.mark.any_mode
@pytest.mark.parametrize("status", [404, 503])
def test_proxy_that_answers_for_the_core_costs_no_token_and_no_entry(server, core, call, interfere, status):
    token = core.token(invoker := unique("INV"))
    interfere(lambda request: status)

    assert call(token).status_code == 201
    server.wait_for("capif.Invoker", invoker_id=invoker, log_error__contains=str(status))
    interfere(lambda request: None)

    eventually(lambda: core.logs.get(invoker))
    assert server.rows("capif.Revocation", "pk", invoker__invoker_id=invoker) == []

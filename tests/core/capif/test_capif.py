import stat
import time
from contextlib import closing as closed

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.support import official
from tests.support.exposure import CapifCore
from tests.support.messaging import REGISTRATIONS
from tests.support.parties import SUBSCRIPTIONS, OAuthClient, unique
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server("trusting_core")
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


def test_each_step_is_safe_to_repeat(server, core, call):
    before, token = dict(core.apis), core.token(unique("INV"))
    assert len(before) == 8
    assert {"vae-app-req", "msgs-topiclistevent"} < {api["apiName"] for api in before.values()}
    assert stat.S_IMODE((server.folder / "data/capif/aef.pem").stat().st_mode) == 0o600

    for step in ("register", "publish"):
        assert core.ids["AEF"] in server.vae("capif", step)
    assert core.apis == before
    for _ in "ab":
        assert "vae-app-req" not in server.vae("capif", "withdraw", "--apis", "vae-app-req")
    assert len(core.apis) == 7
    for _ in "ab":
        assert server.vae("capif", "deregister") == "Not registered.\n"
    assert (core.apis, core.ids, call(token).status_code) == ({}, {}, 401)


def test_invoker_owns_its_resources_and_its_calls_are_logged(core, call):
    invoker = unique("INV")
    uri = call(core.token(invoker)).headers["location"]

    assert call(core.token(None, client_id=invoker), uri, None, "GET").status_code == 200
    assert call(core.token(unique("INV")), uri, None, "GET").status_code == 404

    def logs():
        return [log for entry in list(core.logs) if entry["apiInvokerId"] == invoker for log in entry["logs"]]

    eventually(lambda: len(logs()) == 2)
    assert {(log["resourceName"], log["operation"], log["result"]) for log in logs()} == {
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

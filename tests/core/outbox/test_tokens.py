"""How we get a remote system's token, from mocks of the endpoints in RFC 6749, TS 29.222 and TS 29.510."""

import asyncio
import io
import json
import time
from urllib.parse import parse_qs, parse_qsl

import pytest
from django.core.management import CommandError, call_command

from apps.core.outbox import remotes
from apps.core.outbox.http import Failure
from apps.core.outbox.models import Remote
from tests.support import official
from tests.support.http2_receiver import Http2Receiver
from tests.support.shared import shared_file

pytestmark = pytest.mark.any_mode

SECRET = "s3 c+r&t"
BASIC = "Basic dmFlOnMzK2MlMkJyJTI2dA=="
FORM = {
    "grant_type": "client_credentials",
    "scope": "nnef-trigger",
    "client_id": "vae",
    "client_secret": SECRET,
}


def reply(status=200, **document):
    return status, {"Content-Type": "application/json"}, json.dumps(document).encode()


def form(request):
    return dict(parse_qsl(request.raw.decode(), keep_blank_values=True))


def form_only(refusal=401):
    def endpoint(request):
        right = form(request) == FORM and "Authorization" not in request.headers
        return reply(access_token="t") if right else refusal

    return endpoint


def basic_only(request):
    right = request.headers["Authorization"] == BASIC and "client_secret" not in form(request)
    return reply(access_token="t") if right else reply(401, error="invalid_client")


class System:
    """A remote system with its token endpoint, and our session with it."""

    def __init__(self, receiver, endpoint, **entry):
        self.receiver, self.endpoint, self.runner = receiver, endpoint, asyncio.Runner()
        self.revoked = False
        receiver.answer = self._answer
        entry = {"client_id": "vae", "client_secret": SECRET, "scope": "nnef-trigger"} | entry

        async def start():
            return remotes.RemoteSession(Remote(name="peer", api_root=receiver.root, **entry))

        self.session = self.runner.run(start())

    def _answer(self, request):
        if request.path == "/oauth2/token":
            self.revoked = False
            return self.endpoint(request)
        return 204 if request.headers["Authorization"] == "Bearer t" and not self.revoked else 401

    @property
    def asked(self):
        return [request for request in self.receiver.requests if request.path == "/oauth2/token"]

    def call(self):
        try:
            return self.runner.run(self.session.request("POST", "/api", {})).status
        except Failure as failure:
            return str(failure)

    def close(self):
        self.runner.run(self.session.client.close())
        self.runner.close()


@pytest.fixture
def new_system(callback, closing, monkeypatch):
    monkeypatch.setattr(remotes, "_store_health", lambda pk, error: None)  # There is no database here.
    return lambda endpoint, receiver=callback, **entry: closing(System(receiver, endpoint, **entry))


@pytest.mark.parametrize("refusal", [400, 401, 403, 422, 500, reply(error="invalid_client")], ids=str)
def test_endpoint_that_takes_only_the_form_grants_a_token_and_is_remembered(new_system, refusal):
    system = new_system(form_only(refusal))

    assert system.call() == 204
    system.revoked = True
    assert system.call() == 204
    assert ["client_secret" in form(request) for request in system.asked] == [False, True, True]


def test_endpoint_that_takes_only_basic_is_asked_once(new_system):
    system = new_system(basic_only)

    assert (system.call(), len(system.asked)) == (204, 1)


def test_endpoint_may_change_its_way(new_system):
    system = new_system(form_only())
    assert system.call() == 204

    system.endpoint, system.revoked = basic_only, True

    assert system.call() == 204


def test_endpoint_and_api_may_speak_only_http2(new_system, closing):
    assert new_system(form_only(), closing(Http2Receiver())).call() == 204


@pytest.mark.parametrize("schema", ["AccessTokenReq", "TS29510_Nnrf_AccessToken.AccessTokenReq"])
def test_form_is_valid_by_the_official_schema(new_system, schema):
    definition = official.Definition(shared_file("openapi/rel-19/TS29222_CAPIF_Security_API.json"))

    def endpoint(request):
        errors = definition.errors({"$ref": f"#/components/schemas/{schema}"}, form(request))
        return 400 if errors else reply(access_token="t")

    system = new_system(endpoint, client_id="4947a69a-f61b-4bc1-b9da-47c9c5d14b64", client_secret="")

    assert system.call() == 204
    assert "client_secret" not in form(system.asked[-1])


@pytest.mark.parametrize("status", [429, 503])
def test_busy_endpoint_is_not_asked_twice(new_system, status):
    system = new_system(lambda request: status)

    assert (f"gave no token: HTTP {status}" in system.call(), len(system.asked)) == (True, 1)


def test_refusal_names_both_answers_and_repeats_no_secret(new_system):
    system = new_system(basic_only, client_secret="wrong")
    assert system.call() == "Its token endpoint gave no token: HTTP 401 Unauthorized (invalid_client)"

    system.endpoint = lambda request: reply(401 if "client_id" in form(request) else 400, error="wrong")

    assert system.call() == (
        "Its token endpoint gave no token: "
        "HTTP 400 Bad Request with Basic, HTTP 401 Unauthorized with the form"
    )


@pytest.mark.parametrize("token", ["", None, 7, "a\r\nb"])
def test_unusable_token_is_no_token(new_system, token):
    assert "gave no token: HTTP 200" in new_system(lambda request: reply(access_token=token)).call()


@pytest.mark.parametrize(
    ("expires_in", "lifetime"),
    [(100, 100), ("100", 100), (100.5, 100), ("3600.0", 3600)]
    + [(value, 300) for value in (None, True, 0, -5, "soon", "nan", "inf", [])],
)
def test_token_is_renewed_shortly_before_it_expires(new_system, monkeypatch, expires_in, lifetime):
    system = new_system(lambda request: reply(access_token="t", expires_in=expires_in))
    clock, counts = time.monotonic, []

    for age in (0, 0.5, 0.95):
        monkeypatch.setattr(time, "monotonic", lambda age=age: clock() + age * lifetime)
        assert system.call() == 204
        counts.append(len(system.asked))

    assert counts == [1, 1, 2]


@pytest.fixture
def enter(db, tmp_path):
    """Runs addremote with these further fields in the credentials file."""

    def enter(*flags, **fields):
        file, said = tmp_path / "peer.json", io.StringIO()
        file.write_text(json.dumps({"client_id": "vae", "client_secret": SECRET} | fields))
        place = ["--kind", "vae-peer", "--api-root", "http://127.0.0.1:9"]
        call_command("addremote", "peer", *place, "--credentials", file, *flags, stdout=said)
        return Remote.objects.values("scope", "token_form").get(name="peer"), said.getvalue()

    return enter


def test_further_fields_of_the_credentials_file_reach_the_endpoint_in_both_ways(new_system, enter):
    entry, said = enter(
        audience="https://api.example/?a=b&c",
        resource=["urn:a", "urn:b"],
        requesterPlmn={"mcc": "001"},
        tenant=7,
        unused=None,
        scope="read",
        grant_type="client_credentials",
        signing_secret="ours alone",
    )
    system = new_system(
        lambda request: reply(access_token="t") if "client_id" in form(request) else 401, **entry
    )

    assert system.call() == 204

    expected = {
        "grant_type": ["client_credentials"],
        "scope": ["read"],
        "audience": ["https://api.example/?a=b&c"],
        "resource": ["urn:a", "urn:b"],
        "requesterPlmn": ['{"mcc": "001"}'],
        "tenant": ["7"],
    }
    login = {"client_id": ["vae"], "client_secret": [SECRET]}
    assert [parse_qs(request.raw.decode()) for request in system.asked] == [expected, expected | login]
    assert said.endswith("also gets: audience, resource, requesterPlmn, tenant.\n")


def test_entering_again_replaces_the_fields_and_the_flag_wins(enter):
    enter(audience="a")

    assert enter("--scope", "write", scope="read")[0] == {"scope": "write", "token_form": ""}


@pytest.mark.parametrize("fields", [{"grant_type": "password"}, {"scope": ["a"]}], ids=str)
def test_field_that_we_cannot_send_is_named(enter, fields):
    with pytest.raises(CommandError, match=f"peer.json: {next(iter(fields))} must be"):
        enter(**fields)

"""Issues many tokens with one commit. `TokenView` defines the operation, and gives every refusal."""

import base64
import contextlib
import json
import re
import secrets
from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.http import HttpResponse
from django.utils import timezone
from oauth2_provider.models import AccessToken, Application

from apps.core.clients import principals
from apps.core.clients.hashers import GeneratedSecretHasher
from apps.core.runtime.calls import Call
from apps.core.runtime.database import bulk, prepared
from apps.core.runtime.database.dbthread import reconnecting

WORD = "[A-Za-z0-9_]{1,255}"  # Our ids and secrets need no escapes, so there is only one way to read them.
FORM = re.compile(f"{WORD}={WORD}(&{WORD}={WORD}){{0,2}}".encode())
LOGIN = re.compile(f"({WORD}):({WORD})".encode())
GRANT = {"grant_type": "client_credentials"}
HEADERS = {"Content-Type": "application/json", "Cache-Control": "no-store", "Pragma": "no-cache"}
HASHER = GeneratedSecretHasher()


@prepared.rows
def _applications(client_ids: Collection[str]) -> Any:
    usable = Application.objects.filter(
        client_id__in=client_ids,
        authorization_grant_type=Application.GRANT_CLIENT_CREDENTIALS,
        vae_client__enabled=True,
    )
    return usable.values_list("client_id", "pk", "client_secret")


def issue(calls: Sequence[Call]) -> list[HttpResponse | None]:
    logins = [_login(call) for call in calls]
    known = {row[0]: row[1:] for row in reconnecting(_applications, {client_id for client_id, _ in logins})}
    now, lifetime = timezone.now(), settings.VAE_TOKEN_LIFETIME
    times = {"created": now, "updated": now, "expires": now + timedelta(seconds=lifetime)}
    rows, answers = [], list[HttpResponse | None]()
    for client_id, secret in logins:
        pk, stored = known.get(client_id, (None, ""))
        if stored.startswith(f"{HASHER.algorithm}$") and HASHER.verify(secret, stored):
            token = re.sub("[-_]", "", secrets.token_urlsafe(60))[:30]  # Like oauthlib's: letters and digits.
            rows.append({"application_id": pk, "token_checksum": principals.checksum(token), **times})
            body = {"access_token": token, "expires_in": lifetime, "token_type": "Bearer", "scope": ""}
            answers.append(HttpResponse(json.dumps(body), headers=HEADERS))
        else:
            answers.append(None)
    bulk.insert(AccessToken, rows)
    return answers


def _login(call: Call) -> tuple[str, str]:
    """The client_id and the secret, in the form or as Basic, if the request says nothing else."""
    if call.has_type("application/x-www-form-urlencoded") and FORM.fullmatch(call.body):
        pairs = [each.split("=") for each in call.body.decode().split("&")]
        form, authorization = dict(pairs), call.meta.get("HTTP_AUTHORIZATION")
        login = form.pop("client_id", ""), form.pop("client_secret", "")
        if form == GRANT and len(pairs) == 3 and all(login) and authorization is None:
            return login
        if form == GRANT and len(pairs) == 1 and (authorization or "").startswith("Basic "):
            with contextlib.suppress(ValueError):
                if match := LOGIN.fullmatch(base64.b64decode(str(authorization)[6:], validate=True)):
                    return match[1].decode(), match[2].decode()
    return "", ""

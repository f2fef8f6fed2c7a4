"""Gets a remote system's access token with client credentials (RFC 6749 section 4.4)."""

import base64
import contextlib
import json
import math
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qs, quote_plus, urlencode

from apps.core.outbox.http import Answer, Failure, GuardedClient
from apps.core.outbox.models import Remote

DEFAULT_LIFETIME = 300.0
UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
# RFC 6749 section 5.2. Other words are not shown, since they could repeat the secret.
ERRORS = (
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
    "invalid_target",  # RFC 8707, for a `resource`.
    "access_denied",
)
_GRANT = "client_credentials"
# In a credentials file, and not for the form. The last signs our notifications.
_NOT_FURTHER = ("client_id", "client_secret", "grant_type", "scope", "signing_secret")


def further_form(credentials: Mapping[str, Any]) -> str:
    """Encodes a credentials file's further fields, such as `audience`. Raises `ValueError` with the cause.

    A list of strings repeats its field. Any other value that is no string goes as JSON.
    """
    if credentials.get("grant_type", _GRANT) != _GRANT:
        raise ValueError(f"grant_type must be {_GRANT}")
    form = {}
    for name, value in credentials.items():
        if name not in _NOT_FURTHER and value is not None:
            items = value if isinstance(value, list) else [value]
            form[name] = items if all(isinstance(each, str) for each in items) else [json.dumps(value)]
    return urlencode(form, doseq=True)


class TokenEndpoint:
    """Section 2.3 allows Basic or the form, but not both at once. We keep to the one that works."""

    def __init__(self, remote: Remote, client: GuardedClient) -> None:
        self._remote, self._client = remote, client
        self._in_form = False

    async def fetch(self, seconds: float) -> tuple[str, float]:
        """The token and its lifetime."""
        refusals = {}
        for in_form in (self._in_form, not self._in_form):
            answer = await self._ask(in_form, seconds)
            document = answer.document
            token, error = document.get("access_token"), document.get("error")
            if answer.ok and token and isinstance(token, str) and token.isprintable():
                self._in_form = in_form
                return token, _lifetime(document.get("expires_in"))
            refusals[in_form] = f"{answer.summary} ({error})" if error in ERRORS else answer.summary
            if answer.passing and answer.status != 500:  # Some answer a missing field with 500.
                break
        reason = refusals[in_form]
        if len(set(refusals.values())) > 1:
            reason = f"{refusals[False]} with Basic, {refusals[True]} with the form"
        raise Failure(f"Its token endpoint gave no token: {reason}")

    async def _ask(self, in_form: bool, seconds: float) -> Answer:
        remote = self._remote
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        form = {"grant_type": _GRANT, "scope": remote.scope}
        if in_form:
            form |= {"client_id": remote.client_id, "client_secret": remote.client_secret}
            if UUID.fullmatch(remote.client_id):
                form["nfInstanceId"] = remote.client_id  # TS 29.510 requires it, and others ignore it.
        else:
            login = f"{quote_plus(remote.client_id)}:{quote_plus(remote.client_secret)}"
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        filled = {name: [value] for name, value in form.items() if value}
        body = urlencode(filled | parse_qs(remote.token_form), doseq=True).encode()
        return await self._client.request("POST", remote.token_uri, headers, body, seconds)


def _lifetime(expires_in: Any) -> float:
    """Some endpoints give it as a string, or with a fraction."""
    with contextlib.suppress(ValueError):
        if 0 < (seconds := float(str(expires_in))) < math.inf:
            return seconds
    return DEFAULT_LIFETIME

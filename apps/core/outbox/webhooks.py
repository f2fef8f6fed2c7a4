"""Sends one notification as a signed HTTP request."""

import base64
import hmac
import time
from collections.abc import Iterable
from functools import lru_cache

from django.conf import settings

from apps.core.outbox.http import Failure, GuardedClient
from apps.core.outbox.models import Remote
from apps.core.outbox.outcomes import Job, Outcome, outcome_of, style_of
from apps.core.outbox.remotes import RemoteSessions


@lru_cache(maxsize=10_000)
def _keyed(secret: str) -> hmac.HMAC:
    return hmac.new(base64.b64decode(secret.removeprefix("whsec_")), digestmod="sha256")


def _signature(secret: str, signed: bytes) -> str:
    """Not `hmac.digest`, which hands the interpreter to another thread each time."""
    signature = _keyed(secret).copy()
    signature.update(signed)
    return f"v1,{base64.b64encode(signature.digest()).decode()}"


def signed_headers(webhook_id: str, body: bytes, secrets: Iterable[str]) -> dict[str, str]:
    """The headers of the Standard Webhooks specification."""
    timestamp = str(int(time.time()))
    signed = f"{webhook_id}.{timestamp}.".encode() + body
    return {
        "webhook-id": webhook_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": " ".join([_signature(secret, signed) for secret in secrets]),
    }


async def _post_to_remote(remotes: RemoteSessions, remote: Remote, job: Job) -> Outcome:
    """A remote system knows us by our token. What the operator can mend is worth another try."""
    if not remote.enabled:
        return Outcome(job, f"{remote} is disabled", retry=True)
    try:
        answer = await remotes[remote].request("POST", job.url, job.body.encode())
    except Failure as failure:
        return Outcome(job, str(failure), retry=True)
    outcome = outcome_of(job, answer)
    return (
        outcome
        if answer.ok
        else outcome._replace(result=answer.explanation, retry=outcome.retry or answer.status == 401)
    )


async def post(client: GuardedClient, remotes: RemoteSessions, job: Job) -> Outcome:
    if job.remote:
        return await _post_to_remote(remotes, job.remote, job)
    body = job.body.encode()
    headers = signed_headers(job.webhook_id, body, job.signing_secrets)
    style = style_of(job.kind)
    headers["Content-Type"] = style.media_type
    if job.related:
        headers["Link"] = f'<{job.related}>; rel="related"'
    try:
        answer = await client.request(style.method, job.url, headers, body, settings.VAE_NOTIFY_TIMEOUT)
    except Failure as failure:
        return Outcome(job, str(failure), retry=not failure.permanent)
    return outcome_of(job, answer)

"""Sends one notification as a signed HTTP request."""

import base64
import hmac
import time
from http import HTTPStatus

from django.conf import settings

from apps.core.outbox.http import Failure, GuardedClient
from apps.core.outbox.outcomes import Job, Outcome

PHRASES = {status.value: f"HTTP {status.value} {status.phrase}" for status in HTTPStatus}


def signed_headers(webhook_id: str, body: bytes, secret: str) -> dict[str, str]:
    """The headers of the Standard Webhooks specification."""
    timestamp = str(int(time.time()))
    key = base64.b64decode(secret.removeprefix("whsec_"))
    signature = hmac.digest(key, f"{webhook_id}.{timestamp}.".encode() + body, "sha256")
    return {
        "webhook-id": webhook_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }


def outcome_of(job: Job, status: int, retry_after: float = 0.0) -> Outcome:
    passing = status in (408, 429) or status >= 500
    return Outcome(job, PHRASES.get(status) or f"HTTP {status}", status, passing, retry_after)


async def post(client: GuardedClient, job: Job) -> Outcome:
    body = job.body.encode()
    headers = signed_headers(job.webhook_id, body, job.signing_secret)
    headers["Content-Type"] = "application/json"
    if job.related:
        headers["Link"] = f'<{job.related}>; rel="related"'
    try:
        answer = await client.request("POST", job.url, headers, body, settings.VAE_NOTIFY_TIMEOUT)
    except Failure as failure:
        return Outcome(job, str(failure), retry=not failure.permanent)
    return outcome_of(job, answer.status, answer.retry_after if answer.status >= 400 else 0.0)

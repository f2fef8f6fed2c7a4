"""Sends one notification as a signed HTTP request."""

import base64
import hmac
import time

from django.conf import settings

from apps.core.outbox.http import Failure, GuardedClient
from apps.core.outbox.outcomes import STYLES, Job, Outcome, Style, outcome_of

PLAIN = Style()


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


async def post(client: GuardedClient, job: Job) -> Outcome:
    body = job.body.encode()
    headers = signed_headers(job.webhook_id, body, job.signing_secret)
    style = STYLES.get(job.kind, PLAIN)
    headers["Content-Type"] = style.media_type
    if job.related:
        headers["Link"] = f'<{job.related}>; rel="related"'
    try:
        answer = await client.request(style.method, job.url, headers, body, settings.VAE_NOTIFY_TIMEOUT)
    except Failure as failure:
        return Outcome(job, str(failure), retry=not failure.permanent)
    return outcome_of(job, answer)

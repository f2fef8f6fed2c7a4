"""Renews our certificates by updating the registration (TS 29.222 clause 8.9)."""

import contextlib
import logging
import tempfile
import time

from django.conf import settings
from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from apps.core.capif import certificates
from apps.core.capif.models import Provider
from apps.core.capif.provider import Refusal, call, enrolment, registration_path, stored_secret
from apps.core.outbox.http import Failure
from apps.core.runtime.background.errands import after

logger = logging.getLogger(__name__)

RETRY = 10  # Times VAE_CAPIF_INTERVAL.
GONE = "The registration was removed meanwhile"
ANEW = "Run `vae capif register --secret-file` with a new secret"


def renew_if_due() -> None:
    provider = Provider.in_use()
    if not provider or max(filter(None, (provider.renew_after, provider.renewing_until))) > timezone.now():
        return
    try:
        adopt(provider)
        if provider.is_due:
            renew(provider)
    except Failure as failure:
        end = f"expire at {provider.expires_at:%Y-%m-%d %H:%M} UTC and " if provider.expires_at else ""
        logger.warning("Our CAPIF certificates %swere not renewed: %s", end, failure)


def adopt(provider: Provider) -> None:
    """Reads the certificates from the folder, if the database lacks them."""
    if provider.credentials:
        return
    try:
        try:
            provider.credentials = certificates.in_folder(provider.folder)
        except OSError as error:
            raise certificates.unusable(provider.folder, error) from None
    except Failure as failure:
        _note(provider, str(failure))
        raise
    provider.renewal_error = ""
    Provider.objects.filter(pk=provider.pk, credentials={}).update(
        credentials=provider.credentials, renewal_error=""
    )


def _take_lease(provider: Provider) -> None:
    """Of two renewals at once, we might keep the certificates that the core has replaced."""
    row, lease = Provider.objects.filter(pk=provider.pk), 2 * settings.VAE_NOTIFY_TIMEOUT + 60
    while row.exists():
        free = row.filter(Q(renewing_until=None) | Q(renewing_until__lt=timezone.now()))
        if free.update(renewing_until=after(lease)):
            with contextlib.suppress(Provider.DoesNotExist):
                provider.refresh_from_db()
                return
        time.sleep(0.2)
    raise Failure(GONE)


def renew(provider: Provider) -> None:
    """Raises `Refusal` if the core no longer takes us.

    OpenCAPIF refuses a certificate as soon as it has issued the next, and shows that only in one answer. So
    the AMF, which does the asking, goes last and alone: the loss of any other answer mends itself.
    """
    adopt(provider)
    _take_lease(provider)
    try:
        if provider.has_expired:
            raise Refusal("Our certificates have expired")
        try:
            tempfile.TemporaryFile(dir=provider.folder).close()  # Before the old ones stop working.
            _replace(provider, "APF", "AEF")
            _replace(provider, "AMF")
        except OSError as error:
            raise certificates.unusable(provider.folder, error) from None
    except Failure as failure:
        advice = f". {ANEW}" * isinstance(failure, Refusal)
        _note(provider, f"{failure}{advice}", renewing_until=None)
        raise type(failure)(provider.renewal_error) from None
    _note(provider, "", renewing_until=None)
    logger.info("Renewed our CAPIF certificates until %s", f"{provider.expires_at:%Y-%m-%d}")


def _note(provider: Provider, error: str, **more: None) -> None:
    changes = {"renewal_error": error, "renew_after": after(RETRY * settings.VAE_CAPIF_INTERVAL), **more}
    Provider.objects.filter(pk=provider.pk).update(**changes)
    vars(provider).update(changes)


def _replace(provider: Provider, *roles: str) -> None:
    """The update lists all functions, since the core drops those that it leaves out."""
    old = provider.credentials
    information = {
        role: {"apiProvPubKey": certificates.signing_request(provider.folder, role, fresh=True)}
        if role in roles
        else {"apiProvPubKey": old[role]["request"], "apiProvCert": old[role]["certificate"]}
        for role in certificates.ROLES
    }
    functions = [
        {"apiProvFuncId": provider.function_ids[role], "apiProvFuncRole": role, "regInfo": each}
        for role, each in information.items()
    ]
    body = enrolment(stored_secret(provider) or provider.registration_id, functions)
    answer = call(certificates.core_for(provider, "AMF"), "PUT", registration_path(provider), body)
    try:
        listed = answer.document.get("apiProvFuncs", ())
        given = {each["apiProvFuncRole"]: each["regInfo"].get("apiProvCert") for each in listed}
    except (KeyError, TypeError, AttributeError):
        raise Failure("The answer to our update cannot be read") from None
    new = {
        role: certificates.granted(provider.folder, role, each["apiProvPubKey"], given[role], renewed=True)
        for role, each in information.items()
        if given.get(role) and given[role] != old[role]["certificate"]
    }
    provider.credentials = old | new
    with transaction.atomic():
        if not Provider.objects.filter(pk=provider.pk).update(credentials=provider.credentials):
            raise Failure(GONE)
        provider.core.save(update_fields=["updated_at"])  # Processes leave their old connections.
    certificates.announce(provider)
    if missing := [role for role in roles if role not in new]:
        raise Refusal(f"The core gave no new certificate for our {' and '.join(missing)}")

from datetime import datetime, timedelta
from typing import Any
from urllib.parse import quote

from django.conf import settings
from django.db import transaction
from django.db.models import Max
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery, Device
from apps.core.devices.numbers import dialled
from apps.core.devices.services import erasure, presence
from apps.core.outbox import remotes
from apps.core.outbox.http import Answer, Failure
from apps.core.outbox.models import Remote
from apps.core.outbox.outcomes import backoff
from apps.core.runtime.background import errands
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi import codec
from apps.core.sbi.problems import Problem
from apps.msgin5g.triggering.models import CALLBACKS, MISSED, PENDING, Wakeup

SUBSCRIPTIONS = "/3gpp-monitoring-event/v1/{}/subscriptions"
TRANSACTIONS = "/3gpp-device-triggering/v1/{}/transactions"
PAYLOAD = "TVNHaW41Rw=="  # "MSGin5G". The standard leaves it to the application.
LOOK_AGAIN = 60.0  # For a device that has come and gone, or whose messages have expired.


def _triggerable(ue_id: str) -> Device | None:
    devices = Device.objects.filter(ue_id=ue_id, trigger_port__isnull=False)
    return devices.exclude(msisdn="", external_id="").first()


def wake(ue_id: str, **_: Any) -> None:
    if _triggerable(ue_id) and (nef := Remote.in_use("nef").first()):
        Wakeup.objects.bulk_create(
            [Wakeup(ue_id=ue_id, nef=nef)],
            update_conflicts=True,
            unique_fields=["ue_id"],
            update_fields=["nef"],
        )
        errands.mark_due(Wakeup.objects.filter(ue_id=ue_id))


def erase_wakeup(ue_id: str) -> int:
    """The row stays under no name until a worker has released what it holds at the NEF."""
    own = Wakeup.objects.filter(ue_id=ue_id)
    errands.mark_due(own)
    return own.update(ue_id=f"{erasure.ERASED} {errands.new_secret()}", problem="")


def reconcile(wakeup: Wakeup) -> datetime | None:
    now, device = timezone.now(), _triggerable(wakeup.ue_id)
    held = Delivery.objects.filter(
        address=address(wakeup.ue_id), held=True, resource=None, hold_until__gt=now
    )
    until = held.aggregate(last=Max("hold_until"))["last"]
    needed = until and wakeup.nef.enabled and not Device.objects.filter(presence.online(), ue_id=wakeup.ue_id)
    interval = timedelta(seconds=settings.VAE_TRIGGER_INTERVAL)
    try:
        started = wakeup.started_at
        has_come = started and device and device.seen_at and device.seen_at > started
        if started and (not needed or not device or has_come or now >= started + interval):
            _release(wakeup)
        if needed and device:
            _update(wakeup, started_at=wakeup.started_at or now)
            _attempt(wakeup, device, min(until, (wakeup.started_at or now) + interval))
    except Failure as failure:
        _update(wakeup, problem=str(failure), failures=wakeup.failures + 1)
        wait = backoff(2 ** min(wakeup.failures, 10), (now - (wakeup.started_at or now)).total_seconds())
        return errands.after(settings.VAE_TRIGGER_INTERVAL if failure.permanent else wait)
    if wakeup.ue_id.startswith(erasure.ERASED) and not device:
        Wakeup.objects.filter(pk=wakeup.pk).delete()
        return None
    _update(wakeup, problem="", failures=0)
    return min(errands.after(LOOK_AGAIN), until, wakeup.started_at + interval) if wakeup.started_at else None


def _update(wakeup: Wakeup, **values: Any) -> None:
    """Only these columns, since a notification may be changing the others."""
    for name, value in values.items():
        setattr(wakeup, name, value)
    wakeup.save(update_fields=list(values))


def _create(wakeup: Wakeup, collection: str, body: dict[str, Any]) -> tuple[Answer, str]:
    """Also returns its path, under the root that the operator entered."""
    path = collection.format(quote(settings.VAE_NEF_AF_ID, safe=""))
    answer = remotes.call(wakeup.nef, "POST", path, body)
    number = answer.headers.get("Location", "").rpartition("/")[2]
    return answer, f"{path}/{number}" if number else ""


def _attempt(wakeup: Wakeup, device: Device, until: datetime) -> None:
    """TS 23.554 clauses 8.9.2 and 8.9.3. An NEF may offer only one of the two, so both are tried."""
    identity = (
        {"externalId": device.external_id} if device.external_id else {"msisdn": dialled(device.msisdn)}
    )
    try:
        if not wakeup.watched:
            _watch(wakeup, identity, until)
    finally:
        came_in_reach = (
            wakeup.reachable_at and wakeup.triggered_at and wakeup.reachable_at > wakeup.triggered_at
        )
        if not wakeup.triggered_at or (came_in_reach and wakeup.result in MISSED):
            _trigger(wakeup, identity | {"applicationPortId": device.trigger_port}, until)


def _callback(wakeup: Wakeup, name: str) -> dict[str, str]:
    return {"notificationDestination": f"{settings.VAE_API_ROOT}{CALLBACKS}/{wakeup.secret}/{name}"}


def _watch(wakeup: Wakeup, identity: dict[str, Any], until: datetime) -> None:
    body = {
        "monitoringType": "UE_REACHABILITY",
        "reachabilityType": "DATA",
        # A request for one report may have no duration (TS 29.122 clause 4.4.2.2.1), and would never end.
        "maximumNumberOfReports": 2,
        "monitorExpireTime": codec.write_time(until),
        "supportedFeatures": "2",  # Ue-reachability_notification
    }
    answer, path = _create(wakeup, SUBSCRIPTIONS, identity | body | _callback(wakeup, "reachability"))
    _update(wakeup, watched=True, subscription=path)
    if answer.status == 200:  # A report in place of a subscription.
        _update(wakeup, reachable_at=timezone.now())


def _trigger(wakeup: Wakeup, target: dict[str, Any], until: datetime) -> None:
    now = timezone.now()
    body = {
        "validityPeriod": max(int((until - now).total_seconds()), 1),
        "priority": "NO_PRIORITY",
        "triggerPayload": PAYLOAD,
        "supportedFeatures": "0",
    }
    earlier = wakeup.result
    _, path = _create(wakeup, TRANSACTIONS, target | body | _callback(wakeup, "trigger"))
    _update(wakeup, triggered_at=now, transaction=path)
    Wakeup.objects.filter(pk=wakeup.pk, result=earlier).update(
        result=PENDING[0]
    )  # Unless its report was faster.


def _release(wakeup: Wakeup) -> None:
    for path in (wakeup.subscription, wakeup.transaction if wakeup.result in PENDING else ""):
        if path and wakeup.nef.enabled:
            try:
                remotes.call(wakeup.nef, "DELETE", path)
            except remotes.Unsuccessful as refusal:
                if not refusal.permanent and refusal.status != 401:  # Otherwise it runs out by itself.
                    raise
    cleared = dict.fromkeys(("started_at", "triggered_at", "reachable_at"))
    _update(wakeup, watched=False, subscription="", transaction="", result="", **cleared)


@transaction.atomic
def notified(secret: str, result: str = "", reachable: bool = False) -> None:
    """Only the NEF knows the secret, which is what authenticates it."""
    own = Wakeup.objects.filter(secret=secret, nef__enabled=True)
    if not (wakeup := own.first()):
        raise Problem(404, "We have no such subscription.", "SUBSCRIPTION_NOT_FOUND")
    if not wakeup.started_at:
        return
    if result:
        _update(wakeup, result=result)
    if reachable:
        _update(wakeup, reachable_at=timezone.now())
    changes.announce(Topic.DEVICE, wakeup.ue_id)  # Whatever holds its connection reads its backlog again.
    errands.mark_due(Wakeup.objects.filter(pk=wakeup.pk))

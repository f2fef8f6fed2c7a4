from collections.abc import Iterator
from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.access.link.handlers import Sender
from apps.access.v1ae.services import ROUTES
from apps.core.clients.principals import Principal
from apps.core.devices.models import Device, Holder, Result, State
from apps.core.devices.services import mentions, presence, results, states
from apps.core.devices.services.results import Conclusion
from apps.core.outbox import subscribers
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.background.housekeeping import ago
from apps.core.sbi.models import EndReason, live
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_identity, require_service, require_unchanged
from apps.vae import owed_results, qos
from apps.vae.app_requirement import levels
from apps.vae.session_service.models import ServiceSession, SessionFrame
from apps.vae.session_service.serializers import ESTABLISHMENT, UPDATE

_KIND = "session"  # Of its notifications.
URGENT = 20  # A session with a delay budget of at most so many ms holds level HIGH.


def revise(
    principal: Principal, session: ServiceSession, document: dict[str, Any], request: dict[str, Any]
) -> None:
    """TS 23.286 clauses 9.19.4 and 9.19.5. A PUT also starts again a session that has failed."""
    require_identity(principal, document["appSerId"], "/appSerId")
    require_service(principal, document["serviceId"])
    require_unchanged(session, document, "ueId", "serviceId")
    action, session.cause = UPDATE if session.data else ESTABLISHMENT, ""
    subscribers.save(session, document)
    results.expect(_publish(session), action, settings.VAE_SESSION_PATIENCE)
    subscribers.send_test(session, request)


def _frame(session: ServiceSession) -> dict[str, Any]:
    frame = {"type": "session", "sessionId": str(session.pk)}
    frame |= {name: session.data[name] for name in ("serviceId", "appSerId")}
    return frame | ({"qos": session.data["appQosReq"]} if "appQosReq" in session.data else {})


def _publish(session: ServiceSession) -> State:
    return states.publish(SessionFrame, session, _frame(session), states.Target([session.ue_id]))


def conclude(session: ServiceSession, conclusion: Conclusion) -> Iterator[Notice]:
    """The vehicle has answered, or its time is up."""
    if session.end_reason == EndReason.DELETED:
        return
    if not session.ended_at and not session.cause:
        if conclusion.result == Result.SUCCESS:
            _agree(session)
        elif conclusion.is_last and session.established:
            _fall_back(session)
        elif conclusion.is_last:
            _stop(session, conclusion.reason)
    yield from (_notice(session, action, conclusion.result) for action in conclusion.requests)


def _agree(session: ServiceSession) -> None:
    is_new = not session.established
    session.established, session.agreed_qos, session.away_since = True, session.data.get("appQosReq"), None
    session.save(update_fields=["established", "agreed_qos", "away_since"])
    over_v1ae = Device.objects.filter(ue_id=session.ue_id, route__in=ROUTES)
    if is_new and qos.as_element(session.agreed_qos or {}) and over_v1ae.exists():
        _publish(session)  # There, only a change can carry the QoS.
    is_urgent = (qos.delay_budget(session.agreed_qos or {}) or URGENT + 1) <= URGENT
    levels.keep(session, {session.ue_id: session.data["serviceId"]} if is_urgent else {})


def _fall_back(session: ServiceSession) -> None:
    """The earlier QoS stays in force."""
    session.data.pop("appQosReq", None)
    session.data |= {} if session.agreed_qos is None else {"appQosReq": session.agreed_qos}
    session.refused_change = _refusals([session]).values_list("delivery", flat=True).first()
    session.save(update_fields=["data", "refused_change"])
    if session.refused_change:
        states.put_back(SessionFrame, session, _frame(session))
    else:
        _publish(session)  # It was silent, and may have taken the change.


def _refusals(sessions: list[ServiceSession]) -> QuerySet[Holder]:
    return Holder.objects.filter(state__resource__in=sessions, answer=Result.FAIL)


def _stop(session: ServiceSession, cause: str) -> None:
    session.established, session.agreed_qos, session.away_since = False, None, None
    named = f"{session.ue_id} "  # Kept out, so that erasing the vehicle leaves no trace here.
    session.cause = f"The vehicle {cause.removeprefix(named)}" if cause.startswith(named) else cause
    session.save(update_fields=["established", "agreed_qos", "away_since", "cause"])
    if _refusals([session]).exists():
        states.give_up(session, session.ue_id)  # It has refused, so it has nothing to end.
    states.withdraw(session)
    levels.release(session)


def _break_off(session: ServiceSession, cause: str) -> list[Notice]:
    """The API has no action for the end. A request that still waits gets its own FAIL instead."""
    is_told = not session.established or results.are_awaited(session)
    _stop(session, cause)
    return [] if is_told else [_notice(session, UPDATE, Result.FAIL)]


@transaction.atomic
def hang_up(sender: Sender, data: dict[str, Any]) -> None:
    try:
        session = ServiceSession.objects.select_for_update().filter(live(), pk=data["sessionId"]).first()
    except ValidationError:
        session = None
    if not session or session.ue_id != sender.ue_id:
        raise Problem(404, "The vehicle has no such session.", ServiceSession.not_found_cause)
    if not session.cause:  # Vehicles repeat a frame after a reconnect.
        states.give_up(session, sender.ue_id)
        notify(*_break_off(session, "The vehicle has hung up"))


def review(sessions: list[ServiceSession]) -> None:
    """Ends those whose vehicle stays away, or no longer knows them when it returns."""
    sessions = [each for each in sessions if each.established]
    there = {ue_id for (ue_id,) in presence.among({each.ue_id for each in sessions}, presence.online())}
    refused = _refusals(sessions).exclude(
        delivery__in=[s.refused_change for s in sessions if s.refused_change]
    )
    refusals = dict(refused.values_list("state__resource", "reason"))
    patience, notices = settings.VAE_SESSION_PATIENCE, []
    for each in sessions:
        if each.pk in refusals and not results.are_awaited(each):
            notices += _break_off(each, refusals[each.pk])
        elif (each.ue_id in there) == bool(each.away_since):
            each.away_since = None if each.away_since else timezone.now()
            each.save(update_fields=["away_since"])
        elif each.away_since and each.away_since <= ago(patience):
            notices += _break_off(each, f"The vehicle was away for {patience:g} s")
    notify(*notices)


def close(session: ServiceSession) -> None:
    """The core tells the vehicle. After its own DELETE, the client needs no word."""
    session.refresh_from_db(fields=["established"])  # The vehicle may have answered since it was read.
    levels.release(session)
    owed_results.keep_unsent(session, _KIND)
    if session.end_reason != EndReason.DELETED and session.established and not results.are_awaited(session):
        notify(_notice(session, UPDATE, Result.FAIL))


def _notice(session: ServiceSession, action: str, result: Result) -> Notice:
    body = {"resourceUri": session.uri, "action": action, "result": result.value}
    return subscribers.notice(session, _KIND, body, final=bool(session.ended_at))


def erase(ue_id: str) -> int:
    return mentions.erase(ServiceSession, ue_id)

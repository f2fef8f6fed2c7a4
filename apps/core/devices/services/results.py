"""One result for each request that publishes a state: whether all of its targets have taken it.

It is SUCCESS once all have acknowledged, and FAIL on a refusal, a withdrawal or at the request's deadline.
A request that still waits when another replaces its version shares the result of that.
"""

import time
from datetime import UTC, datetime
from typing import NamedTuple

from django.apps import apps
from django.db import transaction

from apps.core.devices.kinds import state_kind_of
from apps.core.devices.models import Holder, Result, State, StateResult
from apps.core.devices.services import holders, targets
from apps.core.devices.services.deliveries import Verdict
from apps.core.outbox.services import NOTIFICATIONS, notify
from apps.core.runtime.background import errands
from apps.core.sbi.models import Resource
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_room

MAX_WAITING = 100


class Conclusion(NamedTuple):
    requests: list[str]  # By the names that they were given, the oldest first.
    result: Result
    reason: str
    is_last: bool  # No later request still waits.


def expect(state: State, name: str, seconds: float) -> None:
    """In the transaction that has published the state. Its kind's `concluded` gets the result."""
    require_room(NOTIFICATIONS, state.resource.client_id)
    row, _ = StateResult.objects.select_for_update().get_or_create(state=state)
    if len(row.requests) >= MAX_WAITING:
        detail = f"{MAX_WAITING} requests for this resource still wait for the devices' answers."
        raise Problem(429, detail, "NF_CONGESTION_RISK", headers={"Retry-After": "30"})
    row.requests.append([name, time.time() + seconds])
    row.save(update_fields=["requests"])
    errands.mark_due(StateResult.objects.filter(pk=row.pk))  # The worker sets the deadline.


def are_awaited(resource: Resource) -> bool:
    return StateResult.objects.filter(state__resource=resource).exclude(requests=[]).exists()


@transaction.atomic
def conclude(row: StateResult) -> datetime | None:
    """It locks in the order of a PUT: the resource, the state, frames, holders, this row, the outbox."""
    model = apps.get_model(row.state.resource.kind)
    resource = model.objects.select_for_update().get(pk=row.state.resource_id)
    state = State.objects.select_for_update().get(pk=row.state_id)
    row.refresh_from_db(fields=["requests"])
    verdict, now = _verdict(state), time.time()
    done = [each for each in row.requests if verdict or each[1] <= now]
    rest = [each for each in row.requests if each not in done]
    if done and (concluded := state_kind_of(state.kind).concluded):
        result, reason = verdict or (Result.FAIL, _silence(state))
        notices = list(concluded(resource, Conclusion([name for name, _ in done], result, reason, not rest)))
        StateResult.objects.filter(pk=row.pk).update(requests=rest, result=result, reason=reason)
        notify(*notices)
    return datetime.fromtimestamp(min(until for _, until in rest), UTC) if rest else None


def _verdict(state: State) -> Verdict | None:
    if not state.active:
        return Result.FAIL, "It was withdrawn before all had answered"
    current = Holder.objects.filter(state=state, version=state.version)
    for reason in current.filter(answer=Result.FAIL).values_list("reason", flat=True)[:1]:
        return Result.FAIL, reason
    if current.filter(answer="").exists():
        return None
    [wanted] = targets.find([holders.search_for(state)])  # A worker may not have reached them all yet.
    took_it = current.filter(answer=Result.SUCCESS).values_list("ue_id", flat=True)
    return (Result.SUCCESS, "") if wanted and wanted <= set(took_it) else None


def _silence(state: State) -> str:
    if silent := Holder.objects.filter(state=state, answer="").count():
        return f"No answer in time from {silent} {'device' if silent == 1 else 'devices'}"
    return "It had no targets"

"""The link's side of the database. Everything here runs in the database thread."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

from django.db import transaction
from django.utils import timezone

from apps.access.link.live_areas import LiveAreas
from apps.core.clients import principals
from apps.core.clients.models import Role
from apps.core.clients.principals import Principal
from apps.core.devices import kinds
from apps.core.devices.addresses import UE, kind_of, name_of
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import inbox, owners, registry
from apps.core.devices.services.deliveries import Answer
from apps.core.devices.services.inbox import Held, Recipient
from apps.core.devices.services.registry import Profile, Registration
from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex
from apps.core.runtime.database import prepared, statements
from apps.core.runtime.database.dbthread import OUTAGE, reconnecting
from apps.core.runtime.database.failover import Sighting
from apps.core.runtime.database.tail import Tail, unread_within
from apps.core.runtime.models import Change, Topic
from apps.core.runtime.processes import heartbeats
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_identity, require_service

# Takes a batch of items, and returns a result for each, or None if there is nothing to say.
Operation = Callable[[Any], Sequence[Any] | None]
Changes = dict[str, set[str]]  # Keys by topic.
# The database was restarted or replaced, and may lack rows. Deliveries after the key will be read again.
FAILOVER = "failover"


class Applicant(NamedTuple):
    token: str
    principal: Principal | None  # Set if the connection has registered before.
    registration: Registration


class Presence(NamedTuple):
    registration: Registration
    since: datetime
    subscribed: registry.Subscribed


class News(NamedTuple):
    backlogs: list[list[Held]]
    deliveries: list[Held]
    changes: Changes
    areas: AreaIndex | None
    more: bool
    answered: Mapping[str, set[int]] = {}  # By ueId: the live deliveries to areas that it has answered.

    def ended(self) -> Callable[[Held], bool] | None:
        """Tells the deliveries that these changes have ended, if there can be any."""
        ids, resources, clients = (
            self.changes.get(topic, ()) for topic in (Topic.DELIVERY, Topic.RESOURCE, Topic.DISABLED)
        )
        if not (ids or resources or clients):
            return None
        return lambda held: (
            str(held.id) in ids or held.resource_id in resources or str(held.client_id) in clients
        )


def admit(applicants: Sequence[Applicant]) -> list[tuple[Principal, Profile | None] | Problem]:
    """Checks tokens afresh: a cached one could outlive the announcement of its revocation."""
    looked_up = principals.look_up(applicant.token for applicant in applicants)
    bound = registry.bound_among([applicant.registration.ue_id for applicant in applicants])
    verdicts: dict[int, Principal | Problem] = {}
    claims: dict[int, owners.Claim] = {}
    for place, ((_, known, registration), found) in enumerate(zip(applicants, looked_up, strict=True)):
        try:
            principal = verdicts[place] = replace(
                _authorize(known or found, registration), ue_id=registration.ue_id
            )
            registry.require_unbound(registration.ue_id, bound, "/ueId")
            claims[place] = owners.Claim(principal, registration.ue_id, vouched=registration.over_mqtt)
        except Problem as problem:
            verdicts[place] = problem
    with statements.together():
        refusals = zip(claims, owners.claim(list(claims.values())), strict=True)
        verdicts |= {place: problem for place, problem in refusals if problem}
        admitted = [
            applicant.registration._replace(
                client_id=verdict.client_id, token_checksum=verdict.token_checksum
            )
            for applicant, verdict in zip(applicants, verdicts.values(), strict=True)
            if isinstance(verdict, Principal)
        ]
        registry.register(admitted, heartbeats.process_name())
    profiles = iter(registry.profiles([registration.ue_id for registration in admitted]))
    return [each if isinstance(each, Problem) else (each, next(profiles)) for each in verdicts.values()]


def _authorize(principal: Principal | None, registration: Registration) -> Principal:
    if principal is None:
        raise Problem(401, "The token is missing, unknown, expired or revoked.")
    if principal.role != Role.DEVICE:
        raise problems.forbidden("/ueId", f"needs a client with the role device, not {principal.role}")
    require_identity(principal, registration.ue_id, "/ueId")
    for number, service_id in enumerate(registration.service_ids):
        require_service(principal, service_id, f"/serviceIds/{number}")
    return principal


@transaction.atomic
def restore(presences: Sequence[Presence]) -> None:
    """Stores again the registrations that a failover has lost, unless a newer one has come since."""
    link = heartbeats.process_name()
    owners.restore([each.registration for each in presences])
    known = Device.objects.filter(ue_id__in=[each.registration.ue_id for each in presences])
    devices = {device.ue_id: device for device in known.select_for_update().order_by("ue_id")}

    def is_lost(presence: Presence) -> bool:
        if not (device := devices.get(presence.registration.ue_id)):
            return True
        is_older = device.link == link or not device.seen_at or device.seen_at < presence.since
        return is_older and not device.gateway_id and device.connection != presence.registration.connection

    lost = list(filter(is_lost, presences))
    registry.register([each.registration for each in lost], link)
    registry.save_subscribed([each.subscribed for each in lost])


def record_late_answers(answers: Sequence[Answer]) -> list[bool]:
    """Whether each was owed, though its frame was not on its way on that connection."""
    judges = [kind.late_answers for kind in kinds.declared().values() if kind.late_answers]
    return [
        any(verdicts)
        for verdicts in zip([False] * len(answers), *(each(answers) for each in judges), strict=True)
    ]


def write(batches: dict[Operation, list[Any]]) -> list[Sequence[Any]]:
    """One commit for each operation. If it fails, each of its items gets the problem as its result."""
    results: list[Sequence[Any]] = []
    for operation, items in batches.items():
        try:
            outcomes = reconnecting(operation, items)
            results.append(outcomes or [None] * len(items))
        except Exception as error:
            results.append([problems.from_exception(error)] * len(items))
    return results


def each(service: Callable[..., Any]) -> Callable[[Sequence[tuple]], list[Any]]:
    """An operation for a service that takes one item's arguments, and commits by itself."""

    def operation(items: Sequence[tuple]) -> list[Any]:
        results = []
        for item in items:
            try:
                results.append(service(*item))
            except OUTAGE:
                raise
            except Exception as error:  # The others have their own transactions, and their own results.
                results.append(problems.from_exception(error))
        return results

    return operation


@prepared.rows
def _changes(*bounds: int) -> Any:
    rows = Change.objects.filter(unread_within(*bounds)).order_by("pk")
    return rows.values_list("pk", "topic", "key", "at")


class Feed:
    """Follows the deliveries and the change feed."""

    def __init__(self) -> None:
        # The places come first, so that nothing falls between them and what is loaded here.
        self.changes = Tail.at_end(Change.objects.all())
        self.deliveries = Tail.at_end(Delivery.objects.all())
        places = self.deliveries, self.changes
        first = Sighting([(Delivery, "created_at"), (Change, "at")])
        self.seen, _ = first.again(places, statements.ask(first.asked(places))[0], [(), ()])
        self.areas = AreaIndex(Area.objects.all())

    def read(
        self,
        present: Container[str] | None = None,
        expected: Collection[int] = (),
        sent: Collection[int] = (),
    ) -> tuple[list[Held], Changes, bool]:
        """New deliveries, changes, and whether there may be more.

        It reads no frame that was `sent`, or that is for one device that is not `present`, unless that has
        an area. Those that a wake-up has named are `expected`, and come in the same round trip.
        """
        before, now = (self.deliveries, self.changes), timezone.now()
        new, rows, answer, *fetched = statements.ask(
            inbox.arrived.asked(*self.deliveries.bounds()),
            # Read after the deliveries and applied before them: whoever left a group before a message was
            # accepted does not get it.
            _changes.asked(*self.changes.bounds()),
            self.seen.asked(before),
            *([inbox.offered.asked(expected, now)] if expected else []),
        )
        wanted = {
            pk for pk, to, geo_id, _ in new if present is None or geo_id or not _is_for_another(to, present)
        }
        wanted.difference_update(sent)
        found = [row for part in fetched for row in part if row[1] in wanted]
        if missing := wanted.difference(row[1] for row in found):
            found += inbox.offered(missing, now)
        deliveries, more = inbox.as_held(found), len(new) == inbox.READ_LIMIT
        places = [tail.after([row[0] for row in own]) for tail, own in zip(before, (new, rows), strict=True)]
        seen, resumed = self.seen.again(before, answer, (new, rows))
        changes: Changes = defaultdict(set)
        if resumed:
            deliveries, places, more = [], resumed, True
            changes.update({Topic.AREAS: {""}, FAILOVER: {str(resumed[0].cursor)}})
        else:
            for _, topic, key, _ in rows:
                changes[topic].add(key)
        if Topic.AREAS in changes:
            self.areas = self.areas.updated(changes[Topic.AREAS])
        self.seen, (self.deliveries, self.changes) = seen, places
        return deliveries, dict(changes), more


def _is_for_another(to: str, present: Container[str]) -> bool:
    return kind_of(to) == UE and name_of(to) not in present


class Reader:
    """The hub's reads."""

    def __init__(self) -> None:
        self.feed = Feed()
        self.first_live_areas = self.live_areas()
        self.beat_at = 0.0

    def live_areas(self) -> LiveAreas:
        return LiveAreas.load(self.feed.deliveries)

    def read(
        self,
        behind: Sequence[Recipient],
        limit: int,
        present: Container[str] | None = None,
        expected: Collection[int] = (),
        sent: Collection[int] = (),
        newcomers: Collection[str] = (),
    ) -> News:
        """Reads backlogs, what the `newcomers` have answered, and last the feed, which then moves on."""
        if time.monotonic() > self.beat_at:
            heartbeats.beat("link")
            self.beat_at = time.monotonic() + heartbeats.INTERVAL
        backlogs = inbox.backlogs(behind, self.feed.deliveries, limit) if behind else []
        answered = inbox.answered_in_areas(newcomers)
        deliveries, changes, more = self.feed.read(present, expected, sent)
        areas = self.feed.areas if Topic.AREAS in changes else None
        return News(backlogs, deliveries, changes, areas, more, answered)

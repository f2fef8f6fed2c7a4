"""Which devices a state is for. Many searches at once take as many queries as one."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from apps.core.devices.models import Device, Member, Stay
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import prepared
from apps.core.sbi.models import Resource


class Target(NamedTuple):
    """The devices that meet all the conditions given. With none, there are no targets."""

    ue_ids: Collection[str] = ()
    group_id: str = ""  # The resource's client must be allowed to address it.
    service_id: str = ""  # Those that are registered for it.
    in_area: bool = False  # Those in the area that the resource watches. See `area_events`.
    over_http: bool = False  # Those of `ue_ids` that are not on the device link.

    def __str__(self) -> str:
        named = {"group": self.group_id, "service": self.service_id}
        return ", ".join([*self.ue_ids, *(f"{word} {name}" for word, name in named.items() if name)])


class Search(NamedTuple):
    resource: Resource
    target: Target
    among: Collection[str] | None = None


Some = Collection[str] | None  # None stands for all devices.
Pairs = Iterable[tuple[Any, str]]  # The key of a condition, and a device that meets it.
Stays = Collection[tuple[Any, str]] | None  # Resources and those in their areas, if the caller knows them.


def find(searches: Sequence[Search], staying: Stays = None) -> list[set[str]]:
    found = [_named(each) for each in searches]

    def narrow(keys_of: Callable[[Search], Sequence[Any]], read: Callable[[set[Any], Some], Pairs]) -> None:
        keys = {n: own for n, each in enumerate(searches) if found[n] != set() and (own := keys_of(each))}
        if not keys:
            return
        some = None if any(found[n] is None for n in keys) else {u for n in keys for u in found[n] or ()}
        meeting = defaultdict(set)
        for key, ue_id in read(set().union(*keys.values()), some if some and len(some) <= BATCH else None):
            meeting[key].add(ue_id)
        for n, own in keys.items():
            before = found[n]
            found[n] = set().union(
                *(meeting[key] if before is None else meeting[key] & before for key in own)
            )

    narrow(_group_keys, _members)
    narrow(
        lambda each: [each.resource.pk] * each.target.in_area,
        _staying if staying is None else lambda *_: staying,
    )
    narrow(lambda each: [each.target.service_id] * bool(each.target.service_id), _registered)
    narrow(lambda each: [True] * each.target.over_http, _routed)
    return [each or set() for each in found]


def _named(search: Search) -> set[str] | None:
    if not any(search.target):
        return set()
    if search.among is None:
        return set(search.target.ue_ids) or None
    return set(search.among).intersection(search.target.ue_ids or search.among)


def _rows(model: Any, some: Some) -> Any:
    return model.objects.all() if some is None else model.objects.filter(ue_id__in=some)


def _group_keys(search: Search) -> list[tuple[str, int | None]]:
    """A group without an owner is open to every client."""
    group_id = search.target.group_id
    return [(group_id, None), (group_id, search.resource.client_id)] if group_id else []


def _members(keys: set[Any], some: Some) -> Pairs:
    rows = _rows(Member, some).filter(group__group_id__in={group_id for group_id, _ in keys})
    return ((row[:2], row[2]) for row in rows.values_list("group__group_id", "group__client", "ue_id"))


_stays_of = prepared.rows(
    lambda ue_ids: Stay.objects.filter(ue_id__in=ue_ids).values_list("watch__resource", "ue_id")
)


def _staying(resource_ids: set[Any], some: Some) -> Pairs:
    if some is not None:
        return _stays_of(some)
    return Stay.objects.filter(watch__resource__in=resource_ids).values_list("watch__resource", "ue_id")


def _registered(wanted: set[Any], some: Some) -> Pairs:
    rows = _rows(Device, some).values_list("ue_id", "service_ids").iterator()
    return ((each, ue_id) for ue_id, service_ids in rows for each in wanted.intersection(service_ids))


def _routed(_: set[Any], some: Some) -> Pairs:
    return ((True, ue_id) for ue_id in _rows(Device, some).exclude(route="").values_list("ue_id", flat=True))

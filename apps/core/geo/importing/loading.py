"""Stores what was read, and words the report. The command and the console share both."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any
from unicodedata import normalize

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.geo import services, uses
from apps.core.geo.importing.job import AreaFileError, Job, listed, quoted
from apps.core.geo.importing.models import AreaName
from apps.core.geo.models import Area
from apps.core.runtime.database import bulk
from apps.core.runtime.text.spaces import as_typed, plain

BATCH = 900
_USES_NAMED = 5


def load(job: Job, offered: list[str] | None = None) -> list[str]:
    """Returns the lines of the report."""
    now = timezone.now()
    with transaction.atomic():
        _keep_stored_spellings(job)
        replaced = _replaced(job)
        services.forget_names_of_deleted()  # An earlier release leaves them behind.
        summary = services.load_areas(job.shapes, offered)
        for names in _among(AreaName.objects.all(), replaced):
            names.delete()
        rows = ({"geo_id": geo_id, "name": name, "loaded_at": now} for geo_id, name in job.names.items())
        while batch := list(islice(rows, BATCH)):
            bulk.insert(AreaName, batch, "ON CONFLICT (geo_id) DO UPDATE SET name = excluded.name")
    return [summary, *_details(job, "Replaced", replaced)]


def rehearse(job: Job) -> list[str]:
    """Refuses what `load` would refuse, and stores nothing."""
    _keep_stored_spellings(job)
    replaced = _replaced(job)
    counts = f"{len(job.shapes) - len(replaced)} new, {len(replaced)} updated"
    summary = f"Nothing was loaded. The file has these areas ({counts}): {listed(job.shapes) or 'none'}"
    return [summary, *_details(job, "Would replace", replaced)]


def stored(geo_ids: Iterable[str]) -> list[str]:
    """Those that an area has, in the order given."""
    geo_ids = list(geo_ids)
    found = {
        each for rows in _among(Area.objects.all(), geo_ids) for each in rows.values_list("geo_id", flat=True)
    }
    return [geo_id for geo_id in geo_ids if geo_id in found]


def _among(rows: QuerySet[Any], geo_ids: Iterable[str]) -> Iterator[QuerySet[Any]]:
    rest = iter(geo_ids)
    while batch := list(islice(rest, BATCH)):
        yield rows.filter(geo_id__in=batch)


def _keep_stored_spellings(job: Job) -> None:
    """Updates an area that is stored as its file spells it, since senders may know it by that id."""
    odd = Area.objects.filter(listed=True, geo_id__regex="[^ -~]").values_list("geo_id", flat=True)
    twins = [(typed, each) for each in odd if (typed := as_typed(each)) != each and typed in job.shapes]
    twins += [(typed, each) for each in stored(job.as_saved.values()) if (typed := plain(each)) != each]
    also_typed, kept = set(stored(typed for typed, _ in twins)), set()
    for typed, twin in dict.fromkeys(twins):
        if typed not in job.shapes:
            continue
        if normalize("NFC", job.as_saved.get(typed, "")) != normalize("NFC", twin):
            job.warnings.append(
                f"The area {twin!a} only looks like {quoted(typed)}, and keeps its old shape."
            )
            continue
        kept.add(typed)
        job.shapes[twin] = job.shapes[typed]
        if typed in job.names:
            job.names[twin] = job.names[typed]
        if typed not in also_typed:
            job.warnings.append(
                f"The area {twin!a} keeps its stored id, which a message to {quoted(typed)} does not reach. "
                "Once no program uses that id, delete the area and load the file again."
            )
    for typed in kept - also_typed:
        del job.shapes[typed]
        job.names.pop(typed, None)
    if tidied := [
        each for each, saved in job.as_saved.items() if each in job.shapes and plain(saved) != saved
    ]:
        job.notes.append(f"Unusual spaces or invisible characters were tidied in these ids: {listed(tidied)}")


def _replaced(job: Job) -> list[str]:
    replaced = stored(job.shapes)
    doubtful = [geo_id for geo_id in replaced if geo_id in job.row_numbers]
    names = {each.geo_id: each.name for rows in _among(AreaName.objects.all(), doubtful) for each in rows}
    for geo_id in doubtful:
        before, now = names.get(geo_id, ""), job.names.get(geo_id, "")
        if as_typed(before).casefold() != now.casefold() and (
            (before and now) or not _same_place(geo_id, job)
        ):
            by_name = (
                f"--id-property {listed([job.name_property])}" if job.name_property else "--id-property NAME"
            )
            raise AreaFileError(
                f"The id {geo_id} looks like a row number, and {quoted(now) if now else 'its feature'} would "
                f"replace {quoted(before) if before else 'an area in another place'}. Take the ids from the "
                f"names with {by_name}, keep the files apart with --id-prefix TEXT, "
                "or replace those areas with --id-property id."
            )
    return replaced


def _same_place(geo_id: str, job: Job) -> bool:
    """For an area whose name is not known, as for all that an earlier release loaded."""
    before, now = Area.objects.get(geo_id=geo_id).shape, job.shapes[geo_id]
    return (before & now).area >= max(before.area, now.area) / 2


def _details(job: Job, verb: str, replaced: list[str]) -> Iterator[str]:
    yield from dict.fromkeys(job.notes)
    yield from (f"Warning: {line}" for line in dict.fromkeys(job.warnings))
    spellings = dict.fromkeys(each for geo_id in job.ended for each in (as_typed(geo_id), geo_id))
    if stale := stored(each for each in spellings if plain(each).isprintable() and each not in job.shapes):
        names = listed(stale, len(stale))
        yield f"Warning: These events have ended, but their areas stay until you delete them: {names}"
    yield from _uses_of(replaced)
    if replaced:
        yield f"{verb}: {listed(replaced, len(replaced))}"
    yield from (f"Repaired: {line}" for line in job.repaired)
    yield from (f"Skipped: {line}" for line in job.skipped)


def _uses_of(replaced: list[str]) -> Iterator[str]:
    for use, found in uses.of_ids(replaced):
        first = use.rows().filter(pk__in=[pk for _, pk in found[:_USES_NAMED]]).order_by("pk")
        names = listed(f"{row.public_id} in {row.geo_id}" for row in first)
        more = ", ..." * (len(found) > _USES_NAMED)
        yield f"Warning: {use.title} go on in the new shapes ({len(found):,}): {names}{more}"

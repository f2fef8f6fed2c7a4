"""What a PostgreSQL server that lacks the last rows means for their ids.

A standby would give those ids out again, while processes and vehicles still know them as the lost rows'. An
answer to an old frame would then count for a new one. So the first insert after each start of a server moves
the ids ahead, in the tables whose model says `ids_never_repeat`.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.apps import apps
from django.db import connection, models

from apps.core.runtime.database.statements import Query, Sql
from apps.core.runtime.database.tail import Tail
from apps.core.runtime.models import IdSeries

# A trigger, since behind a pooler no process sees that the server has changed. The ids move to the clock, at
# 100,000 a second, because a step of a fixed size could itself be among the rows that are lost.
_FUNCTION = """
CREATE OR REPLACE FUNCTION vae_move_ids_ahead() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    UPDATE runtime_idseries SET server_started = pg_postmaster_start_time()
    WHERE name = TG_TABLE_NAME AND server_started IS DISTINCT FROM pg_postmaster_start_time();
    IF FOUND THEN
        PERFORM setval(series, greatest(nextval(series), date_part('epoch', clock_timestamp()) * 1e5)::bigint)
        FROM pg_get_serial_sequence(TG_TABLE_NAME, 'id') series;
    END IF;
    RETURN NULL;
END $$
"""
_TRIGGER = """
INSERT INTO runtime_idseries (name, server_started) VALUES ('{0}', pg_postmaster_start_time())
ON CONFLICT DO NOTHING;
CREATE OR REPLACE TRIGGER ids_never_repeat BEFORE INSERT ON {0} EXECUTE FUNCTION vae_move_ids_ahead()
"""
_NEWEST = '(SELECT "{1}" FROM {0} WHERE id <= %s ORDER BY id DESC LIMIT 1)'

Followed = tuple[type[models.Model], str]  # With the column that says when a row was made.


def install(**_: Any) -> None:
    """After each migration."""
    if connection.vendor != "postgresql":
        return
    present = connection.introspection.table_names()
    tables = {model._meta.db_table for model in apps.get_models() if hasattr(model, "ids_never_repeat")}
    with connection.cursor() as cursor:
        if IdSeries._meta.db_table in present:
            cursor.execute(_FUNCTION)
            for table in sorted(tables.intersection(present)):
                cursor.execute(_TRIGGER.format(table))


class Sighting(NamedTuple):
    """The server that a reader follows tables on, and when the last row that it read of each was made."""

    tables: Sequence[Followed]
    server_started: datetime | None = None
    made: Sequence[datetime | None] = ()

    def asked(self, places: Sequence[Tail]) -> Query:
        """To go with each read. Its answer is for `again`."""
        if connection.vendor != "postgresql":
            return Query(Sql("SELECT NULL", ()))
        newest = ", ".join(_NEWEST.format(model._meta.db_table, column) for model, column in self.tables)
        return Query(Sql(f"SELECT pg_postmaster_start_time(), {newest}", [tail.cursor for tail in places]))

    def again(
        self, before: Sequence[Tail], answer: list[tuple], read: Sequence[Sequence[tuple]]
    ) -> tuple["Sighting", list[Tail] | None]:
        """If rows may have been lost, it also gives the places to read again from.

        `read` has each table's new rows, in order, with the id first and the time last.
        """
        [(started, *made_before)] = answer
        if started is None:
            return self, None
        made_after = [
            rows[-1][-1] if rows and rows[-1][0] > tail.cursor else made
            for rows, tail, made in zip(read, before, made_before, strict=True)
        ]
        known = self.made or [None] * len(before)
        places = list(map(_place, self.tables, before, known, made_before))
        if places != list(before):
            IdSeries.objects.update(server_started=None)
        elif self.server_started in (None, started):
            latest = [new or old for new, old in zip(made_after, known, strict=True)]  # It may be purged.
            return Sighting(self.tables, started, latest), None
        return Sighting(self.tables, started, known), places


def _place(table: Followed, tail: Tail, known: datetime | None, found: datetime | None) -> Tail:
    """Ids can also go back on a running server, as after a crash with synchronous_commit off."""
    if not (known and found and found > known):
        return tail
    model, column = table
    kept = model._default_manager.filter(pk__lte=tail.cursor, **{f"{column}__lte": known})
    return Tail.at_end(kept)

"""A server's database, read and written without the server's code."""

import os
import re
import sqlite3
import subprocess
from collections import Counter
from contextlib import closing, contextmanager
from datetime import UTC, datetime

import psycopg

from tests.releases.recordings import TIME


class Database:
    @staticmethod
    def of(server):
        return Postgres(server) if server.services else Sqlite(server)

    def query(self, statement, *values):
        with self.connect() as connection:
            return connection.execute(statement.replace("?", self.placeholder), values).fetchall()

    def rows(self):
        """Those of each table, as dictionaries."""
        tables = self.tables()
        with self.connect() as connection:
            cursors = {table: connection.execute(f'SELECT * FROM "{table}"') for table in tables}
            return {
                table: [
                    dict(zip([each[0] for each in cursor.description], row, strict=True)) for row in cursor
                ]
                for table, cursor in cursors.items()
            }

    def age(self, table, pk, by):
        """Moves each time in one row back."""
        [row] = [row for row in self.rows()[table] if row["id"] == pk]
        for column, value in row.items():
            if isinstance(value, str) and TIME.match(value):
                earlier = str(datetime.fromisoformat(value) - by)
            elif isinstance(value, datetime):
                earlier = value.astimezone(UTC) - by
            else:
                continue
            self.query(f'UPDATE "{table}" SET "{column}" = ? WHERE id = ? RETURNING id', earlier, pk)


class Sqlite(Database):
    mode, placeholder = "sqlite", "?"

    def __init__(self, server):
        self.path = server.folder / "data/vae.sqlite3"

    @contextmanager
    def connect(self):
        with closing(sqlite3.connect(self.path, isolation_level=None)) as connection:
            yield connection

    def dump(self):
        with self.connect() as connection:
            return "".join(f"{statement}\n" for statement in connection.iterdump())

    def load(self, dump):
        with self.connect() as connection:
            connection.executescript(dump)

    def tables(self):
        names = self.query("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'")
        return sorted(name for [name] in names)

    def use_ids_up_to(self, table, last):
        assert self.query("UPDATE sqlite_sequence SET seq = ? WHERE name = ? RETURNING seq", last, table)

    def schema(self):
        return set(self.query("SELECT tbl_name, sql FROM sqlite_master WHERE sql IS NOT NULL"))


class Postgres(Database):
    mode, placeholder = "postgresql", "%s"

    def __init__(self, server):
        self.url = server.environment["DATABASE_URL"]

    def connect(self):
        return psycopg.connect(self.url, autocommit=True)

    def dump(self):
        """Plain statements, without the settings and psql commands that only some versions know."""
        flags = ["--rows-per-insert=1000", "--no-owner", "--no-privileges"]
        text = subprocess.check_output(
            ["pg_dump", *flags, self.url], env=os.environ | {"PGTZ": "UTC"}, text=True
        )
        text = re.sub(r"(?m)^(--( .*)?|SET \w+ = .*;|\\(un)?restrict .*)\n", "", text)
        return re.sub(r";\n\n+", ";\n", text).lstrip()

    def load(self, dump):
        with self.connect() as connection:
            connection.execute(dump)

    def tables(self):
        return sorted(
            name for [name] in self.query("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        )

    def use_ids_up_to(self, table, last):
        assert self.query("SELECT setval(pg_get_serial_sequence(?, 'id'), ?)", table, last) == [(last,)]

    def schema(self):
        statements = (
            "SELECT table_name, column_name, data_type, character_maximum_length, is_nullable, "
            "column_default, is_identity FROM information_schema.columns WHERE table_schema = 'public'",
            "SELECT tablename, indexdef FROM pg_indexes WHERE schemaname = 'public'",
            "SELECT conrelid::regclass::text, pg_get_constraintdef(oid) FROM pg_constraint "
            "WHERE connamespace = 'public'::regnamespace",
        )
        return {row for statement in statements for row in self.query(statement)}


def losses(before, after, converted=()):
    """Says what `after` lacks of `before`. New tables, columns and rows are fine."""
    for table, rows in before.items():
        if not rows:
            continue
        if not after.get(table):
            yield f"{table} is gone or empty"
            continue
        columns = [column for column in rows[0] if f"{table}.{column}" not in converted]
        if gone := [column for column in columns if column not in after[table][0]]:
            yield f"{table} has lost the columns {', '.join(gone)}"
            continue
        old, new = (
            Counter(repr({c: row[c] for c in columns}) for row in each) for each in (rows, after[table])
        )
        yield from (f"{table} has lost or changed the row {row}" for row in old - new)

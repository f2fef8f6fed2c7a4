import pytest
from django.db import DatabaseError, DataError, IntegrityError, connection, transaction
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.runtime.database import bulk, statements
from apps.core.runtime.database.statements import Sql
from apps.core.runtime.models import Tally

pytestmark = pytest.mark.django_db(transaction=True)
TEXTS = st.text(st.characters(codec="utf-8", exclude_characters="\0")) | st.sampled_from(
    ["NULL", "null", "{a,b}", '"', "\\", "%s", "$1", " "]
)


def add(*names):
    bulk.insert(Tally, [{"name": name, "value": 1.0} for name in names])


def stored():
    return sorted(Tally.objects.values_list("name", flat=True))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(st.sets(TEXTS, max_size=4), st.sets(TEXTS, max_size=2), TEXTS)
def test_text_stays_text_alone_and_in_a_list(names, others, one):
    with transaction.atomic():
        add(*names | others | {one})
        among, outside, alone = statements.run(
            Sql("SELECT name FROM runtime_tally WHERE name IN (%s)", [names]),
            Sql("SELECT name FROM runtime_tally WHERE name NOT IN (%s) AND 5 %% 2 = 1", [names]),
            Sql("SELECT name FROM runtime_tally WHERE name = %s", [one]),
        )
        transaction.set_rollback(True)

    assert ({*among}, {*outside}) == ({(n,) for n in names}, {(n,) for n in (others | {one}) - names})
    assert alone == [(one,)]


@pytest.mark.parametrize("value", ["a\0b", ["a\0b"]])
def test_text_is_not_cut_at_a_null_character(value):
    if connection.vendor == "sqlite":
        pytest.skip("SQLite stores it")
    add("a")
    with pytest.raises(DataError):
        statements.run(Sql("SELECT name FROM runtime_tally WHERE name IN (%s)", [value]))


def test_writes_together_are_seen_by_later_queries_and_kept_by_the_commit():
    with statements.together():
        add("a")
        assert stored() == ["a"]
        add("b")
        assert statements.run(Sql("SELECT count(*) FROM runtime_tally", ())) == [[(2,)]]
        add("c")

    assert stored() == ["a", "b", "c"]


@pytest.mark.parametrize("reads_between", [False, True])
@pytest.mark.parametrize("fault", [lambda: add("a"), lambda: 1 / 0])
def test_writes_together_fail_together_and_leave_the_connection_fit(fault, reads_between):
    with pytest.raises((IntegrityError, ZeroDivisionError)), statements.together():  # noqa: PT012
        add("a")
        assert not reads_between or stored()
        add("b")
        fault()
        bulk.update(Tally, [{"name": "b", "value": 2.0}], where=["name"])

    with statements.together():
        add("c")
        bulk.update(Tally, [{"name": "c", "value": 2.0}], where=["name"])
    assert list(Tally.objects.values_list("name", "value")) == [("c", 2)]


def test_savepoint_takes_back_only_its_own_writes():
    with statements.together():
        add("a")
        with pytest.raises(IntegrityError), transaction.atomic():
            add("b", "a")
        add("c")

    assert stored() == ["a", "c"]


def test_plan_made_for_an_empty_table_follows_the_index():
    if connection.vendor == "sqlite":
        pytest.skip("It is about PostgreSQL's plans")
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE runtime_tally")
    scans = Sql("SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 'runtime_tally'", ())

    with transaction.atomic():
        before, _, after = statements.run(
            scans, Sql("SELECT * FROM runtime_tally WHERE id IN (%s)", [[1]]), scans
        )
        setting = connection.cursor().execute("SHOW enable_seqscan").fetchall()

    assert (after, setting) == (before, [("on",)])


def test_error_during_the_fetch_is_one_of_djangos():
    rows = "SELECT CAST(1 AS bigint) AS n UNION ALL SELECT 2 UNION ALL SELECT -9223372036854775807 - 1"

    with pytest.raises(DatabaseError):
        statements.run(Sql(f"SELECT abs(n) FROM ({rows}) numbers", ()))

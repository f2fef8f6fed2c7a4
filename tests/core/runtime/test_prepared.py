import pytest
from django.db import connection
from django.utils import timezone

from apps.core.runtime.background.housekeeping import ago
from apps.core.runtime.database import bulk, prepared
from apps.core.runtime.models import Change


def test_it_gives_what_the_queryset_gives_for_each_calls_arguments(db):
    def build(keys, since):
        return Change.objects.filter(key__in=keys, at__gt=since, topic__startswith="a%").order_by("pk")

    keys = ["%s", "it's", "é\\", "%(x)s"]
    bulk.insert(Change, [{"topic": "a%", "key": key, "at": ago(age)} for age, key in enumerate(keys)])
    rows, values = prepared.rows(build), prepared.rows(lambda *a: build(*a).values_list("key", "at"))

    for arguments in ((keys, ago(10)), (keys, ago(1.5)), (keys[2:], ago(10)), ([], ago(10))):
        assert rows(*arguments) == list(build(*arguments))
        assert values(*arguments) == list(build(*arguments).values_list("key", "at"))
    assert [change.key for change in rows(keys, ago(10))] == keys


def test_time_that_is_no_argument_is_refused(db):
    if connection.vendor == "sqlite":
        pytest.skip("SQLite's times are text by then")
    with pytest.raises(TypeError, match="must be an argument"):
        prepared.rows(lambda: Change.objects.filter(at__gt=timezone.now()))()

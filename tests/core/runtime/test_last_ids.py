import pytest
from django.core.management.sql import emit_post_migrate_signal, emit_pre_migrate_signal
from django.db import connection

from apps.core.runtime.models import Change


@pytest.mark.embedded
@pytest.mark.parametrize("kept", [0, 1])
def test_purged_id_is_not_given_out_again_after_a_migration_has_rebuilt_the_table(transactional_db, kept):
    ids = [Change.objects.create(topic="device").pk for _ in range(3)]
    Change.objects.filter(pk__in=ids[kept:]).delete()

    emit_pre_migrate_signal(0, False, "default")
    with connection.schema_editor() as editor:
        editor._remake_table(Change)
    emit_post_migrate_signal(0, False, "default")

    assert Change.objects.create(topic="device").pk > ids[-1]

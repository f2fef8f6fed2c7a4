"""Migrations only add, so that the newest release can go on serving."""

import pytest
from django.db import migrations, models

from tests.releases import additions
from tests.releases.recordings import RELEASES

pytestmark = pytest.mark.any_mode


def test_those_since_the_newest_release_only_add():
    assert additions.faults(*additions.since(RELEASES[-1])) == []


def test_the_check_finds_what_kept_v1_from_running_beside_v2():
    assert (
        "devices.0007_add_ue_types: devices_device.ue_type is new, and needs null=True or a db_default"
        in additions.faults(*additions.since("v1"))
    )


@pytest.fixture(scope="module")
def faults():
    state, _ = additions.since("v2")

    def faults(*operations):
        migration = migrations.Migration("next", "geo")
        migration.operations = operations
        return [each.removeprefix("geo.next: ") for each in additions.faults(state, [migration])]

    return faults


def test_additions_pass(faults):
    assert not faults(
        migrations.AddField("areaname", "a", models.TextField(null=True)),
        migrations.AddField("areaname", "b", models.TextField(db_default="")),
        migrations.AlterField(
            "areaname", "name", models.TextField("title", default="", choices=[("a", "A")])
        ),
        migrations.AddIndex("areaname", models.Index(fields=["name"], name="by_name")),
        migrations.RunSQL(["ALTER TABLE geo_areaname ADD c text", ("DROP INDEX by_name", None)]),
        migrations.CreateModel("Road", [("id", models.AutoField(primary_key=True))]),
        migrations.AddField("road", "lanes", models.IntegerField(default=2)),
        migrations.RenameModel("Road", "Street"),
    )


@pytest.mark.parametrize(
    ("operation", "fault"),
    [
        (migrations.DeleteModel("AreaName"), "geo_areaname is removed or renamed"),
        (migrations.RenameModel("AreaName", "Title"), "geo_areaname is removed or renamed"),
        (migrations.AlterModelTable("AreaName", "titles"), "geo_areaname is removed or renamed"),
        (migrations.RemoveField("areaname", "name"), "geo_areaname.name is removed or renamed"),
        (migrations.RenameField("areaname", "name", "title"), "geo_areaname.name is removed or renamed"),
        (migrations.AlterField("areaname", "name", models.IntegerField()), "geo_areaname.name is altered"),
        (
            migrations.AlterField("areaname", "name", models.TextField(unique=True)),
            "geo_areaname.name is altered",
        ),
        (
            migrations.AddField("areaname", "size", models.IntegerField(default=0)),
            "geo_areaname.size is new, and needs null=True or a db_default",
        ),
        (
            migrations.SeparateDatabaseAndState([migrations.RemoveField("areaname", "name")]),
            "geo_areaname.name is removed or renamed",
        ),
        (migrations.RunSQL("alter table geo_area\ndrop shape"), "its SQL has alter table geo_area\ndrop"),
        (migrations.RunSQL([("DROP TABLE geo_area", None)]), "its SQL has DROP TABLE"),
    ],
)
def test_other_changes_are_found(faults, operation, fault):
    assert fault in faults(operation)


def test_a_column_that_is_removed_and_added_again_is_found(faults):
    removal = migrations.RemoveField("areaname", "name")

    assert faults(removal, migrations.AddField("areaname", "name", models.TextField())) == [
        "geo_areaname.name is removed or renamed"
    ]

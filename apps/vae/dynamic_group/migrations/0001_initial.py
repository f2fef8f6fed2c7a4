import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("devices", "0001_initial"),
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="GroupConfiguration",
            fields=[
                (
                    "resource_ptr",
                    models.OneToOneField(
                        auto_created=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        parent_link=True,
                        primary_key=True,
                        serialize=False,
                        to="sbi.resource",
                    ),
                ),
                ("group_id", models.TextField(db_index=True, verbose_name="groupId")),
                ("leader_id", models.TextField(verbose_name="leaderId")),
                ("layer2_id", models.TextField(verbose_name="layer-2 group id")),
            ],
            options={
                "abstract": False,
            },
            bases=("sbi.resource",),
        ),
        migrations.CreateModel(
            name="GroupAnnouncement",
            fields=[],
            options={
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("devices.delivery",),
        ),
    ]

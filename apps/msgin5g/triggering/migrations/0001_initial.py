import django.db.models.deletion
from django.db import migrations, models

import apps.core.runtime.errands


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("outbox", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Wakeup",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "due_at",
                    models.DateTimeField(
                        db_index=True, help_text="When a worker next looks at it.", null=True
                    ),
                ),
                ("leased_by", models.TextField(blank=True)),
                ("ue_id", models.TextField(unique=True, verbose_name="ueId")),
                ("secret", models.TextField(default=apps.core.runtime.errands.new_secret, unique=True)),
                (
                    "started_at",
                    models.DateTimeField(help_text="Of this attempt. Empty while nothing waits.", null=True),
                ),
                (
                    "watched",
                    models.BooleanField(
                        default=False, help_text="Its reachability was asked for in this attempt."
                    ),
                ),
                ("subscription", models.TextField(blank=True)),
                ("transaction", models.TextField(blank=True)),
                ("triggered_at", models.DateTimeField(null=True)),
                ("result", models.TextField(blank=True, verbose_name="trigger result")),
                ("reachable_at", models.DateTimeField(null=True)),
                ("failures", models.PositiveIntegerField(default=0)),
                ("problem", models.TextField(blank=True)),
                (
                    "nef",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="outbox.remote",
                        verbose_name="NEF",
                    ),
                ),
            ],
            options={
                "verbose_name": "device trigger",
            },
        ),
    ]

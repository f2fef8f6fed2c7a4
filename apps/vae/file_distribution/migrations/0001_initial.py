import uuid

import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import apps.core.runtime.errands


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("devices", "0001_initial"),
        ("outbox", "0001_initial"),
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="FileDistribution",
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
                ("geo_id", models.TextField()),
                ("group_id", models.TextField(blank=True, verbose_name="groupId")),
                ("service_class", models.TextField(blank=True, verbose_name="serviceClass")),
                ("bits_per_second", models.FloatField()),
            ],
            options={
                "abstract": False,
            },
            bases=("sbi.resource",),
        ),
        migrations.CreateModel(
            name="FileOffer",
            fields=[],
            options={
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("devices.delivery",),
        ),
        migrations.CreateModel(
            name="Broadcast",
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
                ("secret", models.TextField(default=apps.core.runtime.errands.new_secret, unique=True)),
                ("service", models.BigIntegerField(null=True, verbose_name="service-res-id")),
                ("session", models.BigIntegerField(null=True, verbose_name="session-res-id")),
                ("configured", models.BooleanField(default=False)),
                ("refused", models.BooleanField(default=False)),
                ("problem", models.TextField(blank=True)),
                (
                    "bmsc",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="outbox.remote",
                        verbose_name="BM-SC",
                    ),
                ),
                (
                    "distribution",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="broadcast",
                        to="file_distribution.filedistribution",
                    ),
                ),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="File",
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
                ("uid", models.UUIDField(default=uuid.uuid4, unique=True)),
                ("number", models.PositiveSmallIntegerField()),
                (
                    "status",
                    models.TextField(
                        choices=[
                            ("PENDING", "Pending"),
                            ("FETCHED", "Fetched"),
                            ("PREPARED", "Prepared"),
                            ("TRANSMITTING", "Transmitting"),
                            ("SENT", "Sent"),
                        ],
                        default="PENDING",
                    ),
                ),
                ("problem", models.TextField(blank=True, help_text="Why the last fetch failed.")),
                ("failures", models.PositiveIntegerField(default=0)),
                ("checked_at", models.DateTimeField(help_text="When the origin was last asked.", null=True)),
                ("size", models.BigIntegerField(null=True)),
                ("sha256", models.TextField(blank=True, verbose_name="SHA-256")),
                ("conditions", models.JSONField(default=dict)),
                ("stored", models.TextField(blank=True)),
                ("stray", models.TextField(blank=True)),
                (
                    "distribution",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="files",
                        to="file_distribution.filedistribution",
                    ),
                ),
                (
                    "offer",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="file_distribution.fileoffer",
                    ),
                ),
            ],
            options={
                "ordering": ["pk"],
            },
        ),
        migrations.CreateModel(
            name="Download",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("ue_id", models.TextField(verbose_name="ueId")),
                ("size", models.BigIntegerField()),
                (
                    "position",
                    models.BigIntegerField(default=0, help_text="The furthest byte that we have sent."),
                ),
                ("requests", models.PositiveIntegerField(default=0)),
                ("started_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("active_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "file",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="downloads",
                        to="file_distribution.file",
                    ),
                ),
                (
                    "offer",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="file_distribution.fileoffer",
                    ),
                ),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("offer", "ue_id"), name="download_once")],
            },
        ),
    ]

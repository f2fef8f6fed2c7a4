import uuid

import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("outbox", "0001_initial"),
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="ApplicationRequirement",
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
                (
                    "due_at",
                    models.DateTimeField(
                        db_index=True, help_text="When a worker next looks at it.", null=True
                    ),
                ),
                ("leased_by", models.TextField(blank=True)),
                ("ue_id", models.TextField(blank=True, verbose_name="ueId")),
                ("group_id", models.TextField(blank=True, db_index=True, verbose_name="groupId")),
                ("service_id", models.TextField(verbose_name="serviceId")),
                ("level", models.TextField(verbose_name="service level")),
                (
                    "result",
                    models.TextField(
                        blank=True, choices=[("SUCCESSFUL", "Successful"), ("FAILURE", "Failure")]
                    ),
                ),
                (
                    "reason",
                    models.TextField(blank=True, help_text="Why it failed, or what it is waiting for."),
                ),
                ("trouble_since", models.DateTimeField(null=True)),
            ],
            options={
                "abstract": False,
            },
            bases=("sbi.resource", models.Model),
        ),
        migrations.CreateModel(
            name="Reservation",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("ue_id", models.TextField(verbose_name="ueId")),
                (
                    "location",
                    models.TextField(
                        blank=True,
                        help_text="Empty while the answer is unknown.",
                        verbose_name="subscription",
                    ),
                ),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "nrm",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="outbox.remote",
                        verbose_name="NRM server",
                    ),
                ),
                (
                    "requirement",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="reservations",
                        to="app_requirement.applicationrequirement",
                    ),
                ),
            ],
        ),
    ]

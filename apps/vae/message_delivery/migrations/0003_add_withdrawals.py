import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("devices", "0005_keep_positions_fresh"),
        ("message_delivery", "0002_add_uplink_ids"),
        ("sbi", "0002_index_live_resources"),
    ]

    operations = [
        migrations.CreateModel(
            name="Withdrawal",
            fields=[],
            options={
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("devices.delivery",),
        ),
        migrations.CreateModel(
            name="PendingWithdrawal",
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
                (
                    "counts",
                    models.JSONField(
                        default=list, help_text="Answered and unanswered frames, at the last look."
                    ),
                ),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "delivery",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="devices.delivery",
                    ),
                ),
                (
                    "resource",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="sbi.resource",
                    ),
                ),
            ],
            options={
                "abstract": False,
            },
        ),
    ]

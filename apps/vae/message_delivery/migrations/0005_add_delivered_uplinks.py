import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("clients", "0004_say_what_positions_open"),
        ("message_delivery", "0004_add_relay"),
        ("outbox", "0003_take_kinds_from_the_apps"),
        ("sbi", "0003_index_live_kinds"),
    ]

    operations = [
        migrations.CreateModel(
            name="DeliveredUplink",
            fields=[
                ("id", models.BigAutoField(primary_key=True, serialize=False)),
                ("ended_at", models.DateTimeField(verbose_name="delivered at")),
                ("took", models.BigIntegerField()),
                (
                    "client",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="clients.client",
                    ),
                ),
                (
                    "receiver",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="outbox.receiver",
                    ),
                ),
                (
                    "resource",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="sbi.resource",
                    ),
                ),
                ("attempts", models.PositiveIntegerField()),
                ("priority", models.PositiveSmallIntegerField()),
                ("nonce", models.TextField()),
                ("subject", models.TextField(verbose_name="ueId")),
                ("service_id", models.TextField(verbose_name="serviceId")),
                ("api_root", models.TextField()),
                ("rest", models.TextField()),
                ("unusual_result", models.TextField(blank=True)),
                ("payload", models.BinaryField()),
            ],
            options={
                "default_permissions": (),
                "indexes": [
                    models.Index(fields=["subject"], name="delivered_uplink_from"),
                    models.Index(fields=["resource"], name="delivered_uplink_for"),
                    models.Index(fields=["ended_at"], name="delivered_uplink_ended"),
                ],
            },
        ),
    ]

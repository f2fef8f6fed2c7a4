import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("devices", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="BroadcastDelivery",
            fields=[],
            options={
                "verbose_name": "area broadcast",
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("devices.delivery",),
        ),
        migrations.CreateModel(
            name="SmsFragment",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("msisdn", models.TextField(verbose_name="MSISDN")),
                ("reference", models.PositiveIntegerField()),
                ("total", models.PositiveSmallIntegerField()),
                ("number", models.PositiveSmallIntegerField()),
                ("octets", models.BinaryField()),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
            ],
            options={
                "verbose_name": "incomplete SMS",
                "verbose_name_plural": "incomplete SMS",
                "constraints": [
                    models.UniqueConstraint(
                        fields=("msisdn", "reference", "total", "number"), name="fragment_once"
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Parcel",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.TextField(unique=True)),
                (
                    "gateway",
                    models.TextField(
                        choices=[
                            ("l3g", "legacy 3GPP gateway"),
                            ("n3g", "non-3GPP gateway"),
                            ("bg", "broadcast gateway"),
                        ]
                    ),
                ),
                ("upward", models.BooleanField(default=False, verbose_name="from the device")),
                ("ue_id", models.TextField(blank=True, db_index=True, verbose_name="ueId")),
                ("msg_id", models.TextField(db_index=True, verbose_name="msgId")),
                ("document", models.JSONField()),
                (
                    "stage",
                    models.TextField(
                        choices=[
                            ("waiting", "Waiting"),
                            ("sent", "Sent"),
                            ("done", "Done"),
                            ("failed", "Failed"),
                        ],
                        default="waiting",
                    ),
                ),
                ("problem", models.TextField(blank=True)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("retry_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("expires_at", models.DateTimeField(db_index=True)),
                (
                    "delivery",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="gateways.broadcastdelivery",
                    ),
                ),
            ],
            options={
                "verbose_name": "gateway message",
            },
        ),
        migrations.CreateModel(
            name="SmsPart",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("number", models.PositiveSmallIntegerField()),
                ("smsc_id", models.TextField(db_index=True, verbose_name="SMS centre's id")),
                ("delivered", models.BooleanField(default=False)),
                (
                    "parcel",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="parts",
                        to="gateways.parcel",
                    ),
                ),
            ],
            options={
                "verbose_name": "sent SMS",
                "verbose_name_plural": "sent SMS",
                "constraints": [models.UniqueConstraint(fields=("parcel", "number"), name="part_once")],
            },
        ),
        migrations.AddIndex(
            model_name="parcel",
            index=models.Index(
                condition=models.Q(("stage", "waiting"), ("upward", False)),
                fields=["gateway", "id"],
                name="parcel_queue",
            ),
        ),
        migrations.AddIndex(
            model_name="parcel",
            index=models.Index(
                condition=models.Q(("stage__in", ["waiting", "sent"])),
                fields=["expires_at"],
                name="parcel_open",
            ),
        ),
    ]

import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("clients", "0001_initial"),
        ("devices", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="MessageDelivery",
            fields=[],
            options={
                "verbose_name": "held message",
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("devices.delivery",),
        ),
        migrations.CreateModel(
            name="SegmentSet",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.TextField(unique=True)),
                ("origin_type", models.TextField()),
                ("origin", models.TextField(db_index=True, verbose_name="from")),
                ("destination_type", models.TextField()),
                ("destination", models.TextField(verbose_name="to")),
                ("msg_id", models.TextField(db_index=True, verbose_name="msgId")),
                ("status", models.TextField(blank=True, help_text="In our acknowledgement.")),
                ("cause", models.TextField(blank=True, verbose_name="failureCause")),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("ends_at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
                (
                    "gateway",
                    models.TextField(
                        blank=True, help_text="Which of our gateways joins it. Empty: the server."
                    ),
                ),
                ("seg_id", models.TextField(verbose_name="segId")),
                ("is_open", models.BooleanField(default=True, verbose_name="open")),
                ("total", models.PositiveIntegerField(null=True)),
                ("count", models.PositiveIntegerField(default=0)),
                ("highest", models.PositiveIntegerField(default=0)),
                ("size", models.PositiveIntegerField(default=0)),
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
            ],
        ),
        migrations.CreateModel(
            name="Segment",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("number", models.PositiveIntegerField(verbose_name="segNumb")),
                ("document", models.TextField(blank=True)),
                ("status", models.TextField(blank=True)),
                ("cause", models.TextField(blank=True, verbose_name="failureCause")),
                (
                    "segment_set",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="segments",
                        to="delivery.segmentset",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Message",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.TextField(unique=True)),
                ("origin_type", models.TextField()),
                ("origin", models.TextField(db_index=True, verbose_name="from")),
                ("destination_type", models.TextField()),
                ("destination", models.TextField(verbose_name="to")),
                ("msg_id", models.TextField(db_index=True, verbose_name="msgId")),
                ("status", models.TextField(blank=True, help_text="In our acknowledgement.")),
                ("cause", models.TextField(blank=True, verbose_name="failureCause")),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("ends_at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
                (
                    "report",
                    models.TextField(blank=True, help_text="Empty for a message.", verbose_name="delivSt"),
                ),
                ("wants_report", models.BooleanField(default=False)),
                ("from_peer", models.BooleanField(default=False)),
                ("to_relay", models.BooleanField(default=False)),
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
                    "delivery",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="delivery.messagedelivery",
                    ),
                ),
            ],
        ),
        migrations.AddIndex(
            model_name="segmentset",
            index=models.Index(
                condition=models.Q(("is_open", True)), fields=["client", "origin"], name="open_sets"
            ),
        ),
        migrations.AddConstraint(
            model_name="segment",
            constraint=models.UniqueConstraint(fields=("segment_set", "number"), name="segment_once"),
        ),
        migrations.AddIndex(
            model_name="message",
            index=models.Index(
                condition=models.Q(("to_relay", True)), fields=["id"], name="message_to_relay"
            ),
        ),
        migrations.AddIndex(
            model_name="message",
            index=models.Index(
                condition=models.Q(("delivery", None)), fields=["destination"], name="message_refused"
            ),
        ),
    ]

import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import apps.core.outbox.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("clients", "0001_initial"),
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Notification",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "delivery_id",
                    models.BigIntegerField(
                        help_text="The held delivery that it hands to its subject.", null=True
                    ),
                ),
                ("routed", models.BooleanField(default=False)),
                (
                    "final",
                    models.BooleanField(
                        default=False, help_text="An outcome, sent even if its resource has ended."
                    ),
                ),
                ("kind", models.TextField()),
                (
                    "subject",
                    models.TextField(blank=True, help_text="The vehicle or delivery that it is about."),
                ),
                ("ordering_key", models.BigIntegerField()),
                (
                    "priority",
                    models.PositiveSmallIntegerField(
                        choices=[(10, "High"), (15, "Medium"), (20, "Normal"), (30, "Low"), (40, "File")],
                        default=20,
                    ),
                ),
                ("nonce", models.TextField()),
                ("sequence", models.PositiveSmallIntegerField(null=True)),
                ("url", models.TextField(verbose_name="URI")),
                ("related", models.TextField(blank=True, help_text="Sent in the Link header.")),
                ("body", models.TextField()),
                (
                    "state",
                    models.TextField(
                        choices=[
                            ("pending", "Pending"),
                            ("sent", "Sent"),
                            ("failed", "Failed"),
                            ("expired", "Expired"),
                            ("cancelled", "Cancelled"),
                        ],
                        default="pending",
                    ),
                ),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("expires_at", models.DateTimeField()),
                ("retry_at", models.DateTimeField(null=True)),
                ("ended_at", models.DateTimeField(null=True)),
                ("attempts", models.PositiveIntegerField(default=0)),
                (
                    "result",
                    models.TextField(blank=True, help_text="Of the last attempt, or why it was cancelled."),
                ),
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
                    "resource",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="sbi.resource",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Attempt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("at", models.DateTimeField(db_index=True)),
                ("status", models.PositiveSmallIntegerField(null=True, verbose_name="HTTP status")),
                ("result", models.TextField()),
                (
                    "notification",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        to="outbox.notification",
                    ),
                ),
            ],
            options={
                "verbose_name": "failed attempt",
            },
        ),
        migrations.CreateModel(
            name="Receiver",
            fields=[
                ("id", models.BigIntegerField(primary_key=True, serialize=False)),
                ("url", models.TextField(verbose_name="URI")),
                (
                    "socket",
                    models.BooleanField(
                        default=False, help_text="Served by the link process that has its WebSocket."
                    ),
                ),
                ("sequence", models.PositiveSmallIntegerField(default=0)),
                (
                    "due_at",
                    models.DateTimeField(
                        help_text="When a worker next looks at it. Empty: nothing waits.", null=True
                    ),
                ),
                ("used_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("leased_by", models.TextField(blank=True)),
                ("leased_until", models.DateTimeField(null=True)),
                ("failures", models.PositiveIntegerField(default=0, help_text="Since its last answer.")),
                ("failing_since", models.DateTimeField(null=True)),
                ("paused_until", models.DateTimeField(null=True)),
                ("last_error", models.TextField(blank=True)),
                (
                    "client",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="clients.client",
                    ),
                ),
            ],
        ),
        migrations.AddField(
            model_name="notification",
            name="receiver",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                on_delete=django.db.models.deletion.DO_NOTHING,
                to="outbox.receiver",
            ),
        ),
        migrations.CreateModel(
            name="Remote",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=255, unique=True)),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("vae-peer", "peer VAE server"),
                            ("nrm", "SEAL network resource management server"),
                            ("bmsc", "BM-SC"),
                            ("msg-peer", "peer MSGin5G server"),
                            ("l3g", "legacy 3GPP gateway"),
                            ("n3g", "non-3GPP gateway"),
                            ("bg", "broadcast gateway"),
                            ("msg-server", "MSGin5G server of our gateways"),
                            ("capif", "CAPIF core function"),
                            ("nef", "NEF"),
                        ],
                        max_length=32,
                    ),
                ),
                (
                    "api_root",
                    models.CharField(
                        max_length=1024,
                        validators=[apps.core.outbox.models.validate_root],
                        verbose_name="API root",
                    ),
                ),
                (
                    "token_url",
                    models.CharField(
                        blank=True,
                        help_text="Empty means /oauth2/token under the API root.",
                        max_length=1024,
                        validators=[apps.core.outbox.models.validate_root],
                        verbose_name="token URL",
                    ),
                ),
                (
                    "client_id",
                    models.CharField(
                        blank=True,
                        help_text="Empty means no OAuth2.",
                        max_length=255,
                        verbose_name="client_id",
                    ),
                ),
                (
                    "client_secret",
                    models.CharField(blank=True, max_length=1024, verbose_name="client_secret"),
                ),
                ("scope", models.CharField(blank=True, max_length=1024)),
                (
                    "certificate",
                    models.CharField(
                        blank=True,
                        help_text="For mutual TLS: the path of a PEM file with our certificate and key, on every machine.",
                        max_length=1024,
                        validators=[apps.core.outbox.models.validate_certificate],
                    ),
                ),
                ("serves", models.JSONField(blank=True, default=list)),
                ("enabled", models.BooleanField(default=True)),
                ("updated_at", models.DateTimeField(auto_now=True)),
                ("called_at", models.DateTimeField(editable=False, null=True)),
                ("last_error", models.TextField(blank=True, editable=False)),
                (
                    "caller",
                    models.ForeignKey(
                        blank=True,
                        help_text="The client that it calls us with. A gateway or MSGin5G peer then speaks only for its own.",
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="clients.client",
                    ),
                ),
            ],
            options={
                "verbose_name": "remote system",
            },
        ),
        migrations.AddIndex(
            model_name="receiver",
            index=models.Index(
                condition=models.Q(("due_at__isnull", False)),
                fields=["socket", "due_at"],
                name="receiver_due",
            ),
        ),
        migrations.AddIndex(
            model_name="notification",
            index=models.Index(fields=["subject", "delivery_id"], name="notification_for"),
        ),
        migrations.AddIndex(
            model_name="notification",
            index=models.Index(
                condition=models.Q(("delivery_id__isnull", False)),
                fields=["delivery_id"],
                name="notification_of",
            ),
        ),
        migrations.AddIndex(
            model_name="notification",
            index=models.Index(
                condition=models.Q(("ended_at", None)),
                fields=["receiver", "priority", "id"],
                name="notification_queue",
            ),
        ),
        migrations.AddIndex(
            model_name="notification",
            index=models.Index(
                condition=models.Q(("ended_at", None)), fields=["expires_at"], name="notification_expiry"
            ),
        ),
        migrations.AddIndex(
            model_name="notification",
            index=models.Index(
                condition=models.Q(("retry_at__isnull", False)),
                fields=["receiver", "retry_at"],
                name="notification_retry",
            ),
        ),
        migrations.AddIndex(
            model_name="notification",
            index=models.Index(
                condition=models.Q(("ended_at__isnull", False)),
                fields=["state", "ended_at"],
                name="notification_ended",
            ),
        ),
    ]

import uuid

import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("clients", "0001_initial"),
        ("outbox", "0001_initial"),
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Delivery",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("data", models.JSONField(default=dict)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("expires_at", models.DateTimeField(blank=True, null=True)),
                ("ended_at", models.DateTimeField(blank=True, null=True)),
                (
                    "end_reason",
                    models.TextField(
                        blank=True,
                        choices=[("deleted", "Deleted"), ("revoked", "Revoked"), ("expired", "Expired")],
                    ),
                ),
                ("uid", models.UUIDField(default=uuid.uuid4, unique=True, verbose_name="id")),
                ("kind", models.TextField()),
                ("address", models.TextField(db_index=True)),
                ("sender", models.TextField(blank=True, help_text="This device gets no copy.")),
                (
                    "transient",
                    models.BooleanField(
                        default=False, help_text="Only for devices that were connected when it came."
                    ),
                ),
                (
                    "deadline",
                    models.DateTimeField(help_text="It is late if it leaves after this.", null=True),
                ),
                ("left_at", models.DateTimeField(null=True)),
                (
                    "geo_id",
                    models.TextField(
                        blank=True, help_text="Only devices in this area get it.", verbose_name="geoId"
                    ),
                ),
                (
                    "service_id",
                    models.TextField(
                        blank=True,
                        help_text="Only devices registered for it get it.",
                        verbose_name="serviceId",
                    ),
                ),
                (
                    "priority",
                    models.PositiveSmallIntegerField(
                        choices=[(10, "High"), (15, "Medium"), (20, "Normal"), (30, "Low"), (40, "File")],
                        default=20,
                    ),
                ),
                ("frame", models.TextField()),
                (
                    "final",
                    models.BooleanField(
                        default=False, help_text="A last word, sent although its resource has ended."
                    ),
                ),
                ("held", models.BooleanField(default=True)),
                ("hold_until", models.DateTimeField()),
                ("result", models.TextField(blank=True, choices=[("SUCCESS", "Success"), ("FAIL", "Fail")])),
                ("reason", models.TextField(blank=True)),
                ("settled_at", models.DateTimeField(null=True)),
                (
                    "client",
                    models.ForeignKey(
                        db_constraint=False,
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
            options={
                "verbose_name_plural": "deliveries",
            },
        ),
        migrations.CreateModel(
            name="Device",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("ue_id", models.TextField(unique=True, verbose_name="ueId")),
                ("service_ids", models.JSONField(default=list, verbose_name="services")),
                ("geo_ids", models.JSONField(default=list, verbose_name="subscribed areas")),
                ("max_segment_size", models.PositiveIntegerField(blank=True, null=True)),
                ("lat", models.FloatField(null=True)),
                ("lon", models.FloatField(null=True)),
                ("speed", models.FloatField(null=True)),
                ("heading", models.FloatField(null=True)),
                ("position_at", models.DateTimeField(null=True)),
                (
                    "connection",
                    models.TextField(blank=True, help_text="Tells its current connection from an older one."),
                ),
                (
                    "link",
                    models.TextField(blank=True, help_text="The link process that holds the connection."),
                ),
                ("seen_at", models.DateTimeField(help_text="When it last connected or left.", null=True)),
                (
                    "route",
                    models.TextField(
                        blank=True, help_text="How it is reached over HTTP. Empty: on the device link."
                    ),
                ),
                ("route_uri", models.TextField(blank=True, verbose_name="reception URI")),
                ("token_checksum", models.TextField(blank=True)),
                ("over_mqtt", models.BooleanField(default=False, verbose_name="over MQTT")),
                (
                    "msisdn",
                    models.CharField(
                        blank=True,
                        help_text="For SMS and device triggers.",
                        max_length=15,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[1-9][0-9]{4,14}\\Z",
                                "Enter 5 to 15 digits, starting with the country code.",
                            )
                        ],
                        verbose_name="MSISDN",
                    ),
                ),
                (
                    "external_id",
                    models.CharField(
                        blank=True,
                        help_text="Its name at the NEF, if not the MSISDN.",
                        max_length=255,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^@\\s\\0]+@[^@\\s\\0]+\\Z", "Enter a name, @ and a domain."
                            )
                        ],
                        verbose_name="externalId",
                    ),
                ),
                (
                    "trigger_port",
                    models.PositiveIntegerField(
                        blank=True,
                        help_text="The application port that device triggers go to. Empty: it is not triggered.",
                        null=True,
                        validators=[django.core.validators.MaxValueValidator(65535)],
                    ),
                ),
                (
                    "client",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="clients.client",
                    ),
                ),
                (
                    "gateway",
                    models.ForeignKey(
                        blank=True,
                        limit_choices_to={"kind__in": ("l3g", "n3g")},
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="outbox.remote",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Follower",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("address", models.TextField()),
                ("ue_id", models.TextField(db_index=True, verbose_name="ueId")),
                ("since", models.DateTimeField(default=django.utils.timezone.now)),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("address", "ue_id"), name="follower_once")],
            },
        ),
        migrations.CreateModel(
            name="Group",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("group_id", models.TextField(unique=True, verbose_name="groupId")),
                ("layer2_id", models.PositiveIntegerField(editable=False, null=True, unique=True)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now, editable=False)),
                (
                    "client",
                    models.ForeignKey(
                        blank=True,
                        help_text="The only client that may address it. Empty means any.",
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="clients.client",
                    ),
                ),
                (
                    "resource",
                    models.OneToOneField(
                        editable=False,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="sbi.resource",
                        verbose_name="configuration",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Member",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("ue_id", models.TextField(db_index=True, verbose_name="ueId")),
                (
                    "group",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="members",
                        to="devices.group",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Precedence",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("address", models.TextField()),
                ("service_id", models.TextField(verbose_name="serviceId")),
                (
                    "priority",
                    models.PositiveSmallIntegerField(
                        choices=[(10, "High"), (15, "Medium"), (20, "Normal"), (30, "Low"), (40, "File")]
                    ),
                ),
                ("until", models.DateTimeField()),
                (
                    "client",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        help_text="The only client whose messages it applies to. Empty means all.",
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="clients.client",
                    ),
                ),
                (
                    "resource",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="+", to="sbi.resource"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Receipt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("ue_id", models.TextField(db_index=True, verbose_name="ueId")),
                ("refusal", models.TextField(blank=True, help_text="Empty if it acknowledged.")),
                (
                    "took",
                    models.FloatField(
                        help_text="Seconds from the frame to its answer, on the device link.", null=True
                    ),
                ),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
                (
                    "delivery",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        to="devices.delivery",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Unanswered",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("ue_id", models.TextField(db_index=True, verbose_name="ueId")),
                ("sent_at", models.DateTimeField(db_index=True)),
                (
                    "delivery",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        to="devices.delivery",
                    ),
                ),
            ],
            options={
                "verbose_name": "unanswered frame",
            },
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(
                condition=models.Q(("deadline__isnull", False)), fields=["deadline"], name="delivery_deadline"
            ),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(
                condition=models.Q(("held", True)),
                fields=["address", "priority", "id"],
                name="delivery_inbox",
            ),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(
                condition=models.Q(("result", "FAIL")), fields=["settled_at"], name="delivery_failed"
            ),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(
                condition=models.Q(("held", True)), fields=["hold_until"], name="delivery_hold"
            ),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(
                condition=models.Q(("ended_at__isnull", False)), fields=["ended_at"], name="delivery_ended"
            ),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(
                condition=models.Q(("expires_at__isnull", False)),
                fields=["expires_at"],
                name="delivery_expiry",
            ),
        ),
        migrations.AddIndex(
            model_name="device",
            index=models.Index(
                condition=models.Q(("route", ""), _negated=True),
                fields=["token_checksum"],
                name="device_routed",
            ),
        ),
        migrations.AddIndex(
            model_name="device",
            index=models.Index(fields=["link"], name="device_link"),
        ),
        migrations.AddConstraint(
            model_name="device",
            constraint=models.UniqueConstraint(
                condition=models.Q(("msisdn", ""), _negated=True),
                fields=("msisdn",),
                name="device_msisdn",
                violation_error_message="Another device has this MSISDN.",
            ),
        ),
        migrations.AddConstraint(
            model_name="member",
            constraint=models.UniqueConstraint(fields=("group", "ue_id"), name="member_once"),
        ),
        migrations.AddIndex(
            model_name="precedence",
            index=models.Index(fields=["address", "service_id"], name="precedence_address"),
        ),
        migrations.AddConstraint(
            model_name="receipt",
            constraint=models.UniqueConstraint(fields=("delivery", "ue_id"), name="receipt_once"),
        ),
        migrations.AddConstraint(
            model_name="unanswered",
            constraint=models.UniqueConstraint(fields=("delivery", "ue_id"), name="unanswered_once"),
        ),
    ]

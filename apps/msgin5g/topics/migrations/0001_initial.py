import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import apps.core.runtime.errands


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("outbox", "0001_initial"),
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Topic",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField(unique=True, verbose_name="msgTopic")),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="TopicListSubscription",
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
                ("subscriber", models.TextField(db_index=True)),
            ],
            options={
                "abstract": False,
            },
            bases=("sbi.resource",),
        ),
        migrations.CreateModel(
            name="Peering",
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
                ("location", models.TextField(blank=True, verbose_name="subscription")),
                ("renew_at", models.DateTimeField(null=True)),
                ("failures", models.PositiveIntegerField(default=0)),
                ("problem", models.TextField(blank=True)),
                (
                    "peer",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE, related_name="+", to="outbox.remote"
                    ),
                ),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="PeerTopic",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField(db_index=True, verbose_name="msgTopic")),
                (
                    "listed_at",
                    models.DateTimeField(help_text="Empty if it is not in the peer's list.", null=True),
                ),
                ("renew_at", models.DateTimeField(help_text="Empty if we are not subscribed.", null=True)),
                (
                    "peering",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="topics",
                        to="topics.peering",
                    ),
                ),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("peering", "name"), name="peer_topic_once")],
            },
        ),
        migrations.CreateModel(
            name="TopicSubscription",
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
                ("topic", models.TextField(verbose_name="msgTopic")),
                ("subscriber_type", models.TextField(verbose_name="addrType")),
                ("subscriber", models.TextField(db_index=True)),
                (
                    "peer",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="outbox.remote",
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["topic", "subscriber_type"], name="topic_subscribers")],
            },
            bases=("sbi.resource",),
        ),
    ]

import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("outbox", "0004_share_receivers_among_workers"),
        ("sbi", "0003_index_live_kinds"),
    ]

    operations = [
        migrations.AddField(
            model_name="receiver",
            name="fault_since",
            field=models.DateTimeField(null=True, verbose_name="no success since"),
        ),
        migrations.AddField(
            model_name="receiver",
            name="last_failed_id",
            field=models.BigIntegerField(null=True),
        ),
        migrations.AddField(
            model_name="receiver",
            name="last_fault_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.CreateModel(
            name="Redirect",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("old_receiver_id", models.BigIntegerField()),
                ("new_receiver_id", models.BigIntegerField(db_index=True)),
                ("url", models.TextField(verbose_name="new URI")),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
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
            ],
            options={
                "verbose_name": "changed URI",
                "constraints": [
                    models.UniqueConstraint(fields=("resource", "old_receiver_id"), name="redirect_once")
                ],
            },
        ),
    ]

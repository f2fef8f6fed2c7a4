import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Sample",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
                ("seconds", models.FloatField(default=0)),
                ("downlinks", models.PositiveIntegerField(default=0)),
                (
                    "uplinks",
                    models.PositiveIntegerField(
                        default=0, help_text="One for each subscription that gets it."
                    ),
                ),
                ("messages", models.PositiveIntegerField(default=0, verbose_name="MSGin5G messages")),
                ("failed_attempts", models.PositiveIntegerField(default=0)),
                (
                    "undelivered",
                    models.PositiveIntegerField(default=0, verbose_name="undelivered notifications"),
                ),
                ("failed_deliveries", models.PositiveIntegerField(default=0)),
                ("delivery_p50", models.FloatField(null=True)),
                ("delivery_p95", models.FloatField(null=True)),
                ("notification_p50", models.FloatField(null=True)),
                ("notification_p95", models.FloatField(null=True)),
                ("places", models.JSONField(default=dict)),
            ],
        ),
    ]

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("devices", "0005_keep_positions_fresh"),
        ("message_delivery", "0003_add_withdrawals"),
    ]

    operations = [
        migrations.CreateModel(
            name="SentDenm",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "action",
                    models.TextField(
                        db_index=True, help_text="The station, the sequence number and the service."
                    ),
                ),
                ("delivery_id", models.BigIntegerField()),
                ("client_id", models.IntegerField(help_text="Empty if a vehicle sent it.", null=True)),
                (
                    "sender",
                    models.TextField(
                        blank=True, db_index=True, help_text="The vehicle whose limit it counts against."
                    ),
                ),
                ("reference_time", models.FloatField()),
                ("terminates", models.BooleanField()),
                ("expires_at", models.DateTimeField(db_index=True)),
            ],
            options={
                "verbose_name": "sent DENM",
            },
        ),
        migrations.CreateModel(
            name="RelayedMessage",
            fields=[],
            options={
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("devices.delivery",),
        ),
    ]

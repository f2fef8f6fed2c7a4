import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Invoker",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("invoker_id", models.CharField(max_length=255, unique=True, verbose_name="apiInvokerId")),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now, editable=False)),
            ],
            options={
                "verbose_name": "CAPIF invoker",
            },
        ),
        migrations.CreateModel(
            name="Provider",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("registration_id", models.TextField()),
                ("function_ids", models.JSONField(help_text="By role.")),
                ("api_ids", models.JSONField(default=dict, verbose_name="published APIs")),
                ("token_key", models.TextField(help_text="The public key that the core signs tokens with.")),
                ("folder", models.TextField(help_text="Holds each function's key and certificate.")),
            ],
            options={
                "verbose_name": "CAPIF registration",
            },
        ),
        migrations.CreateModel(
            name="Revocation",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("api_name", models.TextField(blank=True, help_text="Empty means all.", verbose_name="API")),
                ("cause", models.TextField()),
                ("at", models.DateTimeField(default=django.utils.timezone.now)),
            ],
            options={
                "verbose_name": "CAPIF revocation",
            },
        ),
    ]

import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

import apps.core.clients.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("oauth2_provider", "0022_refreshtoken_token_family_index"),
        migrations.swappable_dependency(settings.OAUTH2_PROVIDER_APPLICATION_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Token",
            fields=[],
            options={
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("oauth2_provider.accesstoken",),
        ),
        migrations.CreateModel(
            name="Client",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=255)),
                (
                    "role",
                    models.CharField(
                        choices=[
                            ("app", "application server"),
                            ("device", "vehicle or fleet"),
                            ("gateway", "gateway"),
                            ("peer", "peer server"),
                        ],
                        max_length=16,
                    ),
                ),
                (
                    "ids",
                    models.JSONField(
                        blank=True,
                        default=list,
                        help_text="Globs over appSerId or ueId. None allows any.",
                        verbose_name="identities",
                    ),
                ),
                (
                    "services",
                    models.JSONField(blank=True, default=list, help_text="V2X service ids. None allows any."),
                ),
                ("enabled", models.BooleanField(default=True)),
                (
                    "release16",
                    models.BooleanField(
                        default=False,
                        help_text="Gets no reception reports, which Release 16 does not know.",
                        verbose_name="Release 16",
                    ),
                ),
                (
                    "rate_limit",
                    models.PositiveIntegerField(
                        blank=True,
                        help_text="Requests per second and web process. Empty means VAE_RATE_LIMIT.",
                        null=True,
                        validators=[django.core.validators.MinValueValidator(1)],
                    ),
                ),
                (
                    "signing_secret",
                    models.TextField(default=apps.core.clients.models.new_signing_secret, editable=False),
                ),
                ("earlier_secret_hash", models.TextField(blank=True, editable=False)),
                ("earlier_secret_until", models.DateTimeField(editable=False, null=True)),
                ("earlier_signing_secret", models.TextField(blank=True, editable=False)),
                ("earlier_signing_until", models.DateTimeField(editable=False, null=True)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now, editable=False)),
                (
                    "application",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="vae_client",
                        to=settings.OAUTH2_PROVIDER_APPLICATION_MODEL,
                    ),
                ),
            ],
        ),
    ]

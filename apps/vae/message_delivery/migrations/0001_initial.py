import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("devices", "0001_initial"),
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="DownlinkMessageDelivery",
            fields=[],
            options={
                "verbose_name": "downlink delivery",
                "verbose_name_plural": "downlink deliveries",
                "proxy": True,
                "indexes": [],
                "constraints": [],
            },
            bases=("devices.delivery",),
        ),
        migrations.CreateModel(
            name="Subscription",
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
                ("app_ser_id", models.TextField(verbose_name="appSerId")),
                ("service_id", models.TextField(verbose_name="serviceId")),
                ("geo_id", models.TextField(blank=True, verbose_name="geoId")),
                ("geo_key", models.TextField(blank=True)),
            ],
            options={
                "indexes": [models.Index(fields=["service_id", "geo_key"], name="subscription_route")],
            },
            bases=("sbi.resource",),
        ),
    ]

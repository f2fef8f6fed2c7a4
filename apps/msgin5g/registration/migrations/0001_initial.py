import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("sbi", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="ASRegistration",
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
                ("as_svc_id", models.TextField(db_index=True, verbose_name="asSvcId")),
            ],
            options={
                "verbose_name": "AS registration",
            },
            bases=("sbi.resource",),
        ),
    ]

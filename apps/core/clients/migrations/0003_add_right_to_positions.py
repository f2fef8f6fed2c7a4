from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("clients", "0002_add_limits"),
    ]

    operations = [
        migrations.AddField(
            model_name="client",
            name="positions",
            field=models.BooleanField(
                default=False,
                help_text="Its uplink notifications say where the vehicle was.",
                verbose_name="right to positions",
            ),
        ),
    ]

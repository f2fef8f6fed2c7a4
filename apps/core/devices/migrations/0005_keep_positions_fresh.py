from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("devices", "0004_add_states_and_area_events"),
    ]

    operations = [
        migrations.AddField(
            model_name="device",
            name="position_connection",
            field=models.TextField(blank=True, help_text="It keeps the position fresh while open."),
        ),
        # Their connections to the broker outlast the upgrade.
        migrations.RunSQL(
            "UPDATE devices_device SET position_connection = connection "
            "WHERE over_mqtt AND link <> '' AND lat IS NOT NULL",
            migrations.RunSQL.noop,
        ),
    ]

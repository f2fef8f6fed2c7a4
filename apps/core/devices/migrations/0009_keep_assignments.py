from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("devices", "0008_index_deliveries_to_many")]

    operations = [
        migrations.AddField(
            model_name="owner",
            name="assigned",
            field=models.BooleanField(
                db_default=False,
                default=False,
                help_text="An operator chose its client, so no other takes it, whatever their identities.",
            ),
        ),
    ]

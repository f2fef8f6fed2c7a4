from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("console", "0002_count_relaying_and_overload")]

    operations = [
        migrations.AddField(
            model_name="sample",
            name="unreadable",
            field=models.PositiveIntegerField(
                db_default=0, default=0, help_text="Uplinks whose payload was to be read, and could not be."
            ),
        ),
    ]

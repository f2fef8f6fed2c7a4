from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("outbox", "0005_note_faults")]

    operations = [
        migrations.AddField(
            model_name="remote",
            name="token_form",
            field=models.TextField(blank=True, db_default="", default="", editable=False),
        ),
    ]

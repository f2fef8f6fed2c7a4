from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("delivery", "0003_add_noti_url"),
    ]

    operations = [
        migrations.AddField(
            model_name="message",
            name="report_cause",
            field=models.TextField(
                blank=True, db_default="", default="", help_text="A report's own failureCause."
            ),
        ),
        migrations.AddField(
            model_name="message",
            name="missed",
            field=models.IntegerField(
                db_default=0, default=0, help_text="A group's or topic's, when the hold ended."
            ),
        ),
        migrations.AddField(
            model_name="message",
            name="first_missed",
            field=models.TextField(blank=True, db_default="", default=""),
        ),
    ]

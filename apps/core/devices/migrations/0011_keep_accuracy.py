from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("devices", "0010_keep_causes")]

    operations = [
        migrations.AddField(
            model_name="device",
            name="accuracy",
            field=models.FloatField(help_text="Of its position, in metres.", null=True),
        ),
    ]

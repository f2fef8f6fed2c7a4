from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("runtime", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="IdSeries",
            fields=[
                ("name", models.TextField(primary_key=True, serialize=False, verbose_name="table")),
                (
                    "server_started",
                    models.DateTimeField(help_text="The start of the server that gives them out.", null=True),
                ),
            ],
            options={
                "verbose_name_plural": "id series",
            },
        ),
    ]

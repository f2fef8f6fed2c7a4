import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("capif", "0001_initial"),
        ("clients", "0001_initial"),
        ("outbox", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="invoker",
            name="client",
            field=models.ForeignKey(
                help_text="It has this client's rights, limits and resources.",
                on_delete=django.db.models.deletion.PROTECT,
                related_name="+",
                to="clients.client",
            ),
        ),
        migrations.AddField(
            model_name="provider",
            name="core",
            field=models.OneToOneField(
                on_delete=django.db.models.deletion.PROTECT, related_name="+", to="outbox.remote"
            ),
        ),
        migrations.AddField(
            model_name="revocation",
            name="invoker",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE, related_name="revocations", to="capif.invoker"
            ),
        ),
    ]

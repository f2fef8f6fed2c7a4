from django.db import models


class RetainedTopic(models.Model):
    """It is stored before we publish there, so that whoever serves the fleet later can clear it."""

    topic = models.TextField(unique=True)
    delivery_id = models.BigIntegerField(null=True, db_index=True, help_text="Empty once that has ended.")
    expires_at = models.DateTimeField(db_index=True)
    cleared_at = models.DateTimeField(null=True, db_index=True)

    def __str__(self) -> str:
        return self.topic

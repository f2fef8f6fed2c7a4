from django.db import models


class Message(models.Model):
    ueId = models.CharField(max_length=256)
    payload = models.TextField()
    sent = models.BooleanField(default=False)
    created_at = models.DateTimeField(auto_now_add=True)

    def __str__(self) -> str:
        return self.ueId

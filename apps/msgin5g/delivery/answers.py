"""Our answer to a request, kept so that a repeat gets the same."""

import hashlib
import json
from typing import Any, NamedTuple

from django.db import models
from django.utils import timezone

from apps.msgin5g.registration.party import Party

FAILED, STORED = "DELY_FAILED", "DELY_STORED"


class Ack(NamedTuple):
    """With no status, it is on its way."""

    status: str = ""
    cause: str = ""

    def attributes(self) -> dict[str, str]:
        return {name: value for name, value in zip(("status", "failureCause"), self, strict=True) if value}


REUSED = Ack(FAILED, "The originator has used this msgId for another recipient or payload")


def digest(*parts: object) -> str:
    """One short key for several identifiers, which together could be too long for an index."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def fingerprint(document: dict[str, Any]) -> str:
    """Tells a repeat from another message under the same msgId."""
    return digest(Party.of(document["destAddr"]), document.get("appId"), document.get("payload", ""))


class Answered(models.Model):
    key = models.TextField(unique=True)
    origin_type = models.TextField()
    origin = models.TextField("from", db_index=True)
    destination_type = models.TextField()
    destination = models.TextField("to")
    msg_id = models.TextField("msgId", db_index=True)
    status = models.TextField(blank=True, help_text="In our acknowledgement.")
    cause = models.TextField("failureCause", blank=True)
    created_at = models.DateTimeField(default=timezone.now)
    ends_at = models.DateTimeField(default=timezone.now, db_index=True)  # Retention counts from here.

    objects = models.Manager()

    class Meta:
        abstract = True

    def __str__(self) -> str:
        return self.msg_id

    @property
    def sender(self) -> Party:
        return Party(self.origin_type, self.origin)

    @property
    def recipient(self) -> Party:
        return Party(self.destination_type, self.destination)

    @property
    def ack(self) -> Ack:
        return Ack(self.status, self.cause)

    @staticmethod
    def columns(client_id: int, document: dict[str, Any]) -> dict[str, Any]:
        names = ("client_id", "origin_type", "origin", "destination_type", "destination", "msg_id")
        values = (
            client_id,
            *Party.of(document["oriAddr"]),
            *Party.of(document["destAddr"]),
            document["msgId"],
        )
        return dict(zip(names, values, strict=True))

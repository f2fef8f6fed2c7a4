"""Local service discovery on V1-AE (TS 24.486 clause 6.7)."""

from django.db import transaction

from apps.access.v1ae import serializers
from apps.access.v1ae import services as bearer
from apps.access.v1ae.documents import Part
from apps.access.v1ae.procedures import SUCCESS, Request, failure, registered
from apps.vae.service_continuity import services

ASKED_SERVICES = 16


def local_service(request: Request) -> list[Part]:
    """The request names no service, so the vehicle's registered ones are asked for, in order."""
    data = request.read(serializers.InArea)
    with transaction.atomic():
        service_ids = registered(data["v2x-ue-id"]).service_ids[:ASKED_SERVICES]
    reason = ""
    for question in [services.discover(data["geo-id"], service_id) for service_id in service_ids]:
        if isinstance(verdict := question.result(), str):
            return [SUCCESS, ("local-service-info-content", [("V2X-AS-address", verdict + bearer.PATH)])]
        reason = reason or verdict.detail
    return failure(reason)

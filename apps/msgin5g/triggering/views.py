from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_POST

from apps.core.sbi import codec, responses
from apps.core.sbi.views import JSON, read_body
from apps.msgin5g.triggering import services
from apps.msgin5g.triggering.serializers import (
    DeviceTriggeringDeliveryReportNotification,
    MonitoringNotification,
)


@require_POST
def reachability(request: HttpRequest, secret: str) -> HttpResponse:
    notification = MonitoringNotification.read(codec.read_object(read_body(request, JSON)))
    kinds = [report["monitoringType"] for report in notification.get("monitoringEventReports", ())]
    services.notified(secret, reachable="UE_REACHABILITY" in kinds)
    return responses.no_content()


@require_POST
def trigger(request: HttpRequest, secret: str) -> HttpResponse:
    report = DeviceTriggeringDeliveryReportNotification.read(codec.read_object(read_body(request, JSON)))
    services.notified(secret, result=report["result"])
    return responses.no_content()

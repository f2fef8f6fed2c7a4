from django.urls import path

from apps.msgin5g.delivery.serializers import DeliveryStatusReport
from apps.msgin5g.gateways import serializers, views
from apps.msgin5g.gateways.models import BG, L3G, N3G, root

urlpatterns = [
    path(f"{root(gateway)[1:]}/{operation}", views.view(gateway, data_type))
    for gateway, operation, data_type in (
        (L3G, "deliver-message", serializers.L3gMessageDelivery),
        (L3G, "deliver-report", DeliveryStatusReport),
        (N3G, "deliver-message", serializers.N3gMessageDelivery),
        (N3G, "deliver-report", DeliveryStatusReport),
        (BG, "deliver-message", serializers.BgMessageDelivery),
    )
]

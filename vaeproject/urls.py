from django.contrib import admin
from django.urls import include, path
from django.views.generic import RedirectView
from drf_spectacular.views import SpectacularJSONAPIView, SpectacularSwaggerSplitView

from apps.console import prometheus
from apps.core.clients.oauth import RevokeView, TokenView
from apps.core.sbi import health

handler500 = "apps.console.failures.server_error"

urlpatterns = [
    path("vae-message-delivery/v1/", include("apps.vae.message_delivery.urls")),
    path("vae-dynamic-group/v1/", include("apps.vae.dynamic_group.urls")),
    path("vae-service-continuity/v1/", include("apps.vae.service_continuity.urls")),
    path("", include("apps.vae.app_requirement.urls")),
    path("", include("apps.vae.file_distribution.urls")),
    path("", include("apps.msgin5g.registration.urls")),
    path("", include("apps.msgin5g.topics.urls")),
    path("", include("apps.msgin5g.delivery.urls")),
    path("", include("apps.msgin5g.gateways.urls")),
    path("", include("apps.msgin5g.triggering.urls")),
    path("aef-security/v1/", include("apps.core.capif.urls")),
    path("", include("apps.access.v1ae.urls")),
    path("oauth2/token", TokenView.as_view()),
    path("oauth2/revoke", RevokeView.as_view()),
    path("healthz", health.healthz),
    path("metrics", prometheus.scrape),
    path("readyz", health.readyz),
    path("openapi.json", SpectacularJSONAPIView.as_view(), name="schema"),
    path("docs/", SpectacularSwaggerSplitView.as_view(url_name="schema"), name="docs"),
    path("admin/", include("apps.console.urls")),
    path("admin/", admin.site.urls),
    path("", RedirectView.as_view(pattern_name="admin:index")),
]

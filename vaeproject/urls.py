from django.contrib import admin
from django.urls import include, path
from django.views.generic import RedirectView
from drf_spectacular.views import SpectacularJSONAPIView, SpectacularSwaggerSplitView

from apps.console import prometheus
from apps.core.clients.oauth import RevokeView, TokenView
from apps.core.runtime import declarations
from apps.core.sbi import health
from apps.core.sbi.reference import SameOriginSchemaView

handler500 = "apps.console.failures.server_error"

urlpatterns = [
    *(path(app.urls, include(f"{app.name}.urls")) for app in declarations.configs() if app.urls is not None),
    path("oauth2/token", TokenView.as_view()),
    path("oauth2/revoke", RevokeView.as_view()),
    path("healthz", health.healthz),
    path("metrics", prometheus.scrape),
    path("readyz", health.readyz),
    path("openapi.json", SpectacularJSONAPIView.as_view(), name="schema"),
    path(
        "docs/",
        SpectacularSwaggerSplitView.as_view(url_name="docs-schema", title="API reference"),
        name="docs",
    ),
    path("docs/openapi.json", SameOriginSchemaView.as_view(), name="docs-schema"),
    path("admin/", include("apps.console.urls")),
    path("admin/", admin.site.urls),
    path("", RedirectView.as_view(pattern_name="admin:index")),
]

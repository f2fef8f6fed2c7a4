"""The OpenAPI document as /docs/ reads it."""

from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from drf_spectacular.utils import extend_schema
from drf_spectacular.views import SpectacularJSONAPIView

from apps.core.sbi.openapi import BearerScheme


class SameOriginSchemaView(SpectacularJSONAPIView):
    """Serves the document with relative URLs, so that /docs/ works under any name of this server.

    A browser lets the page call only the origin that it came from, and `localhost` is not `127.0.0.1`.
    """

    @extend_schema(exclude=True)
    def get(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        response = super().get(request, *args, **kwargs)
        prefix = urlsplit(settings.VAE_API_ROOT).path
        response.data["servers"] = [{"url": prefix or "/"}]
        flows = response.data["components"]["securitySchemes"][BearerScheme.name]["flows"]
        flows["clientCredentials"]["tokenUrl"] = f"{prefix}/oauth2/token"
        return response

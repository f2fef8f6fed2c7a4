"""What guards the pages for browsers."""

from collections.abc import Callable
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.contrib import admin
from django.contrib.auth.decorators import permission_required
from django.http import HttpRequest, HttpResponse, HttpResponseBase

from apps.core.geo.geojson import MAX_FILE_SIZE


def needs(permissions: tuple[str, ...]) -> Callable[[Any], Any]:
    """For a view: a login, these permissions, and with a POST the CSRF token."""
    return lambda view: admin.site.admin_view(permission_required(permissions, raise_exception=True)(view))


def _policy() -> str:
    tiles = urlsplit(settings.VAE_MAP_TILES)
    tile_origin = f" {tiles.scheme}://{tiles.netloc.replace('{s}', '*')}" if tiles.netloc else ""
    api = urlsplit(settings.VAE_API_ROOT)
    return "; ".join(
        [
            "default-src 'self'",
            "script-src 'self' 'unsafe-eval'",  # The admin theme's Alpine.js compiles its attributes.
            "style-src 'self' 'unsafe-inline'",
            f"img-src 'self' data:{tile_origin}",
            f"connect-src 'self' {api.scheme}://{api.netloc}",  # /docs/ calls the API at its public root.
            "object-src 'none'",
            "base-uri 'none'",
            "form-action 'self'",
            "frame-ancestors 'none'",
        ]
    )


class GuardMiddleware:
    """Adds the content security policy, and refuses a large body before Django spools it to disk."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response
        self.policy = _policy()

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        uploads = request.path.endswith("/upload/") and request.user.is_staff
        limit = MAX_FILE_SIZE if uploads else settings.VAE_MAX_BODY
        if int(request.META.get("CONTENT_LENGTH") or 0) > limit:
            return HttpResponse(f"This is larger than the limit of {limit} bytes.", "text/plain", 413)
        response = self.get_response(request)
        response["Content-Security-Policy"] = self.policy
        return response


def client_address(request: HttpRequest) -> str | None:
    """For throttling logins. Only the last X-Forwarded-For is our own proxy's word."""
    forwarded = request.headers.get("X-Forwarded-For", "") if settings.VAE_TLS_PROXY else ""
    try:
        return str(ip_address(forwarded.rpartition(",")[2].strip() or request.META.get("REMOTE_ADDR", "")))
    except ValueError:
        return None

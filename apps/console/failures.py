"""What a browser gets when a page fails."""

import sys

from django.http import HttpRequest, HttpResponse
from django.views import defaults

from apps.core.runtime.database.dbthread import OUTAGE


def server_error(request: HttpRequest) -> HttpResponse:
    """Django calls it while it handles the exception."""
    if isinstance(sys.exception(), OUTAGE):
        text = "The database is unavailable or read-only. Try again."
        return HttpResponse(text, "text/plain", 503, headers={"Retry-After": "2"})
    return defaults.server_error(request)

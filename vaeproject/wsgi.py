"""The WSGI entry point."""

import io
import os
from collections.abc import Iterable
from importlib import import_module
from typing import Any
from wsgiref.types import StartResponse

from django.conf import settings
from django.core.wsgi import get_wsgi_application

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "vaeproject.settings")

django_application: Any = get_wsgi_application()
import_module(settings.ROOT_URLCONF)  # Now, so that the first request does not wait for it.


def application(environ: dict[str, Any], start_response: StartResponse) -> Iterable[bytes]:
    if not environ.get("CONTENT_LENGTH") and environ["REQUEST_METHOD"] in ("POST", "PUT", "PATCH"):
        # Django reads a body without a length (chunked, or HTTP/2) as empty. One byte past the limit
        # is enough for it to refuse the request.
        body = environ["wsgi.input"].read(settings.VAE_MAX_BODY + 1)
        environ["wsgi.input"] = io.BytesIO(body)
        environ["CONTENT_LENGTH"] = str(len(body))
    large = environ["SERVER_PROTOCOL"].startswith("HTTP/1") and len(environ.get("CONTENT_LENGTH") or "") > 4

    def start_last_response(status: str, headers: list[tuple[str, str]]) -> Any:
        """Granian drops a connection whose body was left unread, so the client must not use it again."""
        return start_response(status, [*headers, ("Connection", "close")] if status >= "400" else headers)

    response = django_application(environ, start_last_response if large else start_response)
    if response.streaming:
        return response
    try:
        # Granian sends a list in one piece, and any other iterable chunk by chunk across threads.
        return [b"" if environ["REQUEST_METHOD"] == "HEAD" else response.content]
    finally:
        response.close()

"""POSTs that are served in groups, with one commit for all that are waiting.

A view stays the definition of its operation. The function that an app declares in `grouped` takes only the
requests that it can answer exactly as the view would, and leaves every other one to it, untouched.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from django.http import HttpResponse


class Call(NamedTuple):
    arguments: tuple[str, ...]  # The groups of the path's pattern.
    meta: Mapping[str, Any]  # As in `request.META`. It has no query.
    body: bytes

    def has_type(self, media_type: str) -> bool:
        given = self.meta.get("CONTENT_TYPE", "").lower().replace(" ", "")
        is_plain = "HTTP_CONTENT_ENCODING" not in self.meta
        return is_plain and given in (media_type, f"{media_type};charset=utf-8")


# Gives a response or None for each. If it raises, it must have stored nothing, or met an outage.
Serve = Callable[[Sequence[Call]], list[HttpResponse | None]]

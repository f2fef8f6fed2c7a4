"""Links and values on a page."""

import json
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from django.contrib.admin.utils import quote
from django.db import models
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html

from apps.core.runtime.text.masking import without_password


def list_url(model: type[models.Model], **filters: object) -> str:
    url = reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist")
    return f"{url}?{urlencode(filters)}" if filters else url


def page_url(model: type[models.Model], pk: object) -> str:
    return f"{list_url(model)}{quote(str(pk))}/change/"


def list_link(model: type[models.Model], text: str, **filters: object) -> str:
    return format_html('<a class="text-link" href="{}">{}</a>', list_url(model, **filters), text)


def trace_link(term: object, text: str = "Show the timeline") -> str:
    return format_html(
        '<a class="text-link" href="{}?{}">{}</a>', reverse("trace"), urlencode({"q": term}), text
    )


def age(since: datetime) -> str:
    seconds = max((timezone.now() - since).total_seconds(), 0)
    unit, size = next(
        each for each in (("d", 86400), ("h", 3600), ("min", 60), ("s", 0)) if seconds >= 2 * each[1]
    )
    return f"{seconds / (size or 1):.0f} {unit}"


def as_text(text: str) -> str:
    return format_html('<pre class="vae-json">{}</pre>', text)


def as_json(value: Any) -> str:
    return as_text(without_password(json.dumps(value, indent=2, ensure_ascii=False)))

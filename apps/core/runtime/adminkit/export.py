"""A list page's columns as CSV, for all the rows that its filters select."""

import csv
import html
import io
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from django.contrib.admin import ModelAdmin
from django.contrib.admin.utils import label_for_field, lookup_field
from django.db.models import QuerySet
from django.http import StreamingHttpResponse
from django.utils.html import strip_tags
from django.utils.safestring import SafeString

from apps.core.runtime.text.cells import as_cell

BATCH = 1000


def as_csv(page: ModelAdmin, rows: QuerySet[Any], columns: Sequence[Any]) -> StreamingHttpResponse:
    name = str(page.opts.verbose_name_plural).replace(" ", "-")
    return StreamingHttpResponse(
        _pieces(page, rows.order_by("-pk"), columns),
        content_type="text/csv; charset=utf-8",
        headers={"Content-Disposition": f'attachment; filename="{name}.csv"'},
    )


def _pieces(page: Any, rows: QuerySet[Any], columns: Sequence[Any]) -> Iterator[str]:
    """One short query for each piece, so that a slow download holds no cursor open."""
    header = [label_for_field(column, page.model, page) for column in columns]
    yield "\ufeff" + _lines([header])  # Excel needs the mark to read UTF-8.
    batch = list(rows[:BATCH])
    while batch:
        own = page.export_values(batch)
        yield _lines(
            [
                [
                    _cell(own[column][index] if column in own else lookup_field(column, row, page)[2])
                    for column in columns
                ]
                for index, row in enumerate(batch)
            ]
        )
        batch = list(rows.filter(pk__lt=batch[-1].pk)[:BATCH])


def _lines(rows: list[list[Any]]) -> str:
    text = io.StringIO()
    # With every cell in quotes, a spreadsheet that splits at semicolons finds no formula inside one.
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds")
    return as_cell(html.unescape(strip_tags(value)).strip() if isinstance(value, SafeString) else str(value))

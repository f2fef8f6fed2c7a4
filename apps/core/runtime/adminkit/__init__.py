"""What all admin pages share."""

from apps.core.runtime.adminkit.display import as_json, as_text, list_link, list_url, page_url, trace_link
from apps.core.runtime.adminkit.forms import FilesField, LinesField, ReasonForm, UploadForm
from apps.core.runtime.adminkit.lists import choice_filter, count_of, counted
from apps.core.runtime.adminkit.pages import Page, ReadOnlyInline, ReadOnlyPage
from apps.core.runtime.text.masking import without_password

__all__ = [
    "FilesField",
    "LinesField",
    "Page",
    "ReadOnlyInline",
    "ReadOnlyPage",
    "ReasonForm",
    "UploadForm",
    "as_json",
    "as_text",
    "choice_filter",
    "count_of",
    "counted",
    "list_link",
    "list_url",
    "page_url",
    "trace_link",
    "without_password",
]

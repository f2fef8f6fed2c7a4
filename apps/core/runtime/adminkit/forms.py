import json
import re
from contextlib import suppress
from typing import Any

from django import forms
from unfold.widgets import UnfoldAdminFileFieldWidget, UnfoldAdminTextareaWidget, UnfoldAdminTextInputWidget

_SEPARATOR = re.compile(r"[,;](?:\s+|$)|\t")
_IN_DOUBT = re.compile(r',|;(?![\w-]+=)|^"|^\d+( +\d+)+$')  # A URI's parameter is no second value.
_COORDINATES = re.compile(r"[A-Za-z]+:[-+\d.*]+(,[-+\d.*]+)+(;[\w-]+=[^,;]*)*")  # geo:48,11;u=5


class ReasonForm(forms.Form):
    reason = forms.CharField(
        label="Reason, for the audit log", required=False, max_length=500, widget=UnfoldAdminTextInputWidget
    )


class FilesWidget(UnfoldAdminFileFieldWidget):
    allow_multiple_selected = True


class FilesField(forms.FileField):
    """A list of files, such as the parts of a shapefile."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_empty_file=True, widget=FilesWidget, **options)

    def clean(self, data: Any, initial: Any = None) -> list[Any]:
        return [forms.FileField.clean(self, each, initial) for each in data or [None]]


class UploadForm(forms.Form):
    page_template = "admin/form.html"

    file = forms.FileField(allow_empty_file=True, widget=UnfoldAdminFileFieldWidget)

    def read(self) -> None:
        """Slow work that comes before `load`, outside its transaction. It may raise `ValidationError`."""

    def preview(self) -> dict[str, Any]:
        """What the page shows of a file that is not loaded yet."""
        return {}

    def load(self) -> str:
        """Stores all of the file and returns a summary, or stores nothing and raises `ValidationError`."""
        raise NotImplementedError


def _values_in(line: str) -> list[str]:
    """Reads one line of a list. It raises `ValidationError` where one value and several both make sense."""
    if line.startswith('"'):
        with suppress(ValueError):
            value = json.loads(line)
            value.encode()  # An escape can spell half a character, or NUL, which no database stores.
            if "\0" not in value:
                return [value]
    values = [value.strip() for value in _SEPARATOR.split(line)]
    for value in values:
        if _IN_DOUBT.search(value) and not _COORDINATES.fullmatch(value):
            raise forms.ValidationError(
                f"Is {line} one value or several? Put each on a line of its own, "
                f"or write a single one as {json.dumps(line, ensure_ascii=False)}."
            )
    return values


def _as_line(value: str) -> str:
    """Spells a value so that it reads back, in quotes if need be."""
    with suppress(forms.ValidationError):
        if value.isprintable() and _values_in(value) == [value]:
            return value
    return json.dumps(value, ensure_ascii=not value.isprintable())


class LinesField(forms.CharField):
    """A list of identifiers, on lines of their own or with a comma and a space between them.

    A line in double quotes is one value, whatever it contains.
    """

    widget = UnfoldAdminTextareaWidget(attrs={"rows": 4})

    def prepare_value(self, value: Any) -> Any:
        return "\n".join(map(_as_line, value)) if isinstance(value, list) else value

    def clean(self, value: Any) -> list[str]:
        values = (each for line in super().clean(value).splitlines() for each in _values_in(line.strip()))
        return list(dict.fromkeys(filter(None, values)))

    def has_changed(self, initial: Any, data: Any) -> bool:
        try:
            return (initial or []) != self.clean(data)
        except forms.ValidationError:
            return True

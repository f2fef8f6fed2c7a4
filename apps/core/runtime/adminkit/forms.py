from typing import Any

from django import forms
from unfold.widgets import UnfoldAdminFileFieldWidget, UnfoldAdminTextareaWidget, UnfoldAdminTextInputWidget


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


class LinesField(forms.CharField):
    """A list of identifiers, one on each line."""

    widget = UnfoldAdminTextareaWidget(attrs={"rows": 4})

    def prepare_value(self, value: Any) -> Any:
        return "\n".join(value) if isinstance(value, list) else value

    def clean(self, value: Any) -> list[str]:
        lines = (line.strip() for line in super().clean(value).splitlines())
        return list(dict.fromkeys(filter(None, lines)))

    def has_changed(self, initial: Any, data: Any) -> bool:
        return (initial or []) != self.clean(data)

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from django import forms
from django.conf import settings
from unfold.widgets import UnfoldAdminSelectWidget, UnfoldAdminTextInputWidget

from apps.core.devices import numbers, spreadsheet
from apps.core.devices.lists.names import some_of
from apps.core.devices.models import Device
from apps.core.devices.notation import NumberError
from apps.core.devices.services.provisioning import load_devices, plan_devices
from apps.core.runtime.adminkit import UploadForm

EDITS_SHOWN = 100
ADVICE: dict[type, str] = {
    numbers.RegionNeededError: " Write it with + and that code, or enter its region.",
    numbers.TwoReadingsError: " Enter the one that you mean.",
}


class RegionField(forms.CharField):
    def __init__(self) -> None:
        super().__init__(
            required=False,
            widget=UnfoldAdminTextInputWidget,
            help_text="The country of national phone numbers, such as GB. Empty means VAE_PHONE_REGION.",
        )

    def clean(self, value: Any) -> str:
        try:
            return numbers.read_region(super().clean(value)) or settings.VAE_PHONE_REGION
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None


class DeviceForm(forms.ModelForm):
    ue_id = forms.CharField(
        label="UeId", max_length=settings.VAE_MAX_IDENTIFIER, widget=UnfoldAdminTextInputWidget
    )
    msisdn = forms.CharField(
        label="MSISDN",
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="For SMS and device triggers.",
    )
    region = RegionField()

    def clean_msisdn(self) -> str:
        text, stored = self.cleaned_data["msisdn"], self.instance.msisdn
        # What is stored is international, and may date from before numbers were checked.
        if not text or (text.removeprefix("+") == stored and not self["region"].data):
            return stored if text else ""
        try:
            region = self.fields["region"].clean(self["region"].data)
        except forms.ValidationError:
            return stored  # That field shows its own error.
        try:
            number = numbers.read_msisdn(text, region)
        except NumberError as error:
            raise forms.ValidationError(f"This {error}.{ADVICE.get(type(error), '')}") from None
        if Device.objects.filter(msisdn__in=numbers.spellings(number)).exclude(pk=self.instance.pk).exists():
            raise forms.ValidationError("Another device has this MSISDN.")
        return number


class DeviceUpload(UploadForm):
    """CSV or .xlsx with the column ueId. Optional: gateway, groups, msisdn, externalId, triggerPort."""

    page_template = "admin/devices/upload.html"

    region = RegionField()
    ambiguous = forms.ChoiceField(
        label="Ambiguous numbers",
        required=False,
        choices=[("", "Refuse them"), *((form, f"Read as {form}") for form in numbers.FORMS)],
        widget=UnfoldAdminSelectWidget,
        help_text="Phone numbers without a plus that can be national or international.",
    )
    sheet = forms.CharField(
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="Only for a workbook in which several sheets have devices.",
    )
    encoding = forms.CharField(
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="Only for CSV that is not UTF-8 or UTF-16, such as cp1252.",
    )

    @cached_property
    def _table(self) -> tuple[list[spreadsheet.Row], list[str]]:
        raw = self.cleaned_data["file"].read(spreadsheet.MAX_FILE_SIZE + 1)
        options = {name: self.cleaned_data[name] for name in ("region", "ambiguous", "sheet")}
        with _as_form_error():
            return spreadsheet.read_devices(raw, self.cleaned_data["encoding"] or None, **options)

    def read(self) -> None:
        _ = self._table

    def preview(self) -> dict[str, Any]:
        rows, ignored = self._table
        with _as_form_error():
            plan = plan_devices(rows)
        edits = sorted(plan.edits, key=lambda edit: bool(edit.new))  # What is erased comes first.
        changed = len({edit.ue_id for edit in edits})
        same = len(plan.ue_ids) - len(plan.new) - changed
        joins = [f"{group_id} (+{count:,})" for group_id, count in plan.joins().items()]
        lists = {"New devices": plan.new, "Groups that gain members": joins, "Columns ignored": ignored}
        return {
            "summary": f"{len(plan.new):,} new, {changed:,} changed, {same:,} with the same values.",
            "erased": plan.erased(),
            "notes": [f"{title}: {some_of(own, 10)}" for title, own in lists.items() if own],
            "edits": edits[:EDITS_SHOWN],
            "more": max(len(edits) - EDITS_SHOWN, 0),
        }

    def load(self) -> str:
        rows, ignored = self._table
        with _as_form_error():
            return load_devices(rows) + (f" Columns ignored: {', '.join(ignored)}" if ignored else "")


@contextmanager
def _as_form_error() -> Iterator[None]:
    try:
        yield
    except spreadsheet.DeviceFileError as error:
        raise forms.ValidationError(_with_fields(str(error))) from None


def _with_fields(message: str) -> str:
    """The command's flags are fields here."""
    message = message.replace("--ambiguous", "under Ambiguous numbers:").replace("--encoding ", "")
    return re.sub(r"--(region|sheet) (.+)\.\Z", lambda flag: f"{flag[2]} under {flag[1].title()}.", message)

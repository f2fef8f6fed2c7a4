"""Old and new values in words, for the audit log and for edit conflicts."""

import json
from collections.abc import Sequence
from typing import Any

from django import forms
from django.db.models import Model, QuerySet

from apps.core.runtime.text.masking import without_password

LISTED = 100


def is_secret(field: forms.Field) -> bool:
    return isinstance(field.widget, forms.PasswordInput)


def in_words(value: Any) -> str:
    """Spells a value. Text is a JSON string, which is how an erasure finds a ueId."""
    if isinstance(value, list | QuerySet):
        return _listed(list(value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return str(value)
    return "none" if value in (None, "") else json.dumps(without_password(str(value)), ensure_ascii=False)


def _listed(values: Sequence[Any]) -> str:
    more = f" and {len(values) - LISTED} more" if len(values) > LISTED else ""
    return ", ".join(map(in_words, values[:LISTED])) + more


def difference(old: Any, new: Any) -> str:
    """Says how a value has changed. Empty if it has not."""
    if not isinstance(new, list | QuerySet):
        return "" if old == new or {old, new} == {None, ""} else f"from {in_words(old)} to {in_words(new)}"
    before, after = dict.fromkeys(old or ()), dict.fromkeys(new)
    parts = {
        "adding": [each for each in after if each not in before],
        "removing": [each for each in before if each not in after],
    }
    return " and ".join(f"by {verb} {_listed(values)}" for verb, values in parts.items() if values)


def field_difference(form: forms.BaseForm, name: str) -> str:
    """Says how a valid field differs from what is stored, without giving a secret away."""
    field, old, new = form.fields[name], form[name].initial, form.cleaned_data[name]
    if is_secret(field):
        return "to a new secret" if new and new != old else ""
    if isinstance(field, forms.ModelChoiceField) and not isinstance(old, list | Model | None):
        old = field.queryset.model._base_manager.filter(pk=old).first()  # type: ignore[union-attr]
    if isinstance(field, forms.JSONField):
        old, new = json.dumps(old), json.dumps(new)
    return difference(old, new)


def entered(form: forms.BaseForm, names: Sequence[str]) -> str:
    """Lists these fields of a valid form with their values."""
    return "; ".join(
        f"{form[name].label}: {'set' if is_secret(form.fields[name]) else in_words(form.cleaned_data[name])}"
        for name in names
    )


def edit_note(form: forms.BaseForm, is_new: bool) -> str:
    """The audit log's text for a saved form."""
    if is_new:
        cleaned = [name for name in form.fields if name in form.cleaned_data]
        given = [name for name in cleaned if form.cleaned_data[name] or name in form.changed_data]
        return f"Added. {entered(form, given)}"
    stored = [name for name in form.changed_data if name in form.initial]
    changes = [f"{form[name].label} {words}" for name in stored if (words := field_difference(form, name))]
    return f"Changed {'; '.join(changes)}." if changes else "Saved without a change."

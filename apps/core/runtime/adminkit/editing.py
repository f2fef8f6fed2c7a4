"""What every add and edit form gains: it notices another's change, and keeps a typed secret."""

import json
from functools import cached_property
from typing import Any

from django import forms
from django.utils.crypto import salted_hmac

from apps.core.runtime.adminkit.changes import field_difference, is_secret
from apps.core.runtime.sealing import seal, unseal

OPENED = "_opened_"  # Before a field's name: a digest of the value that was stored when the page was made.
KEPT = "_kept_"  # Before a secret field's name: what was typed, encrypted.
CONFLICT = (
    "Nothing was saved, because someone changed {} after you opened this page. "
    "The form now has their changes, except where you made your own. Check it and save again."
)


class CarefulForm(forms.ModelForm):
    """`Page` mixes this into its forms, and puts `hidden_values` on the page."""

    session_key = ""

    def full_clean(self) -> None:
        if not self.is_bound:
            super().full_clean()
            return
        self.data = self.data.copy()  # type: ignore[attr-defined]
        is_edit = not self.instance._state.adding
        lost = self._restore_secrets()
        super().full_clean()
        for name in lost:
            self.add_error(name, "Type this again. What you typed before could not be kept.")
        if is_edit:
            self._refuse_conflicts()

    @cached_property
    def changed_data(self) -> list[str]:
        """The changed fields. A secret's is always shown empty, so empty means untouched."""
        return [name for name in super().changed_data if self[name].data or not is_secret(self.fields[name])]

    def hidden_values(self) -> dict[str, str]:
        editable = [] if self.instance._state.adding else self._editable()
        opened = {OPENED + name: self._digest(name, self[name].initial) for name in editable}
        typed = [name for name in self._secrets() if self.is_bound and self[name].data]
        return opened | {KEPT + name: seal(self[name].data, self.session_key) for name in typed}

    def _editable(self) -> list[str]:
        return [name for name, field in self.fields.items() if name in self.initial and not field.disabled]

    def _secrets(self) -> list[str]:
        """The secrets that are stored as typed. A login password is not one: its form asks for it again."""
        stored = {field.name for field in self.instance._meta.fields}
        return [name for name, field in self.fields.items() if is_secret(field) and name in stored]

    def _restore_secrets(self) -> list[str]:
        """Fills empty secret fields with what was typed before an error, and names those where it cannot."""
        lost = []
        for name in self._secrets():
            if not self[name].data and (sealed := self.data.get(KEPT + name)):
                self._set(name, unseal(sealed, self.session_key))
                if not self[name].data:
                    lost.append(name)
            if self[name].data:
                self[name].help_text = "What you typed is kept. Type here only to replace it."
        return lost

    def _refuse_conflicts(self) -> None:
        opened = {name: self.data[OPENED + name] for name in self._editable() if OPENED + name in self.data}
        theirs = [name for name, digest in opened.items() if digest != self._digest(name, self[name].initial)]
        if not theirs:
            return
        self.add_error(None, CONFLICT.format(", ".join(str(self[name].label) for name in theirs)))
        for name in theirs:
            if name not in self.cleaned_data:
                continue  # It shows an error already.
            if self._digest(name, self.cleaned_data[name]) == opened[name]:
                self._set(name, None if is_secret(self.fields[name]) else self[name].initial)
            elif words := field_difference(self, name):
                self.add_error(name, f"You both changed this. Saving again changes their value {words}.")

    def _texts(self, name: str, value: Any) -> list[str]:
        """A value as a browser would send it."""
        prepared = self.fields[name].prepare_value(value)
        values = prepared if isinstance(prepared, list) else [prepared]
        return sorted(str(each) for each in values if each not in (None, ""))

    def _digest(self, name: str, value: Any) -> str:
        texts = json.dumps([self.instance._meta.label, str(self.instance.pk), name, self._texts(name, value)])
        return salted_hmac("vae.editing", texts, algorithm="sha256").hexdigest()[:32]

    def _set(self, name: str, value: Any) -> None:
        self.data.setlist(name, self._texts(name, value) or [""])  # type: ignore[attr-defined]

"""Keeps the console from losing its last superuser, and a former user from keeping a login."""

from typing import Any

from django.contrib.auth import SESSION_KEY
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from unfold.forms import AdminPasswordChangeForm, UserChangeForm

LAST_SUPERUSER = "This is the only active superuser, and nobody else could manage users. Add another first."


def _is_last_superuser(user: User) -> bool:
    superusers = User.objects.filter(is_superuser=True, is_active=True, is_staff=True)
    return [each.pk for each in superusers if each.has_usable_password()] == [user.pk]


def end_sessions(user: User) -> None:
    """Logs the user out everywhere. Django only ignores their sessions for as long as they are inactive."""
    own = [
        each.pk for each in Session.objects.iterator() if each.get_decoded().get(SESSION_KEY) == str(user.pk)
    ]
    Session.objects.filter(pk__in=own).delete()


class UserForm(UserChangeForm):
    def clean(self) -> Any:
        unticked = [name for name in ("is_superuser", "is_active") if self.cleaned_data.get(name) is False]
        if unticked and _is_last_superuser(self.instance):
            self.add_error(unticked[0], LAST_SUPERUSER)
        return super().clean()


class PasswordForm(AdminPasswordChangeForm):
    def clean(self) -> Any:
        cleaned = super().clean()
        if not self.cleaned_data["set_usable_password"] and _is_last_superuser(self.user):
            self.add_error("password1", LAST_SUPERUSER)
        return cleaned

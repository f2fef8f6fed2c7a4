"""Console users and samples, and order among the pages that libraries add."""

from importlib import import_module
from itertools import filterfalse
from typing import Any

from axes.models import AccessAttempt
from django import forms
from django.apps import apps
from django.contrib import admin
from django.contrib.auth import admin as auth
from django.contrib.auth.models import Group, User
from django.http import HttpRequest
from unfold.forms import UserCreationForm
from unfold.widgets import UnfoldAdminCheckboxSelectMultipleWidget

from apps.console import users
from apps.console.models import Sample
from apps.core.runtime.adminkit import Page, ReadOnlyPage

# Clients and tokens have their own pages, whose actions also reach open connections.
import_module("oauth2_provider.admin")
admin.site.unregister(
    [m for m in apps.get_app_config("oauth2_provider").get_models() if admin.site.is_registered(m)]
)
admin.site.unregister([User, Group])

# Django words its buttons, columns and messages from these. In the console, a group is one of devices.
Group._meta.verbose_name, Group._meta.verbose_name_plural = "role", "roles"
User.groups.field.verbose_name = "roles"


@admin.register(User)
class UserAdmin(auth.UserAdmin, Page):
    form = users.UserForm
    add_form = UserCreationForm
    change_password_form = users.PasswordForm
    list_display = ["username", "roles", "is_superuser", "is_active", "last_login"]
    list_filter = ["groups", "is_superuser", "is_active"]
    filter_horizontal = ()
    readonly_fields = ["last_login"]
    add_fieldsets = [(None, {"fields": ["username", "password1", "password2", "groups"]})]
    fieldsets = [
        (None, {"fields": ["username", "password", "groups", "is_superuser", "is_active", "last_login"]})
    ]

    def get_queryset(self, request: HttpRequest) -> Any:
        return super().get_queryset(request).prefetch_related("groups")

    def formfield_for_manytomany(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        return forms.ModelMultipleChoiceField(
            Group.objects.all(),
            label="Role",
            required=False,
            widget=UnfoldAdminCheckboxSelectMultipleWidget,
            help_text="A viewer sees everything but secrets. An operator can also change and revoke.",
        )

    def roles(self, user: User) -> str:
        return ", ".join(group.name for group in user.groups.all())

    def save_model(self, request: HttpRequest, obj: User, form: Any, change: bool) -> None:
        obj.is_staff = True  # There are no other users.
        obj.save()
        if change and "is_active" in form.changed_data:
            users.end_sessions(obj)

    def has_delete_permission(self, request: HttpRequest, obj: User | None = None) -> bool:
        return False  # Their audit entries would go with them. Make them inactive.


@admin.register(Group)
class GroupAdmin(auth.GroupAdmin, Page):
    pass


@admin.register(AccessAttempt)
class FailedLoginAdmin(ReadOnlyPage):
    empty_hint = "Failed logins appear here. Deleting one lifts its lock."
    list_display = fields = ["username", "ip_address", "failures_since_start", "attempt_time"]
    search_fields = ["username", "ip_address"]

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perm("axes.delete_accessattempt")


@admin.register(Sample)
class SampleAdmin(ReadOnlyPage):
    empty_hint = (
        "A worker samples the traffic every 5 s. If this stays empty, check that worker and beat run."
    )
    fields = [field.name for field in Sample._meta.fields if field.name not in ("id", "places")]
    list_display = ["at", "downlinks", "uplinks", "messages", "failed_attempts", "failed_deliveries"]
    export_also = list(filterfalse(list_display.__contains__, fields))
    list_filter = ["at"]
    search_fields = ["at"]

"""The two roles of console users. Only a superuser manages the users themselves."""

from typing import Any

from django.apps import apps
from django.contrib.auth.management import create_permissions
from django.contrib.auth.models import Group, Permission

from apps.core.runtime.declarations import ApiConfig

VIEWER, OPERATOR = "Viewer", "Operator"


def create_roles(**_: Any) -> None:
    """After each migration, so that they cover new models."""
    covered = [app for app in apps.get_app_configs() if isinstance(app, ApiConfig) or app.label == "admin"]
    for app in covered:
        create_permissions(app, verbosity=0)
    permissions = Permission.objects.filter(content_type__app_label__in=[app.label for app in covered])
    for name, granted in (
        (VIEWER, permissions.filter(codename__startswith="view_")),
        (OPERATOR, permissions),
    ):
        Group.objects.get_or_create(name=name)[0].permissions.add(*granted)

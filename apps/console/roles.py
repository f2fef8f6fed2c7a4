"""The two roles of console users. Only a superuser manages the users themselves."""

from typing import Any

from django.apps import AppConfig, apps
from django.contrib.auth.management import create_permissions
from django.contrib.auth.models import Group, Permission
from django.db import transaction
from django.db.models import Max

from apps.core.runtime.declarations import ApiConfig

VIEWER, OPERATOR = "Viewer", "Operator"


def _is_covered(app: AppConfig) -> bool:
    return isinstance(app, ApiConfig) or app.label == "admin"


def create_roles(**_: Any) -> None:
    """Creates the roles that are missing, and gives them the permissions of new models."""
    for app in apps.get_app_configs():
        extend_roles(app)


def extend_roles(app_config: AppConfig, **_: Any) -> None:
    """Creates an app's missing permissions and grants just those, so that a removed one stays removed.

    After a migration it must run before Django's own receiver, which would create them without a word.
    """
    if not _is_covered(app_config):
        return
    labels = [app.label for app in apps.get_app_configs() if _is_covered(app)]
    covered = Permission.objects.filter(content_type__app_label__in=labels).order_by()
    with transaction.atomic():
        newest = covered.aggregate(pk=Max("pk"))["pk"] or 0
        create_permissions(app_config, verbosity=0)
        for name, prefix in ((VIEWER, "view_"), (OPERATOR, "")):
            role, is_new = Group.objects.get_or_create(name=name)
            role.permissions.add(*covered.filter(codename__startswith=prefix, pk__gt=0 if is_new else newest))

"""What management commands share."""

from typing import Any

from django.core.management import BaseCommand

from apps.core.runtime import schema


def comma_list(value: str) -> list[str]:
    return list(dict.fromkeys(item.strip() for item in value.split(",") if item.strip()))


class DatabaseCommand(BaseCommand):
    """A command that also works before the server's first start."""

    requires_system_checks: list[str] = []

    def execute(self, *args: Any, **options: Any) -> str | None:
        schema.require_current()
        return super().execute(*args, **options)

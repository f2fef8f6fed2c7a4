"""What management commands share."""

import sys
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand

from apps.core.runtime.database import schema


def comma_list(value: str) -> list[str]:
    return list(dict.fromkeys(item.strip() for item in value.split(",") if item.strip()))


class DatabaseCommand(BaseCommand):
    """A command that also works before the server's first start."""

    requires_system_checks: list[str] = []

    def execute(self, *args: Any, **options: Any) -> str | None:
        if schema.require_current() and not settings.DATABASE_URL:
            hint = "If the server runs from another folder, run this there, or set VAE_DATA_DIR."
            print(f"This is a new database, in {settings.VAE_DATA_DIR}. {hint}", file=sys.stderr)
        return super().execute(*args, **options)

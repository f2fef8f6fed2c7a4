"""Runs beside a live server with its settings, so that a test's commands and queries start at once."""

import atexit
import gc
import io
import json
import sys
import traceback

import django

gc.set_threshold(20_000, 20, 20)  # As `vae` does.
atexit.register(gc.freeze)
django.setup()

from django.apps import apps  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.db import connection  # noqa: E402

from apps.core.runtime import schema  # noqa: E402

schema.require_current = lambda: None  # The server has done that, and it takes most of a command's time.


def command(*arguments):
    output = io.StringIO()
    call_command(*arguments, stdout=output)
    return output.getvalue()


def rows(model, fields, filters):
    return list(apps.get_model(model).objects.filter(**filters).order_by("pk").values(*fields))


for line in sys.stdin:
    name, arguments = json.loads(line)
    if not connection.is_usable():
        connection.close()
    try:
        answer = {"value": {"command": command, "rows": rows}[name](*arguments)}
    except Exception:
        answer = {"error": traceback.format_exc()}
    if connection.vendor == "sqlite":  # A test may replace the file.
        connection.close()
    print(json.dumps(answer, default=str), flush=True)

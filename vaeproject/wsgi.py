"""The WSGI entry point. `vae serve` puts `vaeproject.front` before it."""

import os
from importlib import import_module

from django.conf import settings
from django.core.wsgi import get_wsgi_application

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "vaeproject.settings")
application = get_wsgi_application()
import_module(settings.ROOT_URLCONF)  # Now, so that the first request does not wait for it.

from vaeproject.settings import *  # noqa: F403

INSTALLED_APPS.append("tests.support.patient")  # noqa: F405

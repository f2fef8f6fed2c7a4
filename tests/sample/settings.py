from vaeproject.settings import *  # noqa: F403

INSTALLED_APPS.append("tests.sample.speed_zones")  # noqa: F405

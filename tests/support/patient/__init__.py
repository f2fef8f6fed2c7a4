"""Settings for a server that waits as long as it takes for a returning vehicle to say where it is."""

from tests.support.shared import ROOT

PATIENT = {"DJANGO_SETTINGS_MODULE": "tests.support.patient.settings", "PYTHONPATH": ROOT}

"""Loads areas, and asks which ones are where."""

import io

from django.core.management import call_command
from pyproj import Geod

from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex


def areas_at(lat, lon):
    return set(AreaIndex(Area.objects.all()).locate(lat, lon).names)


def areas_from(lat, lon, azimuth, metres):
    lon, lat, _ = Geod(ellps="WGS84").fwd(lon, lat, azimuth, metres)
    return areas_at(lat, lon)


def loaded():
    return set(Area.objects.values_list("geo_id", flat=True))


def importareas(*arguments):
    output = io.StringIO()
    call_command("importareas", *arguments, stdout=output)
    return output.getvalue()

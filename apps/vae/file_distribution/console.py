from apps.console.maps import MapLayer
from apps.vae.file_distribution.models import FileDistribution

AREAS = MapLayer("file distribution", FileDistribution, "#d97706")

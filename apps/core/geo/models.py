import shapely
from django.db import models


class Area(models.Model):
    """A named polygon that the operator loaded."""

    geo_id = models.TextField("geoId", unique=True)
    wkb = models.BinaryField()  # WGS 84 longitude and latitude, cut at the antimeridian.
    west = models.FloatField()
    south = models.FloatField()
    east = models.FloatField()
    north = models.FloatField()
    services = models.JSONField(
        default=list, blank=True, help_text="V2X services offered here. None means any."
    )
    listed = models.BooleanField(default=True)  # False for the shape of a resource, which has no public name.
    updated_at = models.DateTimeField(auto_now=True)

    def __str__(self) -> str:
        return self.geo_id

    @property
    def shape(self) -> shapely.Geometry:
        return shapely.from_wkb(bytes(self.wkb))

    def offers(self, service_id: str) -> bool:
        return not self.services or service_id in self.services

from django.db import models


class AreaName(models.Model):
    """What its file called an area. It also tells this row 1 from another file's."""

    geo_id = models.TextField("geoId", primary_key=True)
    name = models.TextField()
    loaded_at = models.DateTimeField(auto_now=True)

    def __str__(self) -> str:
        return self.name

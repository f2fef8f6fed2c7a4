from apps.core.runtime.declarations import ApiConfig


class GeoConfig(ApiConfig):
    name = "apps.core.geo"
    verbose_name = "Geography"

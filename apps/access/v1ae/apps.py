from apps.core.runtime.declarations import ApiConfig


class V1aeConfig(ApiConfig):
    name = "apps.access.v1ae"
    verbose_name = "V1-AE"
    urls = ""
    notification_kinds = {"v1ae procedure": "services.STYLE", "v1ae notice": "services.STYLE"}
    v1ae = {
        "registration-info": "procedures.registration",
        "de-registration-info": "procedures.de_registration",
        "location-tracking-info": "procedures.location_tracking",
        "position-info": "procedures.position",
    }

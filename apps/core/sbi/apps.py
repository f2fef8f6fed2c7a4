from apps.core.runtime.declarations import ApiConfig


class SbiConfig(ApiConfig):
    name = "apps.core.sbi"
    verbose_name = "All APIs"
    expiry = ["services.end_expired_resources"]
    limits = ["services.RESOURCES"]

from apps.core.runtime.declarations import ApiConfig


class ItsClientConfig(ApiConfig):
    name = "apps.vae.its_client"
    verbose_name = "its-client vehicles"
    link_services = ["bearer.ItsBearer"]
    purge = ["services.purge_topics"]

from apps.core.runtime.declarations import ApiConfig


class ClientsConfig(ApiConfig):
    name = "apps.core.clients"
    verbose_name = "Clients"
    purge = ["services.purge_tokens"]

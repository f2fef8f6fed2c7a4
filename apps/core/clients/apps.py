from apps.core.runtime.declarations import ApiConfig


class ClientsConfig(ApiConfig):
    name = "apps.core.clients"
    verbose_name = "Clients"
    grouped = {"/oauth2/token": "grouped.issue"}
    purge = ["services.purge_tokens"]

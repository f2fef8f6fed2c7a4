from apps.core.runtime.declarations import ApiConfig, RemoteKind


class CapifConfig(ApiConfig):
    name = "apps.core.capif"
    verbose_name = "CAPIF"
    urls = "aef-security/v1/"
    token_readers = ["services.read_token"]
    remote_kinds = {"capif": RemoteKind("CAPIF core function")}
    signals = {"apps.core.clients.services.all_tokens_revoked": "services.revoke_for_client"}
    purge = ["invocations.give_up_calls"]

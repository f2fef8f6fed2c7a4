from apps.core.runtime.declarations import ApiConfig, MenuEntry


class SessionServiceConfig(ApiConfig):
    name = "apps.vae.session_service"
    verbose_name = "Session-oriented service"
    urls = "vae-session-Oriented-service/v1/"
    published = ["vae-session-Oriented-service"]
    inbound = {"hangup": "frames.hangup"}
    outbound = ["frames.SESSION"]
    on_end = [("session_service.ServiceSession", "services.close")]
    erasure = ["services.erase"]
    menu = [MenuEntry("Vehicle configuration", "Sessions", "session_service.ServiceSession", "handshake")]

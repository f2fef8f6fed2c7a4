from apps.core.runtime.declarations import ApiConfig, RemoteKind


class ServiceContinuityConfig(ApiConfig):
    name = "apps.vae.service_continuity"
    verbose_name = "Service continuity"
    urls = "vae-service-continuity/v1/"
    published = ["vae-service-continuity"]
    inbound = {"discover": "frames.discover"}
    v1ae = {"local-service-info": "v1ae.local_service"}
    remote_kinds = {
        "vae-peer": RemoteKind(
            "peer VAE server", probe="/vae-service-continuity/v1/geo-areas/test?service-id=test"
        )
    }

from apps.core.runtime.declarations import ApiConfig, MenuEntry, RemoteKind
from apps.msgin5g.registration import remotes


class RegistrationConfig(ApiConfig):
    name = "apps.msgin5g.registration"
    verbose_name = "MSGin5G registration"
    urls = ""
    published = ["msgs-asregistration"]
    remote_kinds = {
        remotes.PEER: RemoteKind(
            "peer MSGin5G server",
            {"serves": "A peer MSGin5G server needs the domains that it serves."},
            probe="/msgs-msgdelivery/v1/deliver-report",
        ),
        **{
            name: RemoteKind(
                label, has_devices=name in remotes.GATEWAYS, probe=f"/msgg-{name}delivery/v1/deliver-message"
            )
            for name, label in remotes.LABELS.items()
        },
    }
    on_end = [("registration.ASRegistration", "services.stop_receiving")]
    menu = [MenuEntry("MSGin5G", "Registrations", "registration.ASRegistration", "app_registration")]

from apps.core.runtime.declarations import ApiConfig, MenuEntry


class DynamicGroupConfig(ApiConfig):
    name = "apps.vae.dynamic_group"
    verbose_name = "Dynamic groups"
    urls = "vae-dynamic-group/v1/"
    published = ["vae-dynamic-group"]
    inbound = {"join": "frames.join", "leave": "frames.leave"}
    outbound = ["frames.GROUP"]
    v1ae = {"id-list-notification": "v1ae.id_list"}
    notification_kinds = {"v1ae mapping": "v1ae.MAPPING_STYLE", "v1ae group": "v1ae.GROUP_STYLE"}
    on_end = [("dynamic_group.GroupConfiguration", "services.dissolve")]
    erasure = ["erasure.erase_leader", "erasure.erase_from_notifications"]
    menu = [MenuEntry("V2X", "Dynamic groups", "dynamic_group.GroupConfiguration", "group_work")]

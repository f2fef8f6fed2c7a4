from apps.core.runtime.declarations import ApiConfig, MenuEntry, RemoteKind


class FileDistributionConfig(ApiConfig):
    name = "apps.vae.file_distribution"
    verbose_name = "File distribution"
    urls = ""
    published = ["vae-file-distribution"]
    outbound = ["frames.FILE"]
    link_services = ["sending.Downloads"]
    remote_kinds = {"bmsc": RemoteKind("BM-SC", probe="/xmb/v1.0/services")}
    on_end = [("file_distribution.FileDistribution", "services.clear_away")]
    erasure = ["services.erase_downloads"]
    limits = ["unicast.FILE_BYTES"]
    menu = [MenuEntry("V2X", "File distributions", "file_distribution.FileDistribution", "folder_open")]
    map_layers = ["console.AREAS"]

"""Our own settings. Every VAE_ name is also an environment variable (docs/operators/configuration.md)."""

import re
import socket

from phonenumbers import SUPPORTED_REGIONS

from apps.core.outbox.egress import EgressPolicy, is_loopback
from vaeproject import environment as env

# Where we listen. `vae serve` hands its flags to the roles in these variables.

VAE_HOST = env.text("VAE_HOST", "127.0.0.1")
VAE_PORT = env.count("VAE_PORT", 8000)
VAE_LINK_PORT = env.count("VAE_LINK_PORT", 8001)
VAE_TLS_CERT = env.readable_file("VAE_TLS_CERT")
VAE_TLS_KEY = env.readable_file("VAE_TLS_KEY")
VAE_TLS_PROXY = env.flag("VAE_TLS_PROXY")
if bool(VAE_TLS_CERT) != bool(VAE_TLS_KEY):
    raise env.SettingError("Set both VAE_TLS_CERT and VAE_TLS_KEY, or neither.")

_s = "s" if VAE_TLS_CERT else ""
_host = socket.gethostname() if VAE_HOST in ("0.0.0.0", "::") else VAE_HOST
_host = f"[{_host}]" if ":" in _host else _host
VAE_API_ROOT = env.public_root("VAE_API_ROOT", f"http{_s}://{_host}:{VAE_PORT}", "https", "http")
VAE_LINK_ROOT = env.public_root(
    "VAE_LINK_ROOT", f"ws{_s}://{_host}:{VAE_LINK_PORT}", "wss", "ws", "https", "http"
)
if VAE_LINK_ROOT.startswith("http"):
    VAE_LINK_ROOT = VAE_LINK_ROOT.replace("http", "ws", 1)

VAE_WEB_WORKERS = env.count("VAE_WEB_WORKERS", 1)
VAE_WEB_THREADS = env.count("VAE_WEB_THREADS", 8)
VAE_WEB_QUEUE = env.count("VAE_WEB_QUEUE", 512)
VAE_LINK_CONNECTIONS = env.count("VAE_LINK_CONNECTIONS", 50_000)
VAE_METRICS_TOKEN = env.text("VAE_METRICS_TOKEN")

# Set by the supervisor, so that /readyz knows which roles were started beside it.
SUPERVISOR_ID = env.text("VAE_SUPERVISOR_ID")
SUPERVISED_ROLES = env.text("VAE_SUPERVISED_ROLES").split()

# Limits and times

VAE_MAX_BODY = env.count("VAE_MAX_BODY", 1024 * 1024, minimum=1024)
VAE_BODY_TIMEOUT = env.seconds("VAE_BODY_TIMEOUT", 10)
VAE_MAX_PAYLOAD = env.count("VAE_MAX_PAYLOAD", 64 * 1024)
VAE_MAX_IDENTIFIER = env.count("VAE_MAX_IDENTIFIER", 256)
if VAE_MAX_IDENTIFIER > 300:
    # PostgreSQL indexes at most 2,704 bytes: two identifiers of four-byte characters must fit.
    raise env.SettingError("VAE_MAX_IDENTIFIER must be at most 300.")
VAE_MAX_JSON_DEPTH = env.count("VAE_MAX_JSON_DEPTH", 32, minimum=4)
VAE_RATE_LIMIT = env.count("VAE_RATE_LIMIT", 50_000)
VAE_MAX_LIFETIME = env.seconds("VAE_MAX_LIFETIME", 0)
VAE_TOKEN_LIFETIME = env.count("VAE_TOKEN_LIFETIME", 3600)
VAE_HOLD = env.seconds("VAE_HOLD", 600)
VAE_LINK_PING = env.seconds("VAE_LINK_PING", 20)
VAE_LINK_REPEAT = env.seconds("VAE_LINK_REPEAT", 5)
VAE_UPLINK_LIFETIME = env.seconds("VAE_UPLINK_LIFETIME", 600)
VAE_NOTIFY_LIFETIME = env.seconds("VAE_NOTIFY_LIFETIME", 24 * 3600)
VAE_NOTIFY_GRACE = env.seconds("VAE_NOTIFY_GRACE", 120)
VAE_NOTIFY_TIMEOUT = env.seconds("VAE_NOTIFY_TIMEOUT", 10)
VAE_NOTIFY_CONCURRENCY = env.count("VAE_NOTIFY_CONCURRENCY", 32)
VAE_RETENTION = env.seconds("VAE_RETENTION", 7 * 24 * 3600)
VAE_RETENTION_SUCCESS = min(env.seconds("VAE_RETENTION_SUCCESS", 24 * 3600), VAE_RETENTION)
VAE_POSITION_MAX_AGE = env.seconds("VAE_POSITION_MAX_AGE", 300)
VAE_POSITION_RETENTION = env.seconds("VAE_POSITION_RETENTION", 7 * 24 * 3600)
VAE_COMPACT_AFTER = env.seconds("VAE_COMPACT_AFTER", 60)
VAE_PURGE_INTERVAL = env.seconds("VAE_PURGE_INTERVAL", 60)

# For each client. Its own fields of the same names come first.
VAE_MAX_RESOURCES = env.count("VAE_MAX_RESOURCES", 1_000_000)
VAE_MAX_DELIVERIES = env.count("VAE_MAX_DELIVERIES", 5_000_000)
VAE_MAX_NOTIFICATIONS = env.count("VAE_MAX_NOTIFICATIONS", 5_000_000)
VAE_MAX_FILE_BYTES = env.count("VAE_MAX_FILE_BYTES", 64 * 1024**3)
VAE_MAX_DEVICES = env.count("VAE_MAX_DEVICES", 5_000_000)

VAE_READ_PAYLOADS = env.names("VAE_READ_PAYLOADS")
VAE_RELAY = env.names("VAE_RELAY")
VAE_RELAY_RADIUS = env.count("VAE_RELAY_RADIUS", 500)
VAE_RELAY_MAX_RADIUS = env.count("VAE_RELAY_MAX_RADIUS", 10_000)
if not VAE_RELAY_RADIUS <= VAE_RELAY_MAX_RADIUS <= 100_000:
    raise env.SettingError("VAE_RELAY_MAX_RADIUS must be from VAE_RELAY_RADIUS to 100000 metres.")
VAE_RELAY_RATE = env.count("VAE_RELAY_RATE", 10)
VAE_RELAY_EVENTS = env.count("VAE_RELAY_EVENTS", 10)

VAE_LAYER2_POOL = env.hex_range("VAE_LAYER2_POOL", "000001-FFFFFE")
VAE_LEVEL_CAPACITY = env.counts("VAE_LEVEL_CAPACITY", {"HIGH": 1000, "MEDIUM": 10_000, "LOW": 100_000})
VAE_NRM_QOS = env.table("VAE_NRM_QOS", {level: level for level in VAE_LEVEL_CAPACITY})
VAE_NRM_PATIENCE = env.seconds("VAE_NRM_PATIENCE", 60)
VAE_PEER_TIMEOUT = env.seconds("VAE_PEER_TIMEOUT", 2)
VAE_PEER_CACHE = env.seconds("VAE_PEER_CACHE", 30)

VAE_SESSION_PATIENCE = env.seconds("VAE_SESSION_PATIENCE", 30)
VAE_QOS_PATIENCE = env.seconds("VAE_QOS_PATIENCE", 5)
VAE_QOS_LOA = env.counts("VAE_QOS_LOA", {"5": 100, "4": 200, "3": 400, "2": 800, "1": 2000})
VAE_V2V_POLICIES = env.text("VAE_V2V_POLICIES")
VAE_PC5_RADIO = env.table("VAE_PC5_RADIO", {}, "37=AQID")
_base64 = "([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"
if not all(re.fullmatch(_base64, value) for value in VAE_PC5_RADIO.values()):
    raise env.SettingError("VAE_PC5_RADIO takes base64 for each service, such as 37=AQID.")
VAE_PC5_LAYER2 = env.table("VAE_PC5_LAYER2", {}, "37=00002a")
if not all(re.fullmatch("[0-9a-fA-F]{6}", value) for value in VAE_PC5_LAYER2.values()):
    raise env.SettingError("VAE_PC5_LAYER2 takes six hex digits for each service, such as 37=00002a.")
VAE_PC5_PLMNS = sorted(env.names("VAE_PC5_PLMNS"))
if not all(re.fullmatch("[0-9]{5,6}", value) for value in VAE_PC5_PLMNS):
    raise env.SettingError("VAE_PC5_PLMNS takes the MCC and MNC of each network, such as 00101,999099.")
VAE_PC5_AREA = env.corners("VAE_PC5_AREA")
VAE_PC5_OUT_OF_COVERAGE = env.flag("VAE_PC5_OUT_OF_COVERAGE")
VAE_PC5_OPERATOR_MANAGED = env.flag("VAE_PC5_OPERATOR_MANAGED")

VAE_MAX_FILE = env.count("VAE_MAX_FILE", 4 * 1024**3)
VAE_FETCH_SILENCE = env.seconds("VAE_FETCH_SILENCE", 30)
VAE_FETCH_TIMEOUT = env.seconds("VAE_FETCH_TIMEOUT", 3600)
VAE_POINT_RADIUS = env.count("VAE_POINT_RADIUS", 500)

VAE_SERVER_ID = env.text("VAE_SERVER_ID", VAE_API_ROOT)
VAE_MAX_MESSAGE = env.count("VAE_MAX_MESSAGE", 512 * 1024)
VAE_SEGMENT_SIZE = env.count("VAE_SEGMENT_SIZE", 2048, minimum=4)
VAE_SEGMENT_TIMEOUT = env.seconds("VAE_SEGMENT_TIMEOUT", 60)
VAE_STORE_LIFETIME = env.seconds("VAE_STORE_LIFETIME", 24 * 3600)
VAE_STORE_CAP = env.count("VAE_STORE_CAP", 10_000)
VAE_PEER_LEASE = env.seconds("VAE_PEER_LEASE", 3600)

VAE_MQTT_URL = env.service_url("VAE_MQTT_URL", "mqtts", "mqtt")
VAE_MQTT_CLIENT = env.text("VAE_MQTT_CLIENT", "mqtt-vehicles")
VAE_N3G_MQTT_URL = env.service_url("VAE_N3G_MQTT_URL", "mqtts", "mqtt") or VAE_MQTT_URL

VAE_ITS_MQTT_URL = env.service_url("VAE_ITS_MQTT_URL", "mqtts", "mqtt")
VAE_ITS_ROOT = env.text("VAE_ITS_ROOT", "default").removesuffix("/")
VAE_ITS_CLIENT = env.text("VAE_ITS_CLIENT", "its-vehicles")
VAE_ITS_SILENCE = env.seconds("VAE_ITS_SILENCE", 30)
VAE_ITS_MAX_TOPICS = env.count("VAE_ITS_MAX_TOPICS", 256)
VAE_ITS_DEPTHS = env.counts("VAE_ITS_DEPTHS", {"CAM": 15, "DENM": 15, "CPM": 15})
VAE_ITS_VERSIONS = env.table("VAE_ITS_VERSIONS", {"CAM": "1.1.3", "DENM": "1.1.3", "CPM": "2.1.1"})
VAE_ITS_PRIVATE_TOPIC = env.text("VAE_ITS_PRIVATE_TOPIC")
if not re.fullmatch(r"(?!\$)[^+#]{0,200}", VAE_ITS_ROOT):
    raise env.SettingError("VAE_ITS_ROOT must be the first levels of a topic, with no +, # or leading $.")
if not all(2 <= depth <= 22 for depth in VAE_ITS_DEPTHS.values()):
    raise env.SettingError("VAE_ITS_DEPTHS takes depths from 2 to 22.")
if VAE_ITS_VERSIONS.keys() != VAE_ITS_DEPTHS.keys() or not all(
    re.fullmatch(r"[12]\.\d+\.\d+", version)
    for own in VAE_ITS_VERSIONS.values()
    for version in own.split("+")
):
    raise env.SettingError("VAE_ITS_VERSIONS must have the form CAM=1.1.3,DENM=1.1.3+2.3.0,CPM=2.1.1.")
if VAE_ITS_PRIVATE_TOPIC and not (
    "{uuid}" in VAE_ITS_PRIVATE_TOPIC
    and "/inQueue/" not in VAE_ITS_PRIVATE_TOPIC
    and re.fullmatch(r"(?!\$)([^+#{}]|\{(root|type|uuid)\})+", VAE_ITS_PRIVATE_TOPIC)
):
    raise env.SettingError(
        "VAE_ITS_PRIVATE_TOPIC must be a topic outside inQueue that holds {uuid}, and no + or #, "
        "such as {root}/outQueue/v2x/{type}/{uuid}."
    )

VAE_SMPP_URL = env.service_url("VAE_SMPP_URL", "smpp", "smpps")
VAE_SMPP_RECEIVER_URL = env.service_url("VAE_SMPP_RECEIVER_URL", "smpp", "smpps")
if "%00" in VAE_SMPP_URL + VAE_SMPP_RECEIVER_URL:
    raise env.SettingError(
        "VAE_SMPP_URL and VAE_SMPP_RECEIVER_URL cannot hold %00, which ends a field in SMPP."
    )
VAE_SMPP_BIND = env.choice("VAE_SMPP_BIND", "transceiver", "separate")
VAE_SMPP_WINDOW = env.count("VAE_SMPP_WINDOW", 10)
VAE_SMPP_ALPHABET = env.choice("VAE_SMPP_ALPHABET", "gsm", "latin-1", "ascii")
VAE_SMPP_ID_FORMAT = env.choice("VAE_SMPP_ID_FORMAT", "auto", "same", "hex-decimal", "decimal-hex")


def _code(name: str, *allowed: int) -> int | None:
    value = env.choice(name, "auto", *map(str, allowed))
    return None if value == "auto" else int(value)


_TONS, _NPIS = range(7), (0, 1, 3, 4, 6, 8, 9, 10, 14, 18)  # SMPP 3.4 sections 5.2.5 and 5.2.6.
VAE_SMPP_SOURCE_TON = _code("VAE_SMPP_SOURCE_TON", *_TONS)
VAE_SMPP_SOURCE_NPI = _code("VAE_SMPP_SOURCE_NPI", *_NPIS)
VAE_SMPP_DEST_TON = _code("VAE_SMPP_DEST_TON", *_TONS)
VAE_SMPP_DEST_NPI = _code("VAE_SMPP_DEST_NPI", *_NPIS)
VAE_PHONE_REGION = env.text("VAE_PHONE_REGION").upper()
if VAE_PHONE_REGION and VAE_PHONE_REGION not in SUPPORTED_REGIONS:
    raise env.SettingError(
        f"VAE_PHONE_REGION must be a region code such as GB or US, not {VAE_PHONE_REGION!r}."
    )
if VAE_SMPP_DEST_TON == 2 and not VAE_PHONE_REGION:
    raise env.SettingError(
        "VAE_SMPP_DEST_TON=2 sends numbers in national form, which needs VAE_PHONE_REGION."
    )
VAE_SMPP_KEEP_ALIVE = env.seconds("VAE_SMPP_KEEP_ALIVE", 30)
VAE_SMPP_TIMEOUT = env.seconds("VAE_SMPP_TIMEOUT", 10)
VAE_SMS_SOURCE = env.text("VAE_SMS_SOURCE")
VAE_SMS_ROUTES = {
    number.removeprefix("+"): name
    for number, name in env.table("VAE_SMS_ROUTES", {}, "12345=billing").items()
}
if not (VAE_SMS_SOURCE + "".join(VAE_SMS_ROUTES)).isascii():
    raise env.SettingError("VAE_SMS_SOURCE and the numbers in VAE_SMS_ROUTES must be ASCII.")
VAE_SMS_MAX_PARTS = env.count("VAE_SMS_MAX_PARTS", 16)
VAE_GATEWAY_LIFETIME = env.seconds("VAE_GATEWAY_LIFETIME", 24 * 3600)
VAE_GATEWAY_DEFAULT_AS = env.text("VAE_GATEWAY_DEFAULT_AS")
VAE_NEF_AF_ID = env.text("VAE_NEF_AF_ID", "vae-server")
VAE_TRIGGER_INTERVAL = env.seconds("VAE_TRIGGER_INTERVAL", 3600)

VAE_CAPIF_INTERVAL = env.seconds("VAE_CAPIF_INTERVAL", 30)
VAE_CAPIF_LOG = env.choice("VAE_CAPIF_LOG", "all", "failures", "none")

VAE_MAP_TILES = env.url("VAE_MAP_TILES", "https", "http")
VAE_MAP_CREDIT = env.text("VAE_MAP_CREDIT")
if VAE_MAP_TILES and not all(f"{{{axis}}}" in VAE_MAP_TILES.replace("{-y}", "{y}") for axis in "zxy"):
    raise env.SettingError("VAE_MAP_TILES must hold {z}, {x} and {y}.")

VAE_EGRESS_CA_FILE = env.readable_file("VAE_EGRESS_CA_FILE")
# Behind a proxy, a server on loopback is open to the world, so its own loopback is not a safe default.
_local = is_loopback(VAE_HOST) and not VAE_TLS_PROXY
try:
    VAE_EGRESS_ALLOW = EgressPolicy.parse(
        env.text("VAE_EGRESS_ALLOW", "public,loopback" if _local else "public")
    )
except ValueError as error:
    raise env.SettingError(f"VAE_EGRESS_ALLOW: {error}") from None

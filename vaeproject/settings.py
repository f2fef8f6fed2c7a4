"""Django settings. Every VAE_ name is also an environment variable, listed in docs/configuration.md."""

import socket
from datetime import timedelta
from pathlib import Path
from urllib.parse import urlsplit

from xstatic.pkg import leaflet

from apps.core.outbox.egress import EgressPolicy, is_loopback
from apps.core.runtime.logs import has_exception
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
VAE_NOTIFY_TIMEOUT = env.seconds("VAE_NOTIFY_TIMEOUT", 10)
VAE_NOTIFY_CONCURRENCY = env.count("VAE_NOTIFY_CONCURRENCY", 32)
VAE_RETENTION = env.seconds("VAE_RETENTION", 7 * 24 * 3600)
VAE_RETENTION_SUCCESS = min(env.seconds("VAE_RETENTION_SUCCESS", 24 * 3600), VAE_RETENTION)
VAE_PURGE_INTERVAL = env.seconds("VAE_PURGE_INTERVAL", 60)

VAE_LAYER2_POOL = env.hex_range("VAE_LAYER2_POOL", "000001-FFFFFE")
VAE_LEVEL_CAPACITY = env.counts("VAE_LEVEL_CAPACITY", {"HIGH": 1000, "MEDIUM": 10_000, "LOW": 100_000})
VAE_NRM_QOS = env.table("VAE_NRM_QOS", {level: level for level in VAE_LEVEL_CAPACITY})
VAE_NRM_PATIENCE = env.seconds("VAE_NRM_PATIENCE", 60)
VAE_PEER_TIMEOUT = env.seconds("VAE_PEER_TIMEOUT", 2)
VAE_PEER_CACHE = env.seconds("VAE_PEER_CACHE", 30)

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
VAE_SMPP_URL = env.service_url("VAE_SMPP_URL", "smpp", "smpps")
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

# Storage

DATABASE_URL = env.url("DATABASE_URL", "postgresql", "postgres")
REDIS_URL = env.url("REDIS_URL", "redis", "rediss")
if bool(DATABASE_URL) != bool(REDIS_URL):
    raise env.SettingError("Set both DATABASE_URL and REDIS_URL for production mode, or neither.")

VAE_DATA_DIR = Path(env.text("VAE_DATA_DIR", "vae-data")).expanduser().resolve()
SECRET_KEY = env.text("VAE_SECRET_KEY")
if not env.flag("VAE_NO_STORAGE") and not (DATABASE_URL and SECRET_KEY):
    env.create_data_dir(VAE_DATA_DIR)
    SECRET_KEY = SECRET_KEY or env.stored_secret_key(VAE_DATA_DIR)

DATABASES = {"default": env.database(DATABASE_URL, VAE_DATA_DIR)}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
_file_storage = env.text("VAE_STORAGE_BACKEND")
_own_folder = {
    "location": VAE_DATA_DIR / "files",
    "file_permissions_mode": 0o600,
    "directory_permissions_mode": 0o700,
}
STORAGES = {
    "default": {
        "BACKEND": _file_storage or "django.core.files.storage.FileSystemStorage",
        "OPTIONS": ({} if _file_storage else _own_folder) | env.json_object("VAE_STORAGE_OPTIONS"),
    },
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}
# Redis shares its channels among all its databases; the prefix keeps two installations apart.
REDIS_PREFIX = f"vae:{DATABASES['default']['NAME']}:"

# Celery. Its messages say only "look now", so none needs a result, a retry or to survive a restart.

if REDIS_URL:
    CELERY_BROKER_URL = REDIS_URL
    CELERY_BROKER_TRANSPORT_OPTIONS = {
        "global_keyprefix": REDIS_PREFIX,
        "socket_connect_timeout": 2,
        "socket_timeout": 5,
    }
else:
    CELERY_BROKER_URL = "filesystem://localhost"
    CELERY_BROKER_TRANSPORT = "vaeproject.broker:Transport"
    CELERY_BROKER_TRANSPORT_OPTIONS = {
        "data_folder_in": str(VAE_DATA_DIR / "broker"),
        "data_folder_out": str(VAE_DATA_DIR / "broker"),
        "polling_interval": 0.01,
    }
CELERY_BROKER_CONNECTION_MAX_RETRIES = None
CELERY_TASK_IGNORE_RESULT = True
CELERY_TASK_PUBLISH_RETRY = False
CELERY_WORKER_ENABLE_REMOTE_CONTROL = False
CELERY_WORKER_HIJACK_ROOT_LOGGER = False
# With a prefetch limit, the thread pool waits seconds for its own acknowledgements before it reads on.
CELERY_WORKER_PREFETCH_MULTIPLIER = 0
CELERY_BEAT_SCHEDULER = "celery.beat:Scheduler"
CELERY_BEAT_SCHEDULE: dict[str, object] = {}  # Each @sweep enters itself.

# Django

DEBUG = env.flag("VAE_DEBUG")
ALLOWED_HOSTS = ["*"]  # No URI is ever built from the Host header.
ROOT_URLCONF = "vaeproject.urls"
WSGI_APPLICATION = "vaeproject.wsgi.application"
TIME_ZONE = "UTC"
USE_I18N = False
FORMAT_MODULE_PATH = "vaeproject.formats"
DATA_UPLOAD_MAX_MEMORY_SIZE = VAE_MAX_BODY

INSTALLED_APPS = [
    "vaeproject",
    "apps.console",
    "apps.access.v1ae",
    "apps.msgin5g.gateways",
    "apps.msgin5g.triggering",
    "apps.msgin5g.delivery",
    "apps.msgin5g.topics",
    "apps.msgin5g.registration",
    "apps.vae.app_requirement",
    "apps.vae.dynamic_group",
    "apps.vae.file_distribution",
    "apps.vae.message_delivery",
    "apps.vae.service_continuity",
    "apps.core.capif",
    "apps.core.devices",
    "apps.core.outbox",
    "apps.core.sbi",
    "apps.core.geo",
    "apps.core.clients",
    "apps.core.runtime",
    "unfold",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "axes",
    "oauth2_provider",
    "drf_spectacular",
    "drf_spectacular_sidecar",
]

MIDDLEWARE = [
    "apps.core.sbi.observer.ObserverMiddleware",
    "apps.core.capif.invocations.LoggingMiddleware",
    "apps.core.sbi.middleware.ApiMiddleware",  # Answers API paths itself; the rest serve browsers.
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "apps.console.security.GuardMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "axes.middleware.AxesMiddleware",
]

_root = urlsplit(VAE_API_ROOT)
FORCE_SCRIPT_NAME = _root.path or None
CSRF_TRUSTED_ORIGINS = [f"{_root.scheme}://{_root.netloc}"]
CSRF_COOKIE_SECURE = SESSION_COOKIE_SECURE = _root.scheme == "https"
SECURE_SSL_REDIRECT = SESSION_COOKIE_SECURE and bool(VAE_TLS_CERT or VAE_TLS_PROXY)
SECURE_SSL_HOST = _root.netloc
SECURE_HSTS_SECONDS = env.count("VAE_HSTS", 365 * 24 * 3600, minimum=0)
SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True
SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https") if VAE_TLS_PROXY else None
SESSION_COOKIE_AGE = 12 * 3600
CSRF_COOKIE_HTTPONLY = True
AUTHENTICATION_BACKENDS = ["axes.backends.AxesStandaloneBackend", "django.contrib.auth.backends.ModelBackend"]
LOGIN_URL = "admin:login"
LOGIN_REDIRECT_URL = "admin:index"

# The wheel carries the top-level folders `templates` and `static` inside this package.
_package = Path(__file__).resolve().parent
_assets = _package if (_package / "templates").is_dir() else _package.parent
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [_assets / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
STATIC_URL = f"{_root.path}/static/"
STATICFILES_DIRS = [_assets / "static", ("leaflet", leaflet.BASE_DIR)]
WHITENOISE_USE_FINDERS = True  # No collectstatic step.

PASSWORD_HASHERS = [
    "django.contrib.auth.hashers.PBKDF2PasswordHasher",
    "apps.core.clients.hashers.GeneratedSecretHasher",
]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"}
    for name in ("UserAttributeSimilarity", "MinimumLength", "CommonPassword")
]

_log_format = env.choice("VAE_LOG_FORMAT", *(("json", "text") if DATABASE_URL else ("text", "json")))
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"line": {"()": f"apps.core.runtime.logs.{_log_format.capitalize()}Formatter"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "line"}},
    # Libraries stay at WARNING: oauthlib writes tokens and secrets at DEBUG.
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "apps": {"level": env.choice("VAE_LOG_LEVEL", "info", "debug", "warning", "error").upper()},
        "django": {"handlers": [], "level": "WARNING"},
        "axes": {"level": "ERROR"},  # It logs the user name, where people also type their password.
        "django.request": {"level": "ERROR", "filters": [has_exception]},
    },
}

# Libraries

AXES_FAILURE_LIMIT = 5
AXES_COOLOFF_TIME = timedelta(minutes=15)
AXES_LOCKOUT_PARAMETERS = [["username", "ip_address"]]  # So that a stranger cannot lock an operator out.
AXES_CLIENT_IP_CALLABLE = "apps.console.security.client_address"
AXES_LOCKOUT_TEMPLATE = "admin/locked.html"
AXES_RESET_ON_SUCCESS = AXES_DISABLE_ACCESS_LOG = True
AXES_ENABLE_ADMIN = AXES_RESET_COOL_OFF_ON_FAILURE_DURING_LOCKOUT = False

OAUTH2_PROVIDER_APPLICATION_MODEL = "oauth2_provider.Application"  # Migrations need it spelt out.
OAUTH2_PROVIDER = {
    "ACCESS_TOKEN_EXPIRE_SECONDS": VAE_TOKEN_LIFETIME,
    "CLIENT_SECRET_GENERATOR_LENGTH": 48,
    "CLIENT_SECRET_HASHER": "generated_sha256",
    "COMPLIANT_BCP_RFC9700_TOKEN_STORAGE": True,  # Only the token's SHA-256 is stored.
    "DEFAULT_SCOPES": [],
    "OAUTH2_SERVER_CLASS": "oauthlib.oauth2.BackendApplicationServer",
    "OAUTH2_VALIDATOR_CLASS": "apps.core.clients.oauth.Validator",
    # We serve client credentials only. These keep the other grants strict, as `check --deploy` asks.
    "ALLOWED_REDIRECT_URI_SCHEMES": ["https"],
    "COMPLIANT_BCP_RFC9700_ACCESS_TOKEN_TRANSPORT": True,
    "COMPLIANT_BCP_RFC9700_AUTHZ_RESPONSE_ISS": True,
    "COMPLIANT_BCP_RFC9700_IMPLICIT_GRANT": True,
    "COMPLIANT_BCP_RFC9700_PASSWORD_GRANT": True,
    "COMPLIANT_BCP_RFC9700_PKCE_METHOD": True,
    "REFRESH_TOKEN_REUSE_PROTECTION": True,
}

REST_FRAMEWORK: dict[str, object] = {
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "DEFAULT_AUTHENTICATION_CLASSES": [],
    "UNAUTHENTICATED_USER": None,
}

SPECTACULAR_SETTINGS = {
    "TITLE": "VAE server",
    "DESCRIPTION": "V2X Application Enabler (3GPP TS 29.486) and MSGin5G (TS 29.538), Release 19.",
    "VERSION": "v1",
    "SERVERS": [{"url": VAE_API_ROOT}],
    "SERVE_INCLUDE_SCHEMA": False,
    "SORT_OPERATION_PARAMETERS": False,
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": f"{STATIC_URL}vae/icon.svg",
    "SWAGGER_UI_SETTINGS": {"deepLinking": True, "validatorUrl": None},
}

UNFOLD = {
    "SITE_TITLE": "VAE server",
    "SITE_HEADER": "VAE server",
    "SITE_URL": f"{_root.path}/docs/",
    "SITE_ICON": f"{STATIC_URL}vae/icon.svg",
    "SITE_FAVICONS": [{"rel": "icon", "type": "image/svg+xml", "href": f"{STATIC_URL}vae/icon.svg"}],
    "DASHBOARD_CALLBACK": "apps.console.views.index_context",
    "SIDEBAR": {"navigation": "apps.console.navigation.sidebar"},
    "STYLES": [f"{STATIC_URL}vae/admin.css"],
}

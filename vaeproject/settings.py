"""Django's settings and those of the libraries. Ours are in options.py."""

from datetime import timedelta
from pathlib import Path
from urllib.parse import urlsplit

from xstatic.pkg import leaflet

from apps.core.runtime.monitoring.logs import has_exception
from vaeproject import environment as env
from vaeproject import options
from vaeproject.options import *  # noqa: F403

# Storage

DATABASE_URL = env.text("DATABASE_URL")
REDIS_URL = env.redis_url(options.VAE_EGRESS_CA_FILE)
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
# All our keys and channels begin so. `processes.installation` adds what tells namesakes apart.
REDIS_PREFIX = f"vae:{DATABASES['default']['NAME']}:"

# Celery. Its messages say only "look now", so none needs a result, a retry or to survive a restart.

if REDIS_URL:
    CELERY_BROKER_URL = REDIS_URL
    CELERY_BROKER_TRANSPORT_OPTIONS: dict[str, object] = {
        "socket_connect_timeout": 2,
        "socket_timeout": 3,
        "health_check_interval": 3,  # How soon the worker finds that its connection has gone silent.
    }
else:
    CELERY_BROKER_URL = "filesystem://localhost"
    CELERY_BROKER_TRANSPORT = "vaeproject.broker:Transport"
    CELERY_BROKER_TRANSPORT_OPTIONS = {
        "data_folder_in": str(VAE_DATA_DIR / "broker"),
        "data_folder_out": str(VAE_DATA_DIR / "broker"),
        "polling_interval": 0.01,
    }
CELERY_BROKER_CHANNEL_ERROR_RETRY = True  # Such as READONLY, from a Redis that has become a replica.
CELERY_BROKER_CONNECTION_MAX_RETRIES = None
CELERY_TASK_IGNORE_RESULT = True
CELERY_TASK_PUBLISH_RETRY = False
CELERY_WORKER_ENABLE_REMOTE_CONTROL = False
CELERY_WORKER_HIJACK_ROOT_LOGGER = False
# With a prefetch limit, the thread pool waits seconds for its own acknowledgements before it reads on.
CELERY_WORKER_PREFETCH_MULTIPLIER = 0
CELERY_BEAT_SCHEDULER = "vaeproject.celery:Scheduler"

# Django

DEBUG = env.flag("VAE_DEBUG")
ALLOWED_HOSTS = ["*"]  # No URI is ever built from the Host header.
ROOT_URLCONF = "vaeproject.urls"
WSGI_APPLICATION = "vaeproject.wsgi.application"
TIME_ZONE = "UTC"
USE_I18N = False
FORMAT_MODULE_PATH = "vaeproject.formats"
DATA_UPLOAD_MAX_MEMORY_SIZE = options.VAE_MAX_BODY

INSTALLED_APPS = [
    "vaeproject",
    # The order is that of the console's menu and of /docs/.
    "apps.vae.message_delivery",
    "apps.vae.dynamic_group",
    "apps.vae.app_requirement",
    "apps.vae.file_distribution",
    "apps.vae.service_continuity",
    "apps.vae.vru_zone",
    "apps.vae.hd_map",
    "apps.vae.session_service",
    "apps.vae.v2v_config",
    "apps.vae.pc5_provisioning",
    "apps.vae.v2p_requirement",
    "apps.vae.qos_control",
    "apps.vae.its_client",
    "apps.msgin5g.registration",
    "apps.msgin5g.delivery",
    "apps.msgin5g.topics",
    "apps.msgin5g.gateways",
    "apps.msgin5g.triggering",
    "apps.console",
    "apps.access.v1ae",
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

_root = urlsplit(options.VAE_API_ROOT)
FORCE_SCRIPT_NAME = _root.path or None
CSRF_TRUSTED_ORIGINS = [f"{_root.scheme}://{_root.netloc}"]
CSRF_COOKIE_SECURE = SESSION_COOKIE_SECURE = _root.scheme == "https"
SECURE_SSL_REDIRECT = SESSION_COOKIE_SECURE and bool(options.VAE_TLS_CERT or options.VAE_TLS_PROXY)
SECURE_SSL_HOST = _root.netloc
SECURE_HSTS_SECONDS = env.count("VAE_HSTS", 365 * 24 * 3600, minimum=0)
SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True
SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https") if options.VAE_TLS_PROXY else None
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
            "libraries": {"menu": "apps.console.titles"},
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ],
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
    "formatters": {"line": {"()": f"apps.core.runtime.monitoring.logs.{_log_format.capitalize()}Formatter"}},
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
    "ACCESS_TOKEN_EXPIRE_SECONDS": options.VAE_TOKEN_LIFETIME,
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
    "SERVERS": [{"url": options.VAE_API_ROOT}],
    "SERVE_INCLUDE_SCHEMA": False,
    "SORT_OPERATIONS": False,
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

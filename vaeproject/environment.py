"""Reads settings from environment variables. A wrong one raises a one-line `SettingError` that names it."""

import contextlib
import json
import math
import os
import re
import secrets
import sqlite3
import sys
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from vaeproject import postgres_url

OLDEST_SQLITE = (3, 35)  # The first with RETURNING.
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://\S+:[0-9]+")


class SettingError(Exception):
    """Not ImproperlyConfigured, which Django's command line holds back and reports as something else."""


def text(name: str, default: str = "") -> str:
    value = os.environ.get(name, "").strip()
    if name.endswith("_PORT") and _SERVICE_LINK.fullmatch(value):
        return default  # Kubernetes sets NAME_PORT in each pod, for each Service of the namespace.
    return value or default


def flag(name: str) -> bool:
    value = text(name, "false").lower()
    if value not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise SettingError(f"{name} must be true or false, not {value!r}.")
    return value in ("1", "true", "yes", "on")


def choice(name: str, *allowed: str) -> str:
    """One of `allowed`; the first is the default."""
    value = text(name, allowed[0]).lower()
    if value not in allowed:
        raise SettingError(f"{name} must be one of {', '.join(allowed)}, not {value!r}.")
    return value


def count(name: str, default: int, minimum: int = 1) -> int:
    value = text(name, str(default))
    if not value.isdecimal() or int(value) < minimum:
        raise SettingError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def seconds(name: str, default: float) -> float:
    if not text(name):
        return default
    try:
        value = float(text(name))
    except ValueError:
        value = math.nan
    if not 0 < value <= 1e9:
        raise SettingError(f"{name} must be a number of seconds above 0 and up to 1e9, not {text(name)!r}.")
    return value


def names(name: str) -> frozenset[str]:
    """Between commas."""
    values = frozenset(filter(None, map(str.strip, text(name).split(","))))
    if any(re.search(r"[\s;]", value) for value in values):
        raise SettingError(f"{name} must be a list with commas, such as 32,36,37, not {text(name)!r}.")
    return values


def table(name: str, default: dict[str, str], example: str = "") -> dict[str, str]:
    """KEY=VALUE pairs between commas, over the defaults."""
    pairs = [entry.partition("=") for entry in text(name).split(",") if entry.strip()]
    if not all(key.strip() and value.strip() for key, _, value in pairs):
        example = example or ",".join(f"{key}={value}" for key, value in default.items())
        raise SettingError(f"{name} must have the form {example}, not {text(name)!r}.")
    return default | {key.strip().upper(): value.strip() for key, _, value in pairs}


def counts(name: str, default: dict[str, int]) -> dict[str, int]:
    values = table(name, {key: str(value) for key, value in default.items()})
    if values.keys() != default.keys() or not all(value.isdecimal() for value in values.values()):
        raise SettingError(
            f"{name} takes a whole number for each of {', '.join(default)}, not {text(name)!r}."
        )
    return {key: int(value) for key, value in values.items()}


def hex_range(name: str, default: str) -> range:
    match = re.fullmatch("([0-9a-f]{6})-([0-9a-f]{6})", text(name, default).lower())
    if not match or match[1] > match[2]:
        raise SettingError(f"{name} must be a range such as {default}, not {text(name)!r}.")
    return range(int(match[1], 16), int(match[2], 16) + 1)


def corners(name: str) -> list[tuple[float, float]]:
    """Reads a polygon of TS 23.032 as in WKT: a longitude and a latitude for each corner, between commas."""
    with contextlib.suppress(ValueError):
        pairs = [entry.split() for entry in text(name).split(",") if entry]
        found = [(float(lon), float(lat)) for lon, lat in pairs]
        in_range = all(abs(lon) <= 180 and abs(lat) <= 90 for lon, lat in found)
        if not found or (in_range and len(set(found)) >= 3 and len(found) <= 15):
            return found
    raise SettingError(
        f"{name} takes 3 to 15 corners, longitude first, such as '11 48,12 48,12 49', not {text(name)!r}."
    )


def json_object(name: str) -> dict[str, Any]:
    """The message leaves the value out, since it may hold a password."""
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(text(name, "{}")), dict):
            return value
    raise SettingError(f"{name} must be a JSON object.")


def readable_file(name: str) -> Path | None:
    if not text(name):
        return None
    path = Path(text(name)).expanduser().resolve()
    if not path.is_file() or not os.access(path, os.R_OK):
        raise SettingError(f"{name} names {path}, which is not a readable file.")
    return path


def url(name: str, *schemes: str) -> str:
    """The message leaves the value out, since it may hold a password."""
    value = text(name)
    try:
        parts = urlsplit(value)
        valid = parts.scheme in schemes and parts.port != 0
    except ValueError:
        valid = False
    if value and not valid:
        hint = f" {postgres_url.ENCODE}" if "@" in value else ""
        raise SettingError(f"{name} must be a URL of the form {schemes[0]}://host:port/...{hint}")
    return value


def _login_url(name: str, *schemes: str) -> str:
    """Refuses a password whose first part would pass for a host or a port."""
    parts = urlsplit(value := url(name, *schemes))
    if "@" in parts.path + parts.fragment + parts.query.partition("=")[0]:
        raise SettingError(f"{name} cannot be read. {postgres_url.ENCODE}")
    return value


def service_url(name: str, *schemes: str) -> str:
    value = _login_url(name, *schemes)
    if value and not (urlsplit(value).hostname and value.isascii()):
        raise SettingError(f"{name} must be an ASCII URL of the form {schemes[0]}://user:password@host:port")
    return value


def public_root(name: str, default: str, *schemes: str) -> str:
    root = url(name, *schemes).rstrip("/") or default
    parts = urlsplit(root)
    if not parts.hostname or parts.username or parts.query or parts.fragment or not root.isascii():
        raise SettingError(f"{name} must be a scheme, a host and at most a port and a path, in ASCII.")
    return root


def database(database_url: str, data_dir: Path) -> dict[str, Any]:
    if not database_url:
        if sqlite3.sqlite_version_info < OLDEST_SQLITE and not flag("VAE_NO_STORAGE"):
            raise SettingError(
                f"Embedded mode needs SQLite 3.35 or newer, and this Python has {sqlite3.sqlite_version}. "
                "Use a Python with a newer SQLite, or set DATABASE_URL and REDIS_URL."
            )
        return {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": data_dir / "vae.sqlite3",
            "CONN_MAX_AGE": None,
            "OPTIONS": {
                # FULL syncs each commit, which is what lets an acknowledgement mean "stored durably".
                "init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL",
                # A deferred transaction that goes on to write fails at once instead of waiting its turn.
                "transaction_mode": "IMMEDIATE",
                "timeout": 10,
            },
        }
    try:
        config = postgres_url.parse(database_url)
    except ValueError as error:
        raise SettingError(f"DATABASE_URL {error}") from None
    limits = {"connect_timeout": 4, "keepalives_idle": 10, "tcp_user_timeout": 15_000}
    own = {"ENGINE": "apps.core.runtime.database.postgres", "OPTIONS": limits | config.get("OPTIONS", {})}
    return {"CONN_MAX_AGE": None, **config, **own}


def redis_url(authorities: Path | None) -> str:
    """With TLS options that both libraries read. Without any, Celery would trust every certificate."""
    parts = urlsplit(given := _login_url("REDIS_URL", "redis", "rediss"))
    if parts.scheme != "rediss":
        return given
    query = ({"ssl_ca_certs": str(authorities)} if authorities else {}) | dict(parse_qsl(parts.query))
    query["ssl_cert_reqs"] = query.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
    if query["ssl_cert_reqs"] not in ("required", "optional", "none"):
        raise SettingError("ssl_cert_reqs in REDIS_URL must be required, optional or none.")
    return parts._replace(query=urlencode(query)).geturl()


def create_data_dir(data_dir: Path) -> None:
    try:
        if not data_dir.exists():
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            print(f"Created the data folder {data_dir}", file=sys.stderr)
        elif data_dir.stat().st_uid == os.getuid() and not any(data_dir.iterdir()):
            data_dir.chmod(0o700)
        for folder in ("broker", "wake"):
            (data_dir / folder).mkdir(mode=0o700, exist_ok=True)
        # SQLite gives its journal files the mode of the database file.
        if not (data_dir / "vae.sqlite3").exists():
            (data_dir / "vae.sqlite3").touch(mode=0o600)
    except OSError as error:
        raise SettingError(
            f"VAE_DATA_DIR names {data_dir}, which cannot be used: {error.strerror}."
        ) from None


def stored_secret_key(data_dir: Path) -> str:
    path = data_dir / "secret-key"
    try:
        if not path.exists():
            with tempfile.NamedTemporaryFile("w", dir=data_dir) as draft:
                draft.write(secrets.token_urlsafe(50))
                draft.flush()
                os.fsync(draft.fileno())
                os.link(draft.name, path)  # Whole or absent, also when two processes start at once.
    except FileExistsError:
        pass
    except OSError as error:
        raise SettingError(f"VAE_DATA_DIR: cannot write {path}: {error.strerror}.") from None
    if not os.access(path, os.R_OK):
        raise SettingError(f"VAE_DATA_DIR: cannot read {path}.")
    return path.read_text().strip()

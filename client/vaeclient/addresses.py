"""Where the server is, and by which proxy it is reached."""

import contextlib
import ipaddress
import urllib.request
from urllib.parse import urlsplit

SECURE = ("https", "wss")
DEFAULT_API = "http://127.0.0.1:8000"


def checked(url: str, name: str, *schemes: str) -> str:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.username is not None:
            url = "one with a login"
        elif parts.scheme in schemes and parts.hostname and parts.port != 0:
            return url.rstrip("/")
    raise ValueError(f"{name} must be an {' or '.join(schemes[:2])} URL, not {url!r}.")


def link_beside(api: str) -> str:
    """`vae serve` has the link on the next port. A proxy in front serves both on one."""
    parts = urlsplit(api)
    netloc = parts.netloc.removesuffix(":8000") + ":8001" if parts.port == 8000 else parts.netloc
    return parts._replace(scheme=parts.scheme.replace("http", "ws"), netloc=netloc).geturl()


def is_secure(url: str) -> bool:
    return urlsplit(url).scheme in SECURE


def proxy_from_environment(url: str) -> str | None:
    """Not aiohttp's `trust_env`, which also reads .netrc and then rejects our Authorization header."""
    parts, proxies = urlsplit(url), urllib.request.getproxies_environment()
    proxy = proxies.get("https" if is_secure(url) else "http")
    if not proxy or _is_loopback(parts.hostname or ""):
        return None
    if urllib.request.proxy_bypass_environment(parts.netloc, proxies):  # type: ignore[attr-defined]
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"

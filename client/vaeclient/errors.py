"""What can go wrong. Each exception's text names the cause, and holds no secret."""

import os
from collections.abc import Mapping
from typing import Any

import aiohttp

NETWORK_FAULTS = (aiohttp.ClientError, OSError)


class VaeError(Exception):
    """The base of all of this library's exceptions."""


class CredentialsError(VaeError):
    """The credentials cannot be read, or the server does not accept them."""


class Unreachable(VaeError):
    """A fault of the network or the server, which may pass."""


class OutcomeUnknown(Unreachable):
    """The request may have taken effect, so the library does not repeat it."""


class Problem(VaeError):
    """The server's refusal. `details` is its ProblemDetails object (TS 29.571)."""

    def __init__(self, details: Mapping[str, Any], retry_after: float = 0.0) -> None:
        super().__init__(details, retry_after)
        self.details = dict(details)
        self.status: int = details.get("status", 0)
        self.cause: str = details.get("cause", "")
        self.detail: str = details.get("detail") or details.get("title", "")
        self.invalid_params: dict[str, str] = {
            each["param"]: each.get("reason", "") for each in details.get("invalidParams", ())
        }
        self.retry_after = retry_after

    def __str__(self) -> str:
        return f"{self.status} {self.cause}".rstrip() + f": {self.detail}"


class NotDelivered(VaeError):
    """A downlink's report was FAIL, or an MSGin5G message or report got DELY_FAILED."""

    def __init__(self, cause: str, reference: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.reference = reference  # The delivery's URI, or the msgId.


class Closed(VaeError):
    """A connection has ended for good. `code` is the server's close code, or None if we closed it."""

    def __init__(self, reason: str, code: int | None = None) -> None:
        super().__init__(reason)
        self.code = code


class Replaced(Closed):
    """A newer connection has this ueId or websocketUri. To reconnect would only throw that one out."""


class DownloadFailed(VaeError):
    """A file cannot be had, or is not the one that was announced."""


class BadSignature(VaeError):
    """A notification is not from the server, or is too old."""


def describe(error: BaseException) -> str:
    """aiohttp's own texts can hold a request's headers, and with them the token."""
    match error:
        case TimeoutError():
            return "No answer in time"
        case aiohttp.ClientConnectorCertificateError():
            reason = getattr(error.certificate_error, "verify_message", "it cannot be verified")
            return f"The certificate of {error.host} is not trusted: {reason.rstrip('.')}"
        case aiohttp.ClientSSLError():
            return f"The TLS handshake with {error.host}:{error.port} failed"
        case aiohttp.ClientConnectorDNSError():
            return f"Cannot resolve {error.host}"
        case aiohttp.ClientConnectorError():
            cause = os.strerror(error.errno) if error.errno else "no address answered"
            role = "the proxy " if isinstance(error, aiohttp.ClientProxyConnectionError) else ""
            return f"Cannot connect to {role}{error.host}:{error.port}: {cause}"
        case aiohttp.ClientHttpProxyError():
            return f"The proxy answered HTTP {error.status}"
        case aiohttp.WSServerHandshakeError():
            return f"The answer is HTTP {error.status}, not a WebSocket"
        case aiohttp.ClientResponseError():
            return "The answer is not HTTP"
        case aiohttp.ClientPayloadError():
            return "The answer broke off"
    return "Connection closed before an answer came"

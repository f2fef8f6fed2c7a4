"""Why an outbound request got no answer, in words for operators."""

import os
from http import HTTPStatus

import aiohttp

PHRASES = {status.value: f"HTTP {status.value} {status.phrase}" for status in HTTPStatus}


class Failure(Exception):
    """No usable answer came. The reason is for operators, and holds no part of the URI but its host."""

    def __init__(self, reason: str, permanent: bool = False) -> None:
        super().__init__(reason)
        self.permanent = permanent


def phrase(status: int) -> str:
    return PHRASES.get(status) or f"HTTP {status}"


def certificate_rejected(error: Exception) -> str:
    return f"TLS certificate rejected: {getattr(error, 'verify_message', '')}"


def describe(error: Exception, seconds: float) -> str:
    match error:
        case TimeoutError():
            return f"No answer within {seconds:g} s"
        case aiohttp.ClientConnectorCertificateError():
            return certificate_rejected(error.certificate_error)
        case aiohttp.ClientSSLError():
            return "TLS handshake failed"
        case aiohttp.ClientConnectorDNSError():
            return f"Cannot resolve {error.host}"
        case aiohttp.ClientConnectorError():
            cause = os.strerror(error.errno) if error.errno else "no address answered"
            role = "the proxy " if isinstance(error, aiohttp.ClientProxyConnectionError) else ""
            return f"Cannot connect to {role}{error.host}:{error.port}: {cause}"
        case aiohttp.ClientPayloadError():
            return "The answer broke off"
        case aiohttp.WSServerHandshakeError():
            return f"The answer is HTTP {error.status}, not a WebSocket"
        case aiohttp.ClientResponseError():
            return "The answer is not HTTP"
    return "Connection closed before an answer came"

"""ProblemDetails (TS 29.571), with the causes of TS 29.500 table 5.2.7.2-1."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from apps.core.runtime.database.dbthread import OUTAGE

logger = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
UNSPECIFIED = "UNSPECIFIED_MSG_FAILURE"


class Problem(Exception):
    """An error for the sender to see, over HTTP or in a frame."""

    def __init__(
        self,
        status: int,
        detail: str,
        cause: str = UNSPECIFIED,
        invalid_params: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.cause = cause
        self.invalid_params = invalid_params or {}
        self.headers = headers or {}

    def details(self) -> dict[str, Any]:
        title = HTTPStatus(self.status).phrase
        details = {"status": self.status, "title": title, "detail": self.detail, "cause": self.cause}
        if self.invalid_params:
            details["invalidParams"] = [
                {"param": param, "reason": reason} for param, reason in self.invalid_params.items()
            ]
        return details


def malformed(detail: str) -> Problem:
    return Problem(400, detail, "INVALID_MSG_FORMAT")


def invalid(cause: str, reasons: Mapping[str, str]) -> Problem:
    """`reasons` maps JSON pointers to phrases that complete them."""
    return Problem(400, "; ".join(f"{param} {reason}" for param, reason in reasons.items()), cause, reasons)


def unauthenticated(token: str) -> Problem:
    if token:
        detail, challenge = "The token is unknown, expired or revoked.", 'Bearer error="invalid_token"'
    else:
        detail, challenge = "Send a token from /oauth2/token as 'Authorization: Bearer ...'.", "Bearer"
    return Problem(401, detail, headers={"WWW-Authenticate": challenge})


def forbidden(pointer: str, reason: str, cause: str = UNSPECIFIED) -> Problem:
    return Problem(403, f"{pointer} {reason}", cause, {pointer: reason})


def too_large(limit: int) -> Problem:
    return Problem(413, f"The body is larger than the limit of {limit} bytes.")


def unavailable(detail: str) -> Problem:
    return Problem(503, detail, "NF_CONGESTION", headers={"Retry-After": "2"})


def from_exception(error: Exception) -> Problem:
    if isinstance(error, Problem):
        return error
    if isinstance(error, OUTAGE):
        logger.warning("The database is unavailable: %s", str(error).partition("\n")[0])
        return unavailable("The database is unavailable. Try again.")
    logger.error("Unexpected error", exc_info=error)
    return Problem(500, "The server failed. The operator's log has the cause.", "SYSTEM_FAILURE")

"""Describes operations for drf-spectacular, with what all of them have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

from django.conf import settings
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.utils import (
    OpenApiCallback,
    OpenApiExample,
    OpenApiParameter,
    OpenApiResponse,
    extend_schema,
)

from apps.core.sbi import problems
from apps.core.sbi.serializers import DataType, ProblemDetails, TestNotification
from apps.core.sbi.views import JSON, BearerAuthentication

EXAMPLE_NOTIF_URI = "http://127.0.0.1:9000/notify"  # Where `vae listen` listens.

ERRORS = {
    401: "The token is missing, unknown, expired or revoked.",
    403: "The client's role, identities or services do not allow this.",
    404: "The resource does not exist, has expired, or belongs to another client.",
    406: "The Accept header rules out JSON.",
    429: "The client is over its rate limit. See Retry-After.",
    503: "The database is unavailable. See Retry-After.",
}
BODY_ERRORS = {
    400: "The body is wrong. invalidParams says where.",
    413: "The body is too large.",
    415: "The Content-Type is wrong.",
}
LOCATION = OpenApiParameter(
    "Location", str, OpenApiParameter.HEADER, True, "The URI of the new resource.", response=[201]
)


class BearerScheme(OpenApiAuthenticationExtension):
    target_class = BearerAuthentication
    name = "oAuth2ClientCredentials"

    def get_security_definition(self, auto_schema: Any) -> dict[str, Any]:
        flow = {"tokenUrl": f"{settings.VAE_API_ROOT}/oauth2/token", "scopes": {}}
        return {"type": "oauth2", "flows": {"clientCredentials": flow}}


class Api:
    """The operations of one 3GPP API."""

    def __init__(self, name: str) -> None:
        self.name = name

    def operation(
        self,
        operation_id: str,
        summary: str,
        *,
        status: int = 200,
        request: type[DataType] | None = None,
        response: type[DataType] | None = None,
        media_type: str = JSON,
        examples: Mapping[str, Any] | None = None,
        callbacks: Sequence[OpenApiCallback] = (),
        parameters: Sequence[OpenApiParameter] = (),
        errors: Mapping[int, str] | None = None,
    ) -> Any:
        errors = {**ERRORS, **(BODY_ERRORS if request else {}), **(errors or {})}
        responses: dict[Any, Any] = {(status, JSON): OpenApiResponse(response, "Done.")}
        for code, description in sorted(errors.items()):
            responses[code, problems.MEDIA_TYPE] = OpenApiResponse(ProblemDetails, description)
        return extend_schema(
            operation_id=operation_id,
            summary=summary,
            description="",
            tags=[self.name],
            request={media_type: request} if request else None,
            responses=responses,
            parameters=[*parameters, *([LOCATION] if status == 201 else [])],
            examples=[
                OpenApiExample(name, value, request_only=True, media_type=media_type)
                for name, value in (examples or {}).items()
            ],
            callbacks=list(callbacks),
        )


def example_uri(collection: str) -> str:
    return f"https://vae.example{collection}/0b9f6c1e-5d0a-4c57-9a4e-2f6d3b8a7c10"


def callback(
    name: str,
    summary: str,
    body: Any,
    example: Any,
    attribute: str = "notifUri",
    suffix: str = "",
    answer: Any = None,
) -> OpenApiCallback:
    """A notification that the server posts to a URI in the request."""
    answers = {200: OpenApiResponse(answer, "Received, with an answer.")} if answer else {}
    return OpenApiCallback(
        name=name,
        path=f"{{$request.body#/{attribute}}}" + (suffix and f"/{suffix}"),
        decorator=extend_schema(
            summary=summary,
            request={JSON: body},
            responses={**answers, 204: OpenApiResponse(description="Received. Any 2xx status will do.")},
            examples=[OpenApiExample("Example", example, request_only=True)],
        ),
    )


TEST_NOTIFICATION = callback(
    "testNotification",
    "Sent at once if requestTestNotification is true and feature 1 was agreed",
    TestNotification,
    {"subscription": "https://vae.example/the/URI/in/the/Location/header"},
)

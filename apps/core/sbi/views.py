"""The base of every API view."""

from collections.abc import Sequence
from typing import Any, ClassVar

from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseBase, HttpResponseNotAllowed
from rest_framework.authentication import BaseAuthentication
from rest_framework.views import APIView

from apps.core.clients import principals
from apps.core.clients.models import Role
from apps.core.sbi import codec, problems, responses, services, throttle
from apps.core.sbi.models import BaseResource, EndReason
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType

JSON = "application/json"
MERGE_PATCH = "application/merge-patch+json"


class BearerAuthentication(BaseAuthentication):
    def authenticate(self, request: HttpRequest) -> tuple[principals.Principal, None]:
        token = principals.bearer_token(request.META.get("HTTP_AUTHORIZATION", ""))
        if principal := token and principals.authenticate(token):
            return principal, None
        if token:
            detail, challenge = "The token is unknown, expired or revoked.", 'Bearer error="invalid_token"'
        else:
            detail, challenge = "Send a token from /oauth2/token as 'Authorization: Bearer ...'.", "Bearer"
        raise Problem(401, detail, headers={"WWW-Authenticate": challenge})


class ApiView(APIView):
    """Checks the method, token, rate, role and Accept header. Errors are raised as `Problem`."""

    roles: ClassVar[Sequence[str]] = (Role.APP,)
    authentication_classes = [BearerAuthentication]
    permission_classes = []
    http_method_names = ["get", "head", "post", "put", "patch", "delete"]
    principal: principals.Principal

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        # DRF's own dispatch negotiates among parsers and renderers, and there is one of each.
        method = (request.method or "").lower()
        if method not in self.http_method_names or not hasattr(self, method):
            return HttpResponseNotAllowed(self.allowed_methods)
        self.principal, _ = BearerAuthentication().authenticate(request)
        throttle.admit(self.principal)
        if self.principal.role not in self.roles:
            needed = " or ".join(self.roles)
            raise Problem(403, f"This API needs a client with the role {needed}, not {self.principal.role}.")
        accept = request.META.get("HTTP_ACCEPT")
        if accept and accept not in ("*/*", JSON) and method != "delete" and not request.accepts(JSON):
            raise Problem(406, f"Responses are {JSON}, which the Accept header rules out.")
        return getattr(self, method)(request, *args, **kwargs)

    def body(self, data_type: type[DataType]) -> dict[str, Any]:
        request = self.request
        expected = MERGE_PATCH if request.method == "PATCH" else JSON
        if request.content_type != expected:
            headers = {"Accept-Patch": expected} if request.method == "PATCH" else None
            raise Problem(415, f"Send the body with 'Content-Type: {expected}'.", headers=headers)
        if request.META.get("HTTP_CONTENT_ENCODING", "identity").lower() != "identity":
            raise Problem(415, "Send the body uncompressed.", headers={"Accept-Encoding": "identity"})
        if int(request.META.get("CONTENT_LENGTH") or 0) > settings.VAE_MAX_BODY:
            raise problems.too_large(settings.VAE_MAX_BODY)
        return data_type.read(codec.read_object(request.body))


class ResourceView(ApiView):
    """GET and DELETE of an individual resource, whose id is the path's only variable."""

    model: ClassVar[type[BaseResource]]

    def resource(self) -> Any:
        [resource_id] = self.kwargs.values()
        return services.find(self.model._default_manager.all(), self.principal, pk=resource_id)

    def get(self, request: HttpRequest, **_: str) -> HttpResponse:
        return responses.ok(self.resource())

    def delete(self, request: HttpRequest, **_: str) -> HttpResponse:
        services.end(self.resource(), EndReason.DELETED)
        return responses.no_content()

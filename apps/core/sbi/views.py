"""The base of every API view."""

from collections.abc import Sequence
from typing import Any, ClassVar

from django.http import HttpRequest, HttpResponse, HttpResponseBase, HttpResponseNotAllowed
from rest_framework.authentication import BaseAuthentication
from rest_framework.serializers import Field, ValidationError
from rest_framework.views import APIView

from apps.core.clients import principals
from apps.core.clients.models import Role
from apps.core.runtime.calls import Call
from apps.core.sbi import codec, fields, problems, responses, services, throttle, updates
from apps.core.sbi.models import BaseResource, EndReason, Resource
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType

JSON = "application/json"
ANY_JSON = (None, "", "*/*", JSON)  # The usual Accept headers.
PRINCIPAL = "vae.principal"  # In request.META, for middleware.
MERGE_PATCH = "application/merge-patch+json"


class BearerAuthentication(BaseAuthentication):
    def authenticate(self, request: HttpRequest) -> tuple[principals.Principal, None]:
        token = principals.bearer_token(request.META.get("HTTP_AUTHORIZATION", ""))
        if principal := token and principals.authenticate(token):
            return principal, None
        raise problems.unauthenticated(token)


# Checks the method, token, rate, role and Accept header. Errors are raised as `Problem`.
# The base classes have no docstrings, which /openapi.json would give as each operation's description.
class ApiView(APIView):
    roles: ClassVar[Sequence[str]] = (Role.APP,)
    authentication_classes = [BearerAuthentication]
    permission_classes = []
    # None: any Accept header will do. A view that answers 204 has only problems for a body, and says so here.
    produces: ClassVar[str | None] = JSON
    scoped: ClassVar[bool] = True
    shows_positions: ClassVar[bool] = False  # It is closed to a client without that right.
    http_method_names = ["get", "head", "post", "put", "patch", "delete"]
    principal: principals.Principal

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        # DRF's own dispatch negotiates among parsers and renderers, and there is one of each.
        method = (request.method or "").lower()
        if method not in self.http_method_names or not hasattr(self, method):
            return HttpResponseNotAllowed(self.allowed_methods)
        self.principal, _ = BearerAuthentication().authenticate(request)
        throttle.admit(self.principal)
        request.META[PRINCIPAL] = self.principal
        if self.scoped:
            services.require_scope(self.principal, request.path_info)
        if self.principal.role not in self.roles:
            needed = " or ".join(self.roles)
            raise Problem(403, f"This API needs a client with the role {needed}, not {self.principal.role}.")
        if self.shows_positions:
            services.require_positions(self.principal)
        accept = request.META.get("HTTP_ACCEPT")
        if (
            self.produces
            and accept not in ANY_JSON
            and method != "delete"
            and not _accepts(request, self.produces)
        ):
            raise Problem(406, f"Responses are {self.produces}, which the Accept header rules out.")
        return getattr(self, method)(request, *args, **kwargs)

    @classmethod
    def caller_of(cls, call: Call) -> principals.Principal | None:
        """For a group: the client, if `dispatch` would plainly admit it. The throttle is still to come."""
        token = principals.bearer_token(call.meta.get("HTTP_AUTHORIZATION", ""))
        is_plain = (
            call.has_type(JSON) and call.meta.get("HTTP_ACCEPT") in ANY_JSON and not cls.shows_positions
        )
        # A token with dots is another issuer's, which has a scope, and whose calls are logged.
        principal = principals.authenticate(token) if is_plain and token and "." not in token else None
        return principal if principal and principal.role in cls.roles else None

    def body(self, data_type: type[DataType]) -> dict[str, Any]:
        expected = MERGE_PATCH if self.request.method == "PATCH" else JSON
        return data_type.read(codec.read_object(read_body(self.request, expected)))

    def query(self, name: str, field: Field) -> Any:
        """A query parameter's value, or None."""
        values = self.request.GET.getlist(name)
        kind = "MANDATORY" if field.required else "OPTIONAL"
        try:
            if len(values) > 1:
                fields.incorrect("must be given once")
            if values or not field.required:
                return field.to_internal_value(values[0]) if values else None
        except ValidationError as error:
            raise problems.invalid(
                f"{kind}_QUERY_PARAM_INCORRECT", {f"query {name}": str(error.args[0])}
            ) from None
        raise problems.invalid("MANDATORY_QUERY_PARAM_MISSING", {f"query {name}": "is required"})


def _accepts(request: HttpRequest, media_type: str) -> bool:
    """Django's own test refuses `application/json; charset=utf-8`, though JSON has no parameters."""
    ranges = (JSON, media_type, "application/*", "*/*")
    return any(f"{each.main_type}/{each.sub_type}" in ranges for each in request.accepted_types)


def read_body(request: HttpRequest, *media_types: str) -> bytes:
    if request.content_type not in media_types:
        headers = {"Accept-Patch": media_types[0]} if request.method == "PATCH" else None
        raise Problem(415, f"Send the body with 'Content-Type: {media_types[0]}'.", headers=headers)
    if request.META.get("HTTP_CONTENT_ENCODING", "identity").lower() != "identity":
        raise Problem(415, "Send the body uncompressed.", headers={"Accept-Encoding": "identity"})
    return request.body


# POST to a collection whose resources are made by the service that also changes them.
class CollectionView(ApiView):
    model: ClassVar[type[Resource]]
    data_type: ClassVar[type[DataType]]
    revise: ClassVar[Any]  # The service that `updates.create` calls, as a `staticmethod`.

    def post(self, request: HttpRequest) -> HttpResponse:
        return responses.created(
            updates.create(self.model, self.principal, self.body(self.data_type), self.revise)
        )


# GET and DELETE of an individual resource, whose id is the path's only variable.
class ResourceView(ApiView):
    model: ClassVar[type[BaseResource]]

    def resource(self) -> Any:
        [resource_id] = self.kwargs.values()
        return services.find_by_id(self.model, self.principal, resource_id)

    def get(self, request: HttpRequest, **_: str) -> HttpResponse:
        return responses.ok(self.resource())

    def delete(self, request: HttpRequest, **_: str) -> HttpResponse:
        services.end(self.resource(), EndReason.DELETED)
        return responses.no_content()


# Also PUT, and with a `patch_type` PATCH.
class EditableResourceView(ResourceView):
    data_type: ClassVar[type[DataType]]
    patch_type: ClassVar[type[DataType] | None] = None
    patch_rules: ClassVar[updates.Patch | None] = None  # By default the result must be a `data_type`.
    revise: ClassVar[Any]  # The service that `updates.update` calls, as a `staticmethod`.

    def __init_subclass__(cls) -> None:
        if not cls.patch_type:
            cls.http_method_names = [method for method in cls.http_method_names if method != "patch"]

    def put(self, request: HttpRequest, **_: str) -> HttpResponse:
        return self._update(self.body(self.data_type))

    def patch(self, request: HttpRequest, **_: str) -> HttpResponse:
        rules = self.patch_rules or updates.Patch(result_type=self.data_type)
        return self._update(self.body(self.patch_type or self.data_type), rules)

    def _update(self, body: dict[str, Any], patch: updates.Patch | None = None) -> HttpResponse:
        [resource_id] = self.kwargs.values()
        model: Any = self.model
        return responses.ok(updates.update(model, self.principal, resource_id, body, self.revise, patch))

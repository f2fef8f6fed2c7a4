"""The OAuth2 endpoints: client credentials (RFC 6749 section 4.4) and revocation (RFC 7009)."""

from typing import Any

from django.db import DataError
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.utils import timezone
from django.views import View
from oauth2_provider.models import AccessToken
from oauth2_provider.oauth2_validators import OAuth2Validator
from oauth2_provider.views.mixins import OAuthLibMixin

from apps.core.clients import principals, services
from apps.core.clients.models import Client

MAX_SCOPE = 1024


class Validator(OAuth2Validator):
    def authenticate_client(self, request: Any, *args: Any, **kwargs: Any) -> bool:
        try:
            known = super().authenticate_client(request, *args, **kwargs)
        except DataError:  # PostgreSQL refuses to compare a client_id that holds U+0000.
            return False
        return known and Client.objects.filter(application=request.client, enabled=True).exists()

    def _check_secret(self, provided_secret: str, stored_secret: str) -> bool:
        if super()._check_secret(provided_secret, stored_secret):
            return True
        rotated = Client.objects.filter(earlier_secret_until__gt=timezone.now())
        earlier = rotated.filter(application__client_secret=stored_secret).first()
        return earlier is not None and super()._check_secret(provided_secret, earlier.earlier_secret_hash)

    def validate_scopes(self, client_id: str, scopes: list[str], *args: Any, **kwargs: Any) -> bool:
        """Rights come from the client, so whatever scope its software asks for is granted."""
        scope = " ".join(scopes)
        return len(scope) <= MAX_SCOPE and scope.isprintable()

    def revoke_token(self, token: str, token_type_hint: str, request: Any, *args: Any, **kwargs: Any) -> None:
        own = AccessToken.objects.filter(application=request.client)
        services.revoke_tokens(own.filter(token_checksum=principals.checksum(token)))


class OAuthView(OAuthLibMixin, View):
    http_method_names = ["post"]

    def post(self, request: HttpRequest) -> HttpResponse:
        try:
            if request.content_type not in ("application/x-www-form-urlencoded", "multipart/form-data"):
                raise ValueError
            _, headers, body, status = self.answer(request)
        except ValueError:  # oauthlib's answer to what it cannot decode.
            description = "Send the parameters in the body, as application/x-www-form-urlencoded."
            return JsonResponse({"error": "invalid_request", "error_description": description}, status=400)
        return HttpResponse(body or "", status=status, headers=headers)

    def answer(self, request: HttpRequest) -> tuple[str, dict[str, str], str, int]:
        raise NotImplementedError


class TokenView(OAuthView):
    def answer(self, request: HttpRequest) -> tuple[str, dict[str, str], str, int]:
        return self.create_token_response(request)


class RevokeView(OAuthView):
    def answer(self, request: HttpRequest) -> tuple[str, dict[str, str], str, int]:
        return self.create_revocation_response(request)

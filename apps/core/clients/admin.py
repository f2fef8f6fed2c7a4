from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils import timezone

from apps.core.clients import services
from apps.core.clients.models import Client, Token
from apps.core.runtime.adminkit import LinesField, Page, ReadOnlyPage, choice_filter


class ClientForm(forms.ModelForm):
    ids = LinesField(
        label="Identities",
        required=False,
        help_text="One glob over appSerId or ueId on each line. None allows any.",
    )
    services = LinesField(required=False, help_text="One V2X service id on each line. None allows any.")


@admin.register(Client)
class ClientAdmin(Page):
    form = ClientForm
    list_display = ["name", "role", "client_id", "identities", "allowed_services", "enabled", "created_at"]
    list_filter = ["role", "enabled", "release16"]
    list_select_related = ["application"]
    search_fields = ["name", "application__client_id"]
    readonly_fields = ["client_id", "enabled", "created_at", "signing_secret"]
    actions = ["revoke_tokens", "disable", "enable"]

    def get_fields(self, request: HttpRequest, obj: Client | None = None) -> list[str]:
        secret = ["signing_secret"] if self.has_operate_permission(request) else []
        rights = ["role", "ids", "services", "release16", "rate_limit"]
        return ["name", "client_id", *secret, *rights, "enabled", "created_at"]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False  # `vae addclient` can show the secret.

    def has_delete_permission(self, request: HttpRequest, obj: Client | None = None) -> bool:
        return False  # Its records name it. Disable it.

    def save_model(self, request: HttpRequest, obj: Client, form: Any, change: bool) -> None:
        obj.save(update_fields=form.changed_data)
        if {"role", "ids", "services"} & set(form.changed_data):
            services.rights_changed(obj)

    @admin.display(description="client_id")
    def client_id(self, client: Client) -> str:
        return client.application.client_id

    def identities(self, client: Client) -> str:
        return ", ".join(client.ids) or "any"

    @admin.display(description="services")
    def allowed_services(self, client: Client) -> str:
        return ", ".join(client.services) or "any"

    @admin.action(description="Revoke tokens", permissions=["operate"])
    def revoke_tokens(self, request: HttpRequest, clients: QuerySet[Client]) -> HttpResponse | None:
        consequence = "Their tokens stop working and their devices are disconnected. They can get new tokens."
        return self.confirmed(request, clients, "revoke_tokens", consequence, services.revoke_all_tokens)

    @admin.action(description="Disable", permissions=["operate"])
    def disable(self, request: HttpRequest, clients: QuerySet[Client]) -> HttpResponse | None:
        consequence = (
            "They lose their tokens and get no new ones. Their devices are disconnected, their deliveries "
            "are no longer sent, and their waiting notifications are cancelled."
        )
        return self.confirmed(
            request, clients, "disable", consequence, lambda c: services.set_enabled(c, False)
        )

    @admin.action(description="Enable", permissions=["operate"])
    def enable(self, request: HttpRequest, clients: QuerySet[Client]) -> HttpResponse | None:
        consequence = "They can get tokens again, and their subscriptions resume."
        return self.confirmed(
            request, clients, "enable", consequence, lambda c: services.set_enabled(c, True)
        )


@admin.register(Token)
class TokenAdmin(ReadOnlyPage):
    list_display = ["__str__", "client", "scope", "created", "expires"]
    fields = ["client", "scope", "created", "expires"]
    list_filter = [
        choice_filter(
            "state",
            valid=lambda: Q(expires__gt=timezone.now()),
            expired=lambda: Q(expires__lte=timezone.now()),
        ),
        "application__vae_client",
    ]
    list_select_related = ["application__vae_client"]
    search_fields = ["application__vae_client__name", "application__client_id"]
    actions = ["revoke"]

    def client(self, token: Token) -> Client:
        return token.application.vae_client

    @admin.action(description="Revoke", permissions=["operate"])
    def revoke(self, request: HttpRequest, tokens: QuerySet[Token]) -> HttpResponse | None:
        consequence = "They stop working, and devices that connected with them are disconnected."
        return self.confirmed(
            request,
            tokens,
            "revoke",
            consequence,
            lambda token: services.revoke_tokens(tokens.filter(pk=token.pk)),
        )

from datetime import datetime
from typing import Any

from django.contrib import admin
from django.http import HttpRequest

from apps.core.capif.models import Call, Invoker, Provider, Revocation
from apps.core.runtime.adminkit import Page, ReadOnlyPage


@admin.register(Provider)
class ProviderAdmin(ReadOnlyPage):
    empty_hint = "To expose the APIs through a CAPIF core, run vae capif register."
    list_display = ["aef_id", "core", "health", "certificates_expire", "renewal_error", "published"]
    list_filter = ["core__enabled"]
    search_fields = ["core__name"]
    fields = [*list_display, "folder", "token_key"]

    def health(self, provider: Provider) -> str:
        return provider.core.last_error or provider.core.health

    def certificates_expire(self, provider: Provider) -> datetime | None:
        return provider.expires_at

    def published(self, provider: Provider) -> str:
        return ", ".join(sorted(provider.api_ids)) or "none"


@admin.register(Invoker)
class InvokerAdmin(Page):
    empty_hint = "An invoker gets a client at its first call. Add it here before that to choose the client."
    list_display = ["invoker_id", "client", "log_error", "unlogged", "created_at"]
    list_filter = ["client"]
    list_select_related = ["client"]
    search_fields = ["invoker_id", "client__name"]
    autocomplete_fields = ["client"]
    readonly_fields = ["log_error", "unlogged"]
    fields = ["invoker_id", "client", *readonly_fields]

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False  # It would come back with a new client and no revocations. Disable its client.


@admin.register(Call)
class CallAdmin(ReadOnlyPage):
    empty_hint = "An invoker's calls wait here until the CAPIF core has logged them."
    list_display = ["__str__", "invoker", "api_name", "created_at"]
    list_filter = ["created_at"]
    list_select_related = ["invoker"]
    search_fields = ["invoker__invoker_id__exact"]


@admin.register(Revocation)
class RevocationAdmin(ReadOnlyPage):
    empty_hint = "When the CAPIF core or an operator revokes an invoker's tokens, that is kept here."
    list_display = ["invoker", "api_name", "cause", "at"]
    list_filter = ["at"]
    list_select_related = ["invoker"]
    search_fields = ["invoker__invoker_id"]

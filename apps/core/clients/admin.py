from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html, format_html_join
from unfold.widgets import UnfoldAdminDecimalFieldWidget

from apps.core.clients import services
from apps.core.clients.models import LIMITS, Client, Role, Token
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import LinesField, Page, ReadOnlyPage, ReasonForm, choice_filter

NEW_SECRET = "vae.new_secret"
OUTLIVES_RIGHTS = ("max_resources", "max_deliveries")  # The limits that count it.
ON_EDITING = (
    "New rights apply at once, also to connected devices. Only those that the rights no longer cover are "
    "disconnected. Subscriptions, other resources and held deliveries go on until you revoke them, but "
    "uplinks of a service that is taken away stop."
)


def _may_have_lost_rights(client: Client, before: dict[str, Any]) -> bool:
    """Compares the lists as they are written, since one glob may or may not include another."""
    lists = (before["ids"], client.ids), (before["services"], client.services)
    return before["role"] != client.role or any(new and not (old and {*old} <= {*new}) for old, new in lists)


def _place(limit: Any) -> int:
    return LIMITS.index(limit.name)


class RotationForm(ReasonForm):
    hours = forms.FloatField(
        label="Overlap, in hours",
        initial=24,
        min_value=0,
        max_value=24 * 90,
        widget=UnfoldAdminDecimalFieldWidget,
        help_text="0 ends the present secret at once. An overlap from an earlier rotation ends in any case.",
    )


class ClientForm(forms.ModelForm):
    ids = LinesField(
        label="Identities",
        required=False,
        help_text="One glob over appSerId or ueId on each line. None allows any that is free.",
    )
    services = LinesField(required=False, help_text="One V2X service id on each line. None allows any.")

    def clean_name(self) -> str:
        name = self.cleaned_data["name"]
        if "name" in self.changed_data and Client.objects.filter(name=name).exists():
            raise forms.ValidationError("A client has this name already. If its secret is lost, rotate that.")
        return name


@admin.register(Client)
class ClientAdmin(Page):
    empty_hint = "Add a client for each application server and fleet."
    form = ClientForm
    list_display = ["name", "role", "client_id", "identities", "allowed_services", "enabled", "created_at"]
    list_filter = ["role", "enabled", "release16"]
    list_select_related = ["application"]
    search_fields = ["name", "application__client_id"]
    readonly_fields = ["client_id", "enabled", "created_at", "signing_secret", "overlaps", "usage"]
    actions = ["rotate_secret", "rotate_signing_secret", "revoke_tokens", "disable", "enable"]

    def get_fields(self, request: HttpRequest, obj: Client | None = None) -> list[str]:
        secret = ["signing_secret"] if self.has_operate_permission(request) else []
        rights = ["role", "ids", "services", "positions", "release16", "rate_limit"]
        own = ["name", "client_id", *secret, *rights, "enabled", "overlaps", "created_at"]
        return own if obj else ["name", *rights]

    def get_fieldsets(self, request: HttpRequest, obj: Client | None = None) -> Any:
        limits = {"fields": [*(["usage"] if obj else []), *LIMITS]}
        note = {"description": ON_EDITING} if obj and self.has_change_permission(request, obj) else {}
        return [(None, {"fields": self.get_fields(request, obj), **note}), ("Limits", limits)]

    @admin.display(description="in use")
    def usage(self, client: Client) -> str:
        figures = (
            (*each.usage(client.pk), each.noun) for each in sorted(declarations.listed("limits"), key=_place)
        )
        lines = ((f"{used:,}", f"{most:,}", noun) for used, most, noun in figures)
        return format_html_join("", "<div>{} of {} {}</div>", lines)

    def has_delete_permission(self, request: HttpRequest, obj: Client | None = None) -> bool:
        return False  # Its records name it. Disable it.

    def save_model(self, request: HttpRequest, obj: Client, form: Any, change: bool) -> None:
        if not change:
            obj.application, request.META[NEW_SECRET] = services.create_application(obj.name)
            obj.save()
            return
        obj.save(update_fields=form.changed_data)
        if {"role", "ids", "services"} & set(form.changed_data):
            services.apply_rights(obj, "role" in form.changed_data)
        if _may_have_lost_rights(obj, form.initial):
            self._say_what_goes_on(request, obj)

    def _say_what_goes_on(self, request: HttpRequest, client: Client) -> None:
        limits = (each for each in declarations.listed("limits") if each.name in OUTLIVES_RIGHTS)
        counts = ((each.noun, each.usage(client.pk)[0]) for each in sorted(limits, key=_place))
        if kept := ", ".join(f"{noun}: {count:,}" for noun, count in counts if count):
            warning = format_html(
                "What {} made under its earlier rights goes on ({}). Its subscriptions still get uplinks of "
                'the services that it may use. To stop that, <a class="underline" '
                'href="{}?state=active&amp;client__id__exact={}">revoke its resources</a> or disable it.',
                *(client, kept, reverse("admin:sbi_resource_changelist"), client.pk),
            )
            self.message_user(request, warning, "warning")

    def response_add(self, request: HttpRequest, obj: Client, *args: Any) -> HttpResponse:
        signing = {} if obj.role == Role.DEVICE else {"signing_secret": obj.signing_secret}
        return self._show(request, [(obj, {"client_secret": request.META.pop(NEW_SECRET)} | signing)])

    def _show(self, request: HttpRequest, secrets: list[tuple[Client, dict[str, str]]]) -> HttpResponse:
        """In the answer to the POST, so that they pass through neither the session nor a cookie."""
        return self.render(request, "admin/secrets.html", title="Copy these now", secrets=secrets)

    def _rotate(
        self,
        request: HttpRequest,
        clients: QuerySet[Client],
        name: str,
        rotate: Callable[[Client, timedelta], str],
        consequence: str,
    ) -> HttpResponse | None:
        def act(client: Client, hours: float) -> tuple[Client, dict[str, str]]:
            return client, {name: rotate(client, timedelta(hours=hours))}

        show = partial(self._show, request)
        return self.confirmed(request, clients, rotate.__name__, consequence, act, RotationForm, show)

    @admin.action(description="Rotate client_secret", permissions=["operate"])
    def rotate_secret(self, request: HttpRequest, clients: QuerySet[Client]) -> HttpResponse | None:
        consequence = "The present secret gets tokens until the overlap ends. Issued tokens stay valid."
        return self._rotate(request, clients, "client_secret", services.rotate_secret, consequence)

    @admin.action(description="Rotate signing secret", permissions=["operate"])
    def rotate_signing_secret(self, request: HttpRequest, clients: QuerySet[Client]) -> HttpResponse | None:
        consequence = "Until the overlap ends, notifications are signed with both secrets."
        return self._rotate(request, clients, "signing_secret", services.rotate_signing_secret, consequence)

    @admin.display(description="earlier secrets")
    def overlaps(self, client: Client) -> str:
        ends = {"client_secret": client.earlier_secret_until, "signing secret": client.earlier_signing_until}
        valid = [f"{name} until {end:%F %T}" for name, end in ends.items() if end and end > timezone.now()]
        return ", ".join(valid) or "none"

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
            "are no longer sent or shown on the map, and no vehicle is told to drop them. Nothing is sent to "
            "them: a notification whose turn comes meanwhile is cancelled."
        )
        return self.confirmed(
            request, clients, "disable", consequence, lambda c: services.set_enabled(c, False)
        )

    @admin.action(description="Enable", permissions=["operate"])
    def enable(self, request: HttpRequest, clients: QuerySet[Client]) -> HttpResponse | None:
        consequence = (
            "They can get tokens again, their subscriptions resume, and their deliveries that are still held "
            "are sent. So are the reports that they have missed. Their devices must register again, over "
            "V1-AE too."
        )
        return self.confirmed(
            request, clients, "enable", consequence, lambda c: services.set_enabled(c, True)
        )


@admin.register(Token)
class TokenAdmin(ReadOnlyPage):
    empty_hint = "Clients get tokens at /oauth2/token. Try vae token."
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

    def audit_name(self, row: Token) -> str:
        return f"{row} of {self.client(row)}"

    @admin.action(description="Revoke", permissions=["operate"])
    def revoke(self, request: HttpRequest, tokens: QuerySet[Token]) -> HttpResponse | None:
        consequence = "They stop working, and devices that connected with them are disconnected."
        return self.confirmed(
            request,
            tokens,
            "revoke",
            consequence,
            lambda token: services.revoke_tokens(Token.objects.filter(pk=token.pk)),
        )

from typing import Any

from django.conf import settings
from django.contrib import admin
from django.db.models import Count, Exists, Prefetch, Q, QuerySet, Subquery
from django.db.models.expressions import OuterRef
from django.http import HttpRequest
from django.template.defaultfilters import filesizeformat
from django.template.loader import render_to_string
from django.utils.html import format_html
from unfold.decorators import display

from apps.core.devices.admin import DeliveryAdmin
from apps.core.devices.models import Receipt
from apps.core.runtime.adminkit import (
    ReadOnlyInline,
    ReadOnlyPage,
    choice_filter,
    count_of,
    list_link,
    without_password,
)
from apps.core.runtime.background.housekeeping import ago
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.file_distribution.models import (
    Broadcast,
    Download,
    File,
    FileDistribution,
    FileOffer,
    FileStatus,
)

_REASONS_SHOWN = 10


def _refusals(offer: Any) -> QuerySet[Receipt]:
    return Receipt.objects.filter(delivery=offer).exclude(refusal="")


def _is_refused() -> Exists:
    return Exists(_refusals(OuterRef("offer")))


def _status(file: Any) -> str:
    troubles = ["a problem"] * bool(file.problem) + ["refusals"] * bool(file.refused)
    return f"{file.status} with {' and '.join(troubles)}" if troubles else file.status


class FileColumns:
    def with_counts(self, files: QuerySet[File]) -> QuerySet[File]:
        return files.select_related("distribution").annotate(
            begun=count_of(Download.objects.filter(offer=OuterRef("offer"))),
            done=count_of(Receipt.objects.filter(delivery=OuterRef("offer"), refusal="")),
            refused=count_of(_refusals(OuterRef("offer"))),
        )

    @admin.display(description="fileDisplayUri")
    def name(self, file: File) -> str:
        return str(file)

    @admin.display(description="size")
    def readable_size(self, file: File) -> str:
        return "-" if file.size is None else filesizeformat(file.size)

    def vehicles(self, file: Any) -> str:
        if not file.offer_id:  # It is broadcast, or not fetched yet.
            return "-"
        ended = file.distribution.ended_at
        if ended and file.distribution.created_at < ago(settings.VAE_RETENTION_SUCCESS):
            return list_link(Download, f"{file.begun} began. Older answers are purged", file=file.pk)
        counts = list_link(Download, f"{file.begun} began, {file.done} have it", file=file.pk)
        if not file.refused:
            return counts
        refused = list_link(Receipt, f"{file.refused} refused", delivery=file.offer_id, answer="refused")
        return format_html("{}, {}", counts, refused)

    def refusals(self, file: Any) -> str:
        """The commonest reasons, each with its number of vehicles."""
        if not file.refused:
            return "-"
        reasons = _refusals(file.offer_id).values_list("refusal").annotate(count=Count("pk"))
        rows = [
            (f"{count} vehicle{'s' * (count > 1)}", reason)
            for reason, count in reasons.order_by("-count", "refusal")[:_REASONS_SHOWN]
        ]
        return render_to_string("admin/causes.html", {"rows": rows})


class FileInline(FileColumns, ReadOnlyInline):
    model = File
    fields = readonly_fields = ["name", "status", "readable_size", "vehicles", "refusals", "problem"]
    show_change_link = True

    def get_queryset(self, request: HttpRequest) -> QuerySet[File]:
        return self.with_counts(super().get_queryset(request))


@admin.register(FileDistribution)
class FileDistributionAdmin(ResourcePage):
    empty_hint = "Application servers create distributions through the API. Try one under API reference."
    consequence = (
        "Fetches and downloads stop, and its files are removed. The client gets 404 for it from now on."
    )
    list_display = ["name", "shape", "group_id", "progress", "client", "state", "created_at"]
    list_filter = [
        STATE_FILTER,
        choice_filter(
            "vehicles",
            refused=lambda: Q(Exists(File.objects.filter(_is_refused(), distribution=OuterRef("pk")))),
        ),
        "service_class",
        "client",
    ]
    search_fields = ["service_class", "group_id", "client__name"]
    search_help_text = "URI, serviceClass, groupId or client"
    fields = ["mode", *ResourcePage.common_fields]
    inlines = [FileInline]

    def get_queryset(self, request: HttpRequest) -> QuerySet[FileDistribution]:
        files = Prefetch("files", File.objects.annotate(refused=_is_refused()))
        return super().get_queryset(request).prefetch_related(files)

    def name(self, distribution: FileDistribution) -> str:
        return str(distribution)

    def shape(self, distribution: FileDistribution) -> str:
        return distribution.data["geoArea"]["shape"]

    def mode(self, distribution: FileDistribution) -> str:
        return "broadcast" if hasattr(distribution, "broadcast") else "unicast"

    @admin.display(description="files")
    def progress(self, distribution: FileDistribution) -> str:
        states = [_status(file) for file in distribution.files.all()]
        return ", ".join(f"{states.count(state)} {state}" for state in dict.fromkeys(states))


@admin.register(File)
class FileAdmin(FileColumns, ReadOnlyPage):
    empty_hint = "Each file of a distribution appears here with its status."
    list_display = ["name", "file_status", "readable_size", "vehicles", "problem", "checked_at"]
    list_filter = [
        "status",
        choice_filter("problem", failing=lambda: ~Q(problem=""), refused=lambda: Q(_is_refused())),
    ]
    search_fields = ["sha256", "distribution__service_class", "problem"]
    fields = ["distribution", "origin", *list_display, "refusals", "sha256", "due_at"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[File]:
        return self.with_counts(super().get_queryset(request))

    def origin(self, file: File) -> str:
        return without_password(file.entry["fileUri"])

    @display(
        description="fileStatus",
        label={"SENT": "success", "TRANSMITTING": "info", "PENDING": "warning"}
        | {f"{status} with refusals": "warning" for status in FileStatus.values},
    )
    def file_status(self, file: File) -> str:
        return f"{file.status} with refusals" if getattr(file, "refused", 0) else file.status


@admin.register(Download)
class DownloadAdmin(ReadOnlyPage):
    empty_hint = "A vehicle appears here when it begins to download a file."
    list_display = ["ue_id", "file", "progress", "answer", "requests", "started_at", "active_at"]
    list_filter = ["started_at"]
    list_select_related = ["file__distribution"]
    search_fields = ["ue_id"]
    fields = list_display

    def get_queryset(self, request: HttpRequest) -> QuerySet[Download]:
        receipt = Receipt.objects.filter(delivery=OuterRef("offer"), ue_id=OuterRef("ue_id"))
        return super().get_queryset(request).annotate(refusal=Subquery(receipt.values("refusal")))

    def progress(self, download: Download) -> str:
        share = download.position * 100 // download.size if download.size else 100
        return format_html('<progress max="100" value="{0}"></progress> {0}%', share)

    def answer(self, download: Any) -> str:
        return "none" if download.refusal is None else download.refusal or "acknowledged"


@admin.register(Broadcast)
class BroadcastAdmin(ReadOnlyPage):
    empty_hint = "To broadcast files, add a BM-SC under Remote systems."
    list_display = ["distribution", "bmsc", "service", "session", "configured", "problem"]
    list_filter = ["configured", "refused"]
    list_select_related = ["distribution", "bmsc"]
    search_fields = ["distribution__service_class", "problem"]
    fields = list_display


admin.site.register(FileOffer, DeliveryAdmin)

import pytest
from django.http import HttpResponse
from django.test import RequestFactory
from django.urls import resolve

from apps.core.capif import invocations
from apps.core.capif.models import Call, Invoker, Provider
from apps.core.clients.principals import Principal
from apps.core.clients.services import create_client
from apps.core.outbox.models import Remote
from apps.core.runtime.background.housekeeping import ago, purge
from apps.core.sbi.views import PRINCIPAL
from tests.support.parties import SUBSCRIPTIONS


@pytest.fixture
def invoker(db):
    core = Remote.objects.create(name="core", kind="capif", api_root="https://127.0.0.1")
    Provider.objects.create(core=core, function_ids={"AEF": "a"}, api_ids={"vae-message-delivery": "1"})
    return Invoker.objects.create(invoker_id="INV", client=create_client("INV", "app")[0])


def answer(invoker, status):
    request = RequestFactory().post(SUBSCRIPTIONS)
    request.resolver_match = resolve(SUBSCRIPTIONS)
    request.META[PRINCIPAL] = Principal(invoker.client_id, "app", [], [], False, 1, "", 0, invoker.invoker_id)
    invocations.LoggingMiddleware(lambda _: HttpResponse(status=status))(request)


@pytest.mark.parametrize(
    ("setting", "logged"), [("all", ["201", "400"]), ("failures", ["400"]), ("none", [])]
)
def test_setting_chooses_the_calls_and_the_core_is_asked_all_the_same(settings, invoker, setting, logged):
    settings.VAE_CAPIF_LOG = setting

    for status in (201, 400):
        answer(invoker, status)

    assert [call.entry["result"] for call in Call.objects.order_by("pk")] == logged
    assert Invoker.objects.filter(unchecked=True, due_at__isnull=False).exists()


def test_entries_that_waited_too_long_are_counted_and_dropped(settings, invoker):
    answer(invoker, 201)
    Call.objects.update(created_at=ago(settings.VAE_NOTIFY_LIFETIME + 1))
    answer(invoker, 400)

    purge.run()

    assert (Call.objects.get().entry["result"], Invoker.objects.get().unlogged) == ("400", 1)

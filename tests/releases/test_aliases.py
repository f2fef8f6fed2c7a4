"""Released names do what they did. test_surface.py checks only that they are there."""

import pkgutil
from importlib import import_module

import pytest

from apps.released.names import MODULES, NAMES

pytestmark = pytest.mark.any_mode


def test_each_alias_leads_to_the_present_object():
    for old, new in MODULES.items():
        assert import_module(old) is import_module(new)
    for module, names in NAMES.items():
        for name, target in names.items():
            assert getattr(import_module(module), name) is pkgutil.resolve_name(target)


def test_members_of_classes_keep_their_values():
    from apps.access.link.hub import Hub
    from apps.core.outbox.models import Priority, Remote

    assert (Priority.FILE, Remote.Kind.VAE_PEER, Remote.Kind("bmsc").label) == (40, "vae-peer", "BM-SC")
    assert Hub.insist is Hub.store_until_done


def test_hooks_can_still_be_added_with_decorators(db, monkeypatch):
    from apps.core.clients.services import create_client
    from apps.core.devices import kinds
    from apps.core.devices.models import Delivery
    from apps.core.devices.services import deliveries
    from apps.core.sbi import services
    from apps.core.sbi.models import EndReason, Resource

    hooks, known, told = list(services.end_hooks()), dict(kinds.declared()), []
    monkeypatch.setattr(services, "end_hooks", lambda: hooks)
    monkeypatch.setattr(kinds, "declared", lambda: known)
    services.on_end(Resource)(told.append)
    deliveries.reporter(Delivery)(lambda settled: told.extend(settled) or ())
    resource = Resource.objects.create(client=create_client("app", "app")[0])
    deliveries.hold(delivery := deliveries.draft(Delivery, resource, {"type": "x"}, address="ue:a"))

    deliveries.record_answers([deliveries.Answer(delivery.pk, "a")])
    services.end(resource, EndReason.DELETED)

    assert told == [delivery, resource]

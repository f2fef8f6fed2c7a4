"""The names of the removed shortcuts decline, or do what the ordinary path does."""

import pytest

from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.runtime.database import bulk

pytestmark = pytest.mark.any_mode


def test_seal_opens_only_with_its_key_and_on_its_channel(settings):
    from apps.core.runtime.processes import seals

    word = seals.seal({"payload": "AQID"}, "a")

    assert seals.unseal(word, "a") == {"payload": "AQID"}
    assert [seals.unseal(each, "a") for each in (word[:-4], b"~", b"~\xff", b"~AAAA")] == [None] * 4
    assert seals.unseal(word, "b") is None
    settings.SECRET_KEY = "another"
    assert seals.unseal(word, "a") is None


@pytest.mark.parametrize(("condition", "stored"), [("1 = 1", True), ("1 = 0", False)])
def test_conditional_holds_store_only_if_their_condition_holds(db, condition, stored):
    client, provided = create_client("app", "app")[0], bulk.Sql(condition, ())
    first, second = (
        deliveries.draft(Delivery, None, {"type": "x"}, address="ue:a", client=client) for _ in range(2)
    )

    assert deliveries.hold_if(first, provided) is stored
    assert deliveries.hold_plain([second], provided) is stored
    assert Delivery.objects.count() == 2 * stored

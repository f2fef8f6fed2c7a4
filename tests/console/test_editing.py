"""Forms lose nothing and guess nothing, and the audit log says what they did."""

from datetime import timedelta

import pytest
from django import forms
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from apps.core.clients.models import Client, Token
from apps.core.clients.services import create_client
from apps.core.devices.models import Device, Group, Owner
from apps.core.devices.services import erasure
from apps.core.outbox.models import Remote
from apps.core.runtime.adminkit import LinesField, Page, list_url, page_url
from apps.vae.message_delivery.models import Subscription
from tests.console.forms import ask, open_form

CONFLICT = "Nothing was saved, because someone changed"
REMOTE = {"name": "nef", "kind": "nef", "api_root": "http://127.0.0.1:9", "client_id": "us"}


@pytest.fixture
def edit(admin_client):
    return lambda row: open_form(admin_client, page_url(type(row), row.pk))


@pytest.fixture
def add(admin_client):
    return lambda model: open_form(admin_client, f"{list_url(model)}add/")


@pytest.fixture
def owner(db):
    return create_client("north", "device")[0]


def last_note():
    return LogEntry.objects.latest("pk").get_change_message()


def test_every_page_has_the_shared_behaviour():
    assert [page for page in admin.site._registry.values() if not isinstance(page, Page)] == []


def test_anothers_restriction_survives_my_save(edit, owner):
    mine = edit(owner)
    edit(owner).send(ids="bus-*", positions="on")

    refused = mine.send(name="south")

    assert f"{CONFLICT} Identities" in refused.text
    assert Client.objects.get().name == "north"
    refused.send()
    assert list(Client.objects.values_list("name", "ids", "positions")) == [("south", ["bus-*"], True)]


def test_conflict_in_one_field_says_what_saving_again_would_do(add, edit):
    add(Group).send(group_id="buses", ue_ids="a\r\nb")
    group = Group.objects.get()
    mine = edit(group)
    edit(group).send(ue_ids="a\r\nb\r\ntheirs")

    refused = mine.send(ue_ids="a\r\nb\r\nmine")

    assert 'changes their value by adding "mine" and by removing "theirs"' in refused.text
    assert set(group.members.values_list("ue_id", flat=True)) == {"a", "b", "theirs"}


def test_erased_member_does_not_return_to_the_group_or_stay_in_the_log(add, edit):
    add(Device).send(ue_id="gone", msisdn="+4915112345678")
    add(Group).send(group_id="buses", ue_ids="gone\r\ngone-2")
    mine = edit(Group.objects.get())
    erasure.erase("gone")

    refused = mine.send()
    refused.send()

    assert CONFLICT in refused.text
    assert [member.ue_id for member in Group.objects.get().members.all()] == ["gone-2"]
    log = str(list(LogEntry.objects.values_list("object_repr", "change_message")))
    assert (log.count("gone"), "gone-2" in log, "4915112345678" in log) == (1, True, False)


def test_untouched_form_saves_without_a_conflict_or_a_change(add, edit, owner, admin_user):
    add(Remote).send(**REMOTE, client_secret="hunter2")
    add(Device).send(ue_id="car", msisdn="+4915112345678")
    add(Group).send(group_id="buses", ue_ids='b\r\n"a, c"')
    role = admin_user.groups.create(name="Night shift")

    for row in (owner, admin_user, role, *(model.objects.get() for model in (Remote, Device, Group))):
        LogEntry.objects.all().delete()
        edit(row).send()
        assert last_note() == "Saved without a change.", row


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("36, 37", ["36", "37"]),
        ("a-*, b-*,\r\nc; d\te", ["a-*", "b-*", "c", "d", "e"]),
        ("geo:48,11;u=5, geo:-1.5,2", ["geo:48,11;u=5", "geo:-1.5,2"]),
        ("sip:a@b;transport=tcp\nbus 7", ["sip:a@b;transport=tcp", "bus 7"]),
        ('"36, 37"', ["36, 37"]),
    ],
)
def test_list_field_splits_what_is_plainly_a_list(text, values):
    assert LinesField().clean(text) == values


@pytest.mark.parametrize("text", ["36,37", "a-*,b-*", "36;37", "36 37", '"a", "b"', r'"\u0000"', r'"\ud800"'])
def test_list_field_asks_about_what_is_in_doubt(text):
    with pytest.raises(forms.ValidationError, match="one value or several"):
        LinesField().clean(text)


@given(st.lists(st.text('a1,; \t\n"\\:=\u2028é', min_size=1), unique=True))
def test_list_field_reads_back_whatever_is_stored(values):
    field = LinesField(required=False)

    assert field.clean(field.prepare_value(values)) == values


def test_typed_secret_survives_errors_without_being_in_a_page_or_the_log(add, caplog):
    first = add(Remote).send(**REMOTE | {"api_root": "nonsense"}, client_secret="hunter2")
    second = first.send(api_root="still nonsense")
    second.send(api_root=REMOTE["api_root"])

    assert Remote.objects.get().client_secret == "hunter2"
    assert "What you typed is kept" in second.text
    assert "client_secret: set" in last_note()
    assert "hunter2" not in first.text + second.text + last_note() + caplog.text


def test_secret_that_cannot_be_restored_is_asked_for_again(add):
    refused = add(Remote).send(**REMOTE, _kept_client_secret="damaged")

    assert "Type this again" in refused.text
    assert not Remote.objects.exists()


def test_edit_is_logged_with_old_and_new_values_but_no_secret(add, edit):
    add(Remote).send(**REMOTE, client_secret="hunter2")
    remote = Remote.objects.get()

    edit(remote).send(name="core", enabled=[], serves="a, b")
    assert set(last_note().removeprefix("Changed ").removesuffix(".").split("; ")) == {
        'Name from "nef" to "core"',
        "Enabled from yes to no",
        'Serves by adding "a", "b"',
    }

    edit(remote).send(client_secret="hunter3")
    assert last_note() == "Changed client_secret to a new secret."


def test_related_rows_are_logged_by_name(add, edit):
    first, second = (create_client(name, "app")[0] for name in ("first", "second"))
    add(Group).send(group_id="buses", client=first.pk)

    edit(Group.objects.get()).send(client=second.pk)

    assert last_note() == 'Changed Client from "first" to "second".'


def test_assign_is_logged_with_both_fleets(admin_client, owner):
    south, _ = create_client("south", "device")
    identity = Owner.objects.create(ue_id="car", client=owner)

    ask(admin_client, list_url(Owner), "assign", identity.pk).send(client=south.pk, reason="sold")

    assert last_note() == 'Assign: sold (Client: "south"). Changed owner from "north" to "south"'


def test_revoked_token_is_logged_with_its_client(admin_client, owner):
    token = Token.objects.create(
        application=owner.application, token="t", expires=timezone.now() + timedelta(1)
    )

    ask(admin_client, list_url(Token), "revoke", token.pk).send()

    assert LogEntry.objects.get().object_repr == f"token {token.pk} of north"


def test_entry_is_found_by_its_resources_uri(admin_client, owner):
    wanted, other = (
        Subscription.objects.create(client=owner, data={"notifUri": "http://127.0.0.1/"}) for _ in "ab"
    )
    ask(admin_client, list_url(Subscription), "revoke", wanted.pk, other.pk).send()

    found = admin_client.get(list_url(LogEntry, q=wanted.uri)).context["cl"].result_list

    assert [(entry.object_id, entry.object_repr) for entry in found] == [
        (str(wanted.pk), f"{wanted} of north")
    ]

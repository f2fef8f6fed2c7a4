"""An action does what it says, once, to what was confirmed."""

import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.contrib.admin.models import LogEntry
from django.core.files.uploadedfile import SimpleUploadedFile
from django.utils import timezone
from playwright.sync_api import expect

from apps.core.clients.models import Client
from apps.core.clients.services import create_client
from apps.core.devices.models import Device
from apps.core.geo.models import Area
from apps.core.runtime.adminkit import list_url, once, pages
from apps.core.runtime.models import Submission
from apps.core.runtime.services import purge_submissions
from apps.vae.message_delivery.models import Subscription
from tests.console.forms import ask, open_form
from tests.support.parties import unique


def secret_in(text):
    return re.search("<dt>client_secret</dt><dd>([^<]+)", text)[1]


@pytest.fixture
def owner(db):
    return create_client("app", "app")[0]


def subscribe(owner):
    return Subscription.objects.create(client=owner, data={"notifUri": "http://127.0.0.1/"})


def test_rotation_that_is_sent_twice_shows_one_secret_and_stores_it_nowhere(admin_client, owner):
    question = ask(admin_client, list_url(Client), "rotate_secret", owner.pk)

    first, second = question.send(), question.send()

    assert secret_in(first.text) == secret_in(second.text)
    assert "no-store" in second.response["Cache-Control"]
    assert LogEntry.objects.count() == 1
    assert secret_in(first.text) not in str([*Submission.objects.values(), *LogEntry.objects.values()])
    again = ask(admin_client, list_url(Client), "rotate_secret", owner.pk).send()
    assert secret_in(again.text) != secret_in(first.text)


def test_late_reload_neither_rotates_nor_shows_the_secret(admin_client, owner, monkeypatch):
    question = ask(admin_client, list_url(Client), "rotate_secret", owner.pk)
    secret = secret_in(question.send().text)
    monkeypatch.setattr(once, "ANSWER_SECONDS", -1)

    late = question.send().text

    assert (once.REPEATED in late, secret in late, LogEntry.objects.count()) == (True, False, 1)
    assert purge_submissions() == 0
    Submission.objects.update(at=timezone.now() - timedelta(days=2))
    assert purge_submissions() == 1


def test_repeat_of_a_form_whose_process_died_says_so(admin_client, owner, monkeypatch):
    question = ask(admin_client, list_url(Client), "rotate_secret", owner.pk)
    question.send()
    Submission.objects.update(answer="")
    monkeypatch.setattr(once, "WAIT_SECONDS", 0)

    assert once.UNFINISHED in question.send().text
    assert LogEntry.objects.count() == 1


def test_repeated_upload_is_loaded_once_and_gets_the_first_summary(admin_client):
    form = open_form(admin_client, f"{list_url(Device)}upload/")

    def upload(ue_id):
        return form.send(file=SimpleUploadedFile("cars.csv", f"ueId\n{ue_id}\n".encode())).text

    upload("car-1")
    repeat = upload("car-1")

    assert LogEntry.objects.get().change_message.removeprefix("Upload: ").splitlines()[0] in repeat
    assert once.REPEATED in repeat
    assert once.REPEATED not in upload("car-2")
    assert Device.objects.count() == 2


def test_simultaneous_requests_add_one_client_and_all_get_its_secret(server, operator):
    token = re.search(
        'name="csrfmiddlewaretoken" value="([^"]+)', operator.http.get("/admin/clients/client/add/").text
    )
    form = {"csrfmiddlewaretoken": token[1], "name": unique("fleet"), "role": "device"}

    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda _: operator.post("clients/client/add/", **form), range(3)))

    assert len({secret_in(answer.text) for answer in answers}) == 1
    assert len(server.rows("clients.Client", "pk", name=form["name"])) == 1


def test_reload_in_a_browser_keeps_the_secret_in_use_working(console, app):
    console.goto(f"/admin/clients/client/?q={app.credentials['client_id']}")
    console.locator("[name=_selected_action]").check()
    console.locator("select[name=action]").select_option("rotate_secret")
    console.locator("button[name=index]").click()
    console.get_by_role("button", name="Rotate secret").click()
    expect(console.get_by_role("heading", name="Copy these now").last).to_be_visible()
    shown = console.locator(".vae-secrets dd").last.inner_text()

    console.reload()

    expect(console.locator(".vae-secrets dd").last).to_have_text(shown)
    for secret in (app.credentials["client_secret"], shown):
        assert app.oauth("token", grant_type="client_credentials", client_secret=secret).status_code == 200


def test_select_all_leaves_out_what_was_created_after_the_question(admin_client, owner):
    first, *_ = (subscribe(owner) for _ in range(60))
    question = ask(admin_client, list_url(Subscription), "revoke", first.pk, select_across=1)
    late = subscribe(owner)

    assert "done for 60 " in question.send().text
    assert list(Subscription.objects.filter(ended_at=None)) == [late]


def test_result_counts_what_ended_before_the_confirmation(admin_client, owner):
    first, second = subscribe(owner), subscribe(owner)
    question = ask(admin_client, list_url(Subscription), "revoke", first.pk, second.pk)
    ask(admin_client, list_url(Subscription), "revoke", first.pk).send()

    assert "Another 1 had ended" in question.send().text


def test_damaged_confirmation_does_nothing(admin_client, owner):
    question = ask(admin_client, list_url(Subscription), "revoke", subscribe(owner).pk)

    answer = question.send(_selected_action=question.values["_selected_action"][0][:-3])

    assert "not valid" in answer.text
    assert Subscription.objects.get().state == "active"


def add_areas(*names):
    return Area.objects.bulk_create(
        Area(geo_id=f"a{n}", wkb=b"", west=0, south=0, east=1, north=1) for n in names
    )


def test_2500_selected_areas_are_deleted_and_no_later_one(admin_client):
    first, *_ = add_areas(*range(2500))
    question = ask(admin_client, list_url(Area), "delete_selected", first.pk, select_across=1)
    late = add_areas("late")

    question.send()

    assert list(Area.objects.all()) == late


def test_action_takes_more_rows_than_a_request_may_have_fields(admin_client):
    first, *_ = Device.objects.bulk_create(Device(ue_id=f"car-{n}") for n in range(1100))

    answer = ask(admin_client, list_url(Device), "assign", first.pk, select_across=1).send()

    assert "done for 1100 devices" in answer.text
    assert LogEntry.objects.count() == 1100


def test_more_rows_than_the_limit_are_refused_with_it(admin_client, owner, monkeypatch):
    monkeypatch.setattr(pages, "MAX_CHOSEN", 1)
    chosen = {"delete_selected": add_areas(1, 2)[0], "revoke": [subscribe(owner), subscribe(owner)][0]}

    for action, row in chosen.items():
        assert (
            "1 rows at a time" in ask(admin_client, list_url(type(row)), action, row.pk, select_across=1).text
        )

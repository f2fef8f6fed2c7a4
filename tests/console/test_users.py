import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Group, Permission, User
from django.core.management.sql import emit_post_migrate_signal
from django.test import Client

from apps.console.roles import create_roles
from apps.console.users import LAST_SUPERUSER
from apps.core.runtime.adminkit import list_url, page_url
from tests.console.forms import open_form


def granted(role):
    return set(Group.objects.get(name=role).permissions.values_list("codename", flat=True))


def test_migration_grants_new_permissions_and_no_removed_one(db):
    create_roles()
    Group.objects.get(name="Operator").permissions.remove(Permission.objects.get(codename="change_client"))
    before = granted("Viewer"), granted("Operator")
    # As in the database of a release that did not have these models.
    Permission.objects.filter(content_type__model__in=["submission", "subscription", "sample"]).delete()

    emit_post_migrate_signal(verbosity=0, interactive=False, db="default")

    assert (granted("Viewer"), granted("Operator")) == before
    assert {"view_submission", "view_logentry"} <= granted("Viewer")
    assert "change_client" not in granted("Operator")


@pytest.mark.parametrize("box", ["is_active", "is_superuser"])
def test_last_superuser_stays_until_there_is_another(admin_client, admin_user, box):
    other = User.objects.create(
        username="other", password="set", is_superuser=True, is_staff=True, is_active=False
    )
    form = open_form(admin_client, page_url(User, admin_user.pk))

    assert LAST_SUPERUSER in form.send(**{box: []}).text
    assert getattr(User.objects.get(pk=admin_user.pk), box)

    User.objects.filter(pk=other.pk).update(is_active=True)
    form.send(**{box: []})
    assert not getattr(User.objects.get(pk=admin_user.pk), box)


def test_last_superuser_can_neither_lose_their_password_nor_be_deleted(admin_client, admin_user):
    own = f"{list_url(User)}{admin_user.pk}"

    refused = admin_client.post(f"{own}/password/", {"usable_password": "false", "unset-password": "1"})

    assert LAST_SUPERUSER in refused.text
    assert admin_client.post(f"{own}/delete/", {"post": "yes"}).status_code == 403
    assert User.objects.get(pk=admin_user.pk).has_usable_password()


def test_user_who_was_inactive_must_log_in_again(admin_client):
    user, browser = User.objects.create(username="leaver", is_staff=True), Client()
    browser.force_login(user, "django.contrib.auth.backends.ModelBackend")
    assert browser.get("/admin/").status_code == 200

    open_form(admin_client, page_url(User, user.pk)).send(is_active=[])
    open_form(admin_client, page_url(User, user.pk)).send(is_active="on")

    assert User.objects.get(pk=user.pk).is_active
    assert (browser.get("/admin/").status_code, admin_client.get("/admin/").status_code) == (302, 200)


def test_new_user_is_logged_with_their_role_and_without_their_password(admin_client):
    create_roles()
    password = {"password1": "correct horse battery", "password2": "correct horse battery"}

    open_form(admin_client, f"{list_url(User)}add/").send(
        username="new", groups=Group.objects.get(name="Viewer").pk, **password
    )

    note = LogEntry.objects.get().change_message
    assert ('Role: "Viewer"' in note, "horse" in note) == (True, False)

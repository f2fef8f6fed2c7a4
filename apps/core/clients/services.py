from collections.abc import Sequence
from datetime import timedelta

from django.db import transaction
from django.db.models import F, QuerySet
from django.dispatch import Signal
from django.utils import timezone
from oauth2_provider.generators import generate_client_secret
from oauth2_provider.models import AccessToken, Application

from apps.core.clients import principals
from apps.core.clients.models import Client, new_signing_secret
from apps.core.runtime.background.housekeeping import delete_batch
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes

# Sent with `client_id` or with `checksums`, for what was set up with those rights and outlives a connection.
revoked = Signal()
all_tokens_revoked = Signal()  # Sent with `client`, for the tokens that others have issued.
rights_edited = Signal()  # Sent with `client`, for what its new rights may no longer cover.
enabled_again = Signal()  # Sent with `client_id`, in the transaction that enables a disabled client.


def create_application(name: str) -> tuple[Application, str]:
    secret = generate_client_secret()
    application = Application.objects.create(
        name=name,
        client_secret=secret,
        client_type=Application.CLIENT_CONFIDENTIAL,
        authorization_grant_type=Application.GRANT_CLIENT_CREDENTIALS,
    )
    return application, secret


@transaction.atomic
def create_client(
    name: str,
    role: str,
    ids: Sequence[str] = (),
    services: Sequence[str] = (),
    release16: bool = False,
    positions: bool = False,
    **limits: int | None,
) -> tuple[Client, str]:
    """Returns the client and its secret, which is stored only as a hash."""
    application, secret = create_application(name)
    client = Client.objects.create(
        application=application,
        name=name,
        role=role,
        ids=list(ids),
        services=list(services),
        release16=release16,
        positions=positions,
        **limits,
    )
    return client, secret


@transaction.atomic
def rotate_secret(client: Client, overlap: timedelta) -> str:
    """Returns the new client_secret. Tokens that were issued under the old one stay valid."""
    application = Application.objects.select_for_update().get(pk=client.application_id)
    Client.objects.filter(pk=client.pk).update(
        earlier_secret_hash=application.client_secret, earlier_secret_until=timezone.now() + overlap
    )
    secret = application.client_secret = generate_client_secret()
    application.save()  # Hashes it.
    return secret


def rotate_signing_secret(client: Client, overlap: timedelta) -> str:
    """During the overlap, each notification carries a signature under both."""
    secret = new_signing_secret()
    Client.objects.filter(pk=client.pk).update(
        earlier_signing_secret=F("signing_secret"),
        earlier_signing_until=timezone.now() + overlap,
        signing_secret=secret,
    )
    return secret


@transaction.atomic
def revoke_tokens(tokens: QuerySet[AccessToken]) -> int:
    """Also closes the device connections that were opened with them."""
    checksums = list(tokens.values_list("token_checksum", flat=True))
    tokens.delete()
    changes.announce(Topic.TOKEN, *checksums)
    revoked.send(Client, checksums=checksums)
    transaction.on_commit(principals.forget)
    return len(checksums)


@transaction.atomic
def revoke_all_tokens(client: Client) -> None:
    AccessToken.objects.filter(application=client.application_id).delete()
    rights_changed(client)
    all_tokens_revoked.send(Client, client=client)


@transaction.atomic
def set_enabled(client: Client, enabled: bool) -> None:
    """A disabled client keeps its resources, but they cause no traffic."""
    if Client.objects.filter(pk=client.pk, enabled=not enabled).update(enabled=enabled):
        if enabled:
            enabled_again.send(Client, client_id=client.pk)
        else:
            revoke_all_tokens(client)
        changes.announce(Topic.ENABLED if enabled else Topic.DISABLED, client.pk)


def rights_changed(client: Client) -> None:
    """Closes all its device connections, including those whose token has long expired."""
    changes.announce(Topic.CLIENT, client.pk)
    revoked.send(Client, client_id=client.pk)
    transaction.on_commit(principals.forget)


@transaction.atomic
def apply_rights(client: Client, role_changed: bool = False) -> None:
    """Gives a client's saved rights to its connected devices, and closes those that they do not cover."""
    changes.announce(principals.RIGHTS, client.pk)
    rights_edited.send(Client, client=client)
    if role_changed:
        rights_changed(client)  # Its notification sockets and downloads end too.
    transaction.on_commit(principals.forget)


def purge_tokens() -> int:
    return delete_batch(AccessToken.objects.filter(expires__lt=timezone.now()))

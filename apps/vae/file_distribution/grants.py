"""A token stands for a whole fleet, so a download's URL proves that this vehicle was sent its frame."""

from urllib.parse import urlencode

from django.utils.crypto import constant_time_compare, salted_hmac

from apps.core.devices.services.inbox import Held

GRANT = "<grant>"  # In a stored URL, it stands for that proof.
SALT = "apps.core.devices.services.inbox"  # Addresses that vehicles hold depend on it.


def _grant(delivery_id: int, client_id: int, ue_id: str) -> str:
    return salted_hmac(SALT, f"{delivery_id} {client_id} {ue_id}", algorithm="sha256").hexdigest()[:32]


def query(delivery_id: int, client_id: int, ue_id: str) -> str:
    return urlencode({"ue": ue_id, "grant": _grant(delivery_id, client_id, ue_id)})


def with_grant(held: Held, client_id: int, ue_id: str) -> bytes:
    return held.frame.replace(GRANT.encode(), query(held.id, client_id, ue_id).encode(), 1)


def is_granted(grant: str, delivery_id: int, client_id: int, ue_id: str) -> bool:
    return constant_time_compare(grant, _grant(delivery_id, client_id, ue_id))

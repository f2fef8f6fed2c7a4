"""The fields of a bind. Many centres take longer ones than SMPP 3.4 section 4.1.1 allows, and some do not."""

from urllib.parse import unquote_to_bytes, urlsplit

LIMITS = {"system_id": 15, "password": 8, "system_type": 12}


def _field(quoted: str | None) -> str:
    """In Latin-1, if it can be."""
    octets = unquote_to_bytes(quoted or "")
    try:
        return octets.decode().encode("latin-1").decode("latin-1")
    except UnicodeError:
        return octets.decode("latin-1")


def whole(url: str) -> dict[str, str]:
    parts = urlsplit(url)
    return dict(
        zip(LIMITS, map(_field, (parts.username, parts.password, parts.path.strip("/"))), strict=True)
    )


def cut(url: str) -> dict[str, str]:
    return {name: value[: LIMITS[name]] for name, value in whole(url).items()}


def cuts(url: str) -> str:
    """What `cut` changes, in words. Empty if nothing is too long."""
    long = [name for name, value in whole(url).items() if len(value) > LIMITS[name]]
    return " and ".join(f"the {name} cut to {LIMITS[name]} characters" for name in long)

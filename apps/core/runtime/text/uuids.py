import re

UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


def last_uuid(text: str) -> str | None:
    """The id in a pasted resource URI."""
    return next(reversed(UUID.findall(text)), None)

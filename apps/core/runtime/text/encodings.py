"""Advice for a file that is not in the encoding that was expected."""

import io


def caveat(raw: bytes) -> str:
    """Warns against naming one encoding for a file that was joined from two."""
    for number, line in enumerate(io.BytesIO(raw), 1):
        if not line.isascii() and "\ufffd" not in line.decode(errors="replace"):
            return (
                f" But line {number} is UTF-8, which another encoding would garble: correct the faulty line."
            )
    return ""

"""The encodings of JSON and XML files."""

import codecs
import json
from collections.abc import Iterator

from apps.core.geo.importing.job import AreaFileError
from apps.core.runtime.text.encodings import caveat

PIECE = 2**20


class NoGeodata(AreaFileError):
    """A sound document of some other kind."""


def unicode_encoding(raw: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return json.detect_encoding(raw)


def head(raw: bytes) -> str:
    return raw[:4096].decode(unicode_encoding(raw), "ignore").lstrip("\ufeff \t\r\n")


def pieces(raw: bytes, named: str | None) -> Iterator[str]:
    """A byte-order mark overrules the named encoding."""
    detected = unicode_encoding(raw)
    encoding = named if named and detected == "utf-8" else detected
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(raw), PIECE):
        try:
            yield decoder.decode(raw[start : start + PIECE], start + PIECE >= len(raw))
        except UnicodeError as error:
            line = raw.count(b"\n", 0, start + getattr(error, "start", 0)) + 1
            expected = "UTF-8 or UTF-16" if encoding.lower().startswith("utf") else encoding
            raise AreaFileError(
                f"Line {line} is not {expected}. Save the file as UTF-8, or give --encoding, such as cp1252."
                + caveat(raw)
            ) from None

"""Characters that look like a space, or like nothing, and that nobody types into an id."""

import re
from unicodedata import normalize

_BLANK = "\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u2800\u3000\u3164\uffa0"
_BLANKS = re.compile(f"[ {_BLANK}]+")
_INVISIBLE = re.compile("[\xad\u061c\u200b\u200e\u200f\u202a-\u202e\u2060-\u206f\ufeff]")
# These are part of the spelling in Persian, Indic and Mongolian words and in emoji, but not after Latin.
_JOINERS = re.compile("(?<![^\0-\u024f])[\u034f\u115f\u1160\u180e\u200c\u200d\ufe00-\ufe0f]++(?!\u20e3)")


def plain(text: str) -> str:
    """Drops invisible characters, and turns each gap that has a look-alike of the space into one space."""
    if text.isascii():
        return text
    visible = _JOINERS.sub("", _INVISIBLE.sub("", text))
    spaced = _BLANKS.sub(lambda gap: " " if gap[0].strip(" ") else gap[0], visible)
    return text if spaced == text else spaced.strip(" ")


def as_typed(text: str) -> str:
    """Spells an id as a keyboard would: with plain spaces, and accents joined to their letters."""
    return normalize("NFC", plain(text))

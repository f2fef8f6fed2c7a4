"""Steps over values in unaligned PER (ITU-T X.691), without decoding them.

A message is one integer, `bits`, and a place in it is the number of bits that are `left` after it. So a field
is read by `left -= width` and `bits >> left & mask`. Past the end, that shift raises ValueError.

A layout is a fixed width, or a function from the place before a value to the place after it.
"""

from collections.abc import Callable
from typing import NamedTuple

Step = Callable[[int, int], int]
Layout = int | Step


class Optional(NamedTuple):
    layout: Layout


def _step(layout: Layout) -> Step:
    return (lambda bits, left: left - layout) if isinstance(layout, int) else layout


def octets(bits: int, left: int) -> int:
    """A length in bytes, and that many bytes."""
    left -= 8
    length = bits >> left & 0xFF
    if length >= 0xC0:
        raise ValueError("a value of 16 kB or more")
    if length >= 0x80:
        left -= 8
        length = bits >> left & 0x3FFF
    return left - 8 * length


def additions(bits: int, left: int) -> int:
    """What a later release added to a SEQUENCE. Each addition brings its length."""
    left -= 7
    count = (bits >> left & 0x7F) + 1
    if count > 64:
        raise ValueError("more additions than any release has")
    left -= count
    for _ in range((bits >> left & (1 << count) - 1).bit_count()):
        left = octets(bits, left)
    return left


def sequence(*fields: Layout | Optional, extensible: bool = False) -> Step:
    options = sum(isinstance(field, Optional) for field in fields)
    width = options + extensible
    mask = (1 << width) - 1

    def plan(flags: int) -> tuple[list[tuple[int, Step]], int]:
        """The steps for these presence bits, each with the fixed widths before it, and those at the end."""
        steps, fixed, flag = [], 0, 1 << options
        for field in fields:
            if isinstance(field, Optional):
                flag >>= 1
                field = field.layout if flags & flag else 0
            if isinstance(field, int):
                fixed += field
            else:
                steps.append((fixed, field))
                fixed = 0
        return ([*steps, (fixed, additions)], 0) if flags >> options else (steps, fixed)

    plans = [plan(flags) for flags in range(mask + 1)]

    def skip(bits: int, left: int) -> int:
        left -= width
        steps, rest = plans[bits >> left & mask]
        for fixed, step in steps:
            left = step(bits, left - fixed)
        return left - rest

    return skip


def choice(*alternatives: Layout, extensible: bool = False) -> Step:
    width = (len(alternatives) - 1).bit_length()
    mask = (1 << width) - 1

    def skip(bits: int, left: int) -> int:
        if extensible:
            left -= 1
            if bits >> left & 1:  # One of a later release: its index, and its length.
                return octets(bits, left - 7)
        left -= width
        index = bits >> left & mask if width else 0
        if index >= len(alternatives):
            raise ValueError("no such alternative")
        chosen = alternatives[index]
        return left - chosen if isinstance(chosen, int) else chosen(bits, left)

    return skip


def extensible_enumeration(width: int) -> Step:
    return lambda bits, left: left - 1 - (7 if bits >> left - 1 & 1 else width)


def extensible_integer(width: int) -> Step:
    return lambda bits, left: octets(bits, left - 1) if bits >> left - 1 & 1 else left - 1 - width


def repeated(least: int, most: int, item: Layout) -> Step:
    """A SEQUENCE OF, or a string."""
    width, step = (most - least).bit_length(), _step(item)
    mask = (1 << width) - 1

    def skip(bits: int, left: int) -> int:
        left -= width
        count = least + (bits >> left & mask)
        if count > most:
            raise ValueError("too many items")
        for _ in range(count):
            left = step(bits, left)
        return left

    return skip


def extensible_repeated(least: int, most: int, item: int) -> Step:
    return choice(repeated(least, most, item), repeated(0, 255, item))


def check_end(bits: int, left: int) -> None:
    """Nothing is missing, and only padding follows."""
    if left < 0 or (left >= 8 and bits & (1 << left) - 1):
        raise ValueError("the message does not end where its bytes do")

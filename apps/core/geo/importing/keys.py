"""Finds keys whatever their letter case: end_date, endDate, EndDate, END-DATE."""

import re
from functools import lru_cache
from typing import Any


@lru_cache(1024)
def folded(key: str) -> str:
    return re.sub(r"[\W_]", "", key).lower()


def respelled(member: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Adds each of these names that the object has only in another spelling."""
    found = _others(tuple(member), names)
    return member | {name: member[key] for name, key in found.items()} if found else member


@lru_cache(64)  # The features of a file have the same few lists of keys.
def _others(keys: tuple[str, ...], names: tuple[str, ...]) -> dict[str, str]:
    missing = {folded(name): name for name in names if name not in keys}
    return {missing[folded(key)]: key for key in keys if folded(key) in missing}

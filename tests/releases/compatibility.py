"""Compares two surfaces. What is new and optional is fine; each other difference is a sentence."""

import pytest

from tests.releases.recordings import read
from tests.releases.surface import OTHER, REQUIRED

SPOKEN = "frames from the server"
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")


def assert_kept(release, section, present):
    released = read(release, "surface")[section]
    assert released
    if found := breaks(section, released, present):
        heading = f"These {section} break programs for {release} (docs/contributors/releases.md):"
        pytest.fail("\n  ".join([heading, *found]), False)


def breaks(section, released, present):
    found = []
    for name, old in released.items():
        faults = COMPARE[section](old, present[name]) if name in present else ["it is gone"]
        found += [f"{name}: {fault}" for fault in faults]
    return found


def _missing(what, old, new):
    return [f"{what} {name} is gone" for name in old if name not in new]


def _option(old, new):
    """A setting, a flag or a command's positional argument."""
    if "default" in old and old["default"] not in (OTHER, new.get("default", OTHER)):
        yield f"the default was {old['default']!r}, and is {new.get('default', OTHER)!r}"
    if "choices" in new and "choices" not in old:
        yield f"it took any value, and now only {new['choices']}"
    elif "choices" in new:
        yield from _missing("the choice", old["choices"], new["choices"])
    if new.get("required") and not old["required"]:
        yield "it has become required"
    if old.get("takes") != new.get("takes") and (old["takes"], new["takes"]) != ("one value", "?"):
        yield f"it took {old['takes']}, and takes {new['takes']}"
    if old.get("repeatable") and not new["repeatable"]:
        yield "it can no longer be repeated"


def _command(old, new):
    before, now = (
        {f"argument {number}": about for number, about in enumerate(each["positional"], 1)} | each["flags"]
        for each in (old, new)
    )
    yield from breaks("settings", before, now)
    yield from (f"{name} is new and required" for name in now if name not in before and now[name]["required"])


def _route(old, new):
    return [] if new == ["ANY"] else _missing("the method", old, new)


def _frame(old, new):
    yield from _missing("the field", old, new)
    yield from (
        f"the field {name} was {old[name]}, and is {new[name]}"
        for name in old
        if new.get(name, old[name]) != old[name]
    )


def _parameters(old, new):
    """Every call that fitted the old signature must fit the new one, and mean the same."""
    kinds, defaults = {name: kind for name, kind, _ in new}, {name: default for name, _, default in new}
    places = [name for name, kind, _ in new if kind in BY_POSITION]
    matched = set()
    for place, (name, kind, default) in enumerate(old):
        if kind == "POSITIONAL_ONLY" and place < len(places):
            name = places[place]  # No caller can have used its name.
        matched.add(name)
        if kind.startswith("VAR_"):
            if kind not in kinds.values():
                yield f"{'*' if kind == 'VAR_POSITIONAL' else '**'}{name} is gone"
            elif kind == "VAR_POSITIONAL" and len(places) > place:
                yield f"the argument {places[place]} now comes before *{name}"
        elif name not in kinds:
            yield f"the argument {name} is gone"
        elif kind in BY_POSITION and places[place : place + 1] != [name]:
            yield f"the argument {name} is no longer number {place + 1}"
        elif kind in BY_NAME and kinds[name] not in BY_NAME:
            yield f"the argument {name} can no longer be given by name"
        elif default != REQUIRED and defaults[name] == REQUIRED:
            yield f"the argument {name} has become required"
        elif default not in (REQUIRED, OTHER, defaults[name]):
            yield f"the default of {name} was {default!r}, and is {defaults[name]!r}"
    for name, kind, default in new:
        if name not in matched and default == REQUIRED and not kind.startswith("VAR_"):
            yield f"the argument {name} is new and required"


def _python_name(old, new):
    if old.keys() != new.keys():
        yield "it has become another kind of thing"
    elif "parameters" in old:
        yield from _parameters(old["parameters"], new["parameters"])
    elif "values" in old:
        yield from (
            f"the member {name} = {value!r} is gone"
            for name, value in old["values"].items()
            if new["values"].get(name) != value
        )
    elif "columns" in old:
        yield from _missing("the field", old["columns"], new["columns"])
    elif "fields" in old:
        yield from _missing("the field", old["fields"], new["fields"])
        newly = [name for name, required in new["fields"].items() if required and not old["fields"].get(name)]
        yield from (f"the field {name} has become required" for name in newly)


COMPARE = {
    "settings": _option,
    "commands": _command,
    "web routes": _route,
    "link routes": _route,
    "frames from a device": _frame,
    SPOKEN: _frame,
    "Celery tasks": lambda old, new: [],
    "Python names": _python_name,
}

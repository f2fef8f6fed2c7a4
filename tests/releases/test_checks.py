"""The checks of a release find what they are meant to find, and let additions pass."""

import argparse
import copy
import re
import sys
from datetime import UTC, datetime
from types import ModuleType

import pytest

from tests.releases import surface
from tests.releases.compatibility import COMPARE, SPOKEN, assert_kept, breaks
from tests.releases.databases import losses
from tests.releases.recordings import ADDRESS, FOLDER, RECORDED, RELEASES, read, shifted

pytestmark = pytest.mark.any_mode


class TestSurface:
    @pytest.mark.parametrize(
        ("old", "new", "fault"),
        [
            (lambda a, b=1: 0, lambda a, b=1, c=2, *, d=3: 0, None),
            (lambda a, *, b: 0, lambda a=1, b=2: 0, None),
            (lambda a, /: 0, lambda b: 0, None),
            (lambda *a, **b: 0, lambda *c, e=1, **d: 0, None),
            (lambda a, b: 0, lambda a: 0, "the argument b is gone"),
            (lambda a: 0, lambda b: 0, "the argument a is gone"),
            (lambda a, b: 0, lambda b, a: 0, "the argument a is no longer number 1"),
            (lambda a, b=1: 0, lambda a, c=2, b=1: 0, "the argument b is no longer number 2"),
            (lambda a: 0, lambda *, a: 0, "the argument a is no longer number 1"),
            (lambda a: 0, lambda a, /: 0, "the argument a can no longer be given by name"),
            (lambda a=1: 0, lambda a: 0, "the argument a has become required"),
            (lambda a=1: 0, lambda a=2: 0, "the default of a was 1, and is 2"),
            (lambda a: 0, lambda a, *, b: 0, "the argument b is new and required"),
            (lambda *a: 0, lambda b=1, *a: 0, "the argument b now comes before *a"),
            (lambda **a: 0, lambda: 0, "**a is gone"),
            (lambda: 0, property(), "it has become another kind of thing"),
        ],
    )
    def test_a_signature_must_take_every_earlier_call(self, old, new, fault):
        found = breaks("Python names", {"f": surface.python_name(old)}, {"f": surface.python_name(new)})

        assert found[:1] == ([f"f: {fault}"] if fault else [])

    @pytest.mark.parametrize(
        ("flags", "fault"),
        [
            ({"--role": {"choices": "abc", "default": "a"}, "--new": {}}, None),
            ({"--kind": {"choices": "ab", "default": "a"}}, "--role: it is gone"),
            ({"--role": {"choices": "a", "default": "a"}}, "--role: the choice b is gone"),
            ({"--role": {"choices": "ab", "default": "b"}}, "--role: the default was 'a', and is 'b'"),
            ({"--role": {"default": "a", "required": True}}, "--role: it has become required"),
            ({"--role": {"default": "a", "nargs": 2}}, "--role: it took one value, and takes 2"),
            ({"--role": {"default": "a"}, "name": {}}, "argument 1 is new and required"),
        ],
    )
    def test_a_command_must_take_every_earlier_command_line(self, flags, fault):
        def command(flags):
            parser = argparse.ArgumentParser()
            for name, options in flags.items():
                parser.add_argument(name, **options)
            return {"c": surface.arguments_of(parser)}

        found = breaks("commands", command({"--role": {"choices": "ab", "default": "a"}}), command(flags))

        assert found == ([f"c: {fault}"] if fault else [])

    @pytest.mark.parametrize(
        ("section", "name", "change", "fault"),
        [
            ("settings", "VAE_HOLD", lambda it: it.update(default=60), "the default was 600, and is 60"),
            ("settings", "VAE_LOG_LEVEL", lambda it: it["choices"].pop(), "the choice error is gone"),
            (
                "web routes",
                "/vae-message-delivery/v1/subscriptions/{}",
                lambda it: it.remove("PUT"),
                "the method PUT is gone",
            ),
            ("link routes", "/files/v1/{}/{}", lambda it: it.remove("HEAD"), "the method HEAD is gone"),
            (SPOKEN, "file", lambda it: it.update(fileSize="str"), "the field fileSize was int, and is str"),
            (
                "Python names",
                "apps.access.link.frames:Uplink",
                lambda it: it["fields"].update(geoId=True),
                "the field geoId has become required",
            ),
            (
                "Python names",
                "apps.core.clients.models:Role",
                lambda it: it["values"].pop("APP"),
                "the member APP = 'app' is gone",
            ),
            (
                "Python names",
                "apps.core.geo.models:Area",
                lambda it: it["columns"].remove("wkb"),
                "the field wkb is gone",
            ),
        ],
    )
    def test_a_change_to_the_real_surface_is_named(self, section, name, change, fault):
        released = read("v1", "surface")[section]
        changed = copy.deepcopy(released)
        change(changed[name])

        assert breaks(section, released, changed) == [f"{name}: {fault}"]

    @pytest.mark.parametrize("section", COMPARE)
    def test_a_removal_fails_with_the_name(self, section):
        present = read("v1", "surface")[section]
        name, _ = present.popitem()

        with pytest.raises(pytest.fail.Exception, match="break programs for v1") as failure:
            assert_kept("v1", section, present)
        assert str(failure.value).splitlines()[1:] == [f"  {name}: it is gone"]

    def test_a_moved_function_passes_only_with_an_alias(self, monkeypatch):
        path = "apps.core.devices.models:address"
        released = {path: read("v1", "surface")["Python names"][path]}
        old_place = ModuleType("apps.core.devices.models")
        monkeypatch.setitem(sys.modules, old_place.__name__, old_place)
        assert breaks("Python names", released, surface.python_names([path])) == [f"{path}: it is gone"]

        old_place.address = lambda ue_id="", group_id="", geo_id="": ""

        assert breaks("Python names", released, surface.python_names([path])) == []

    def test_a_constructor_may_pass_a_keyword_on_to_its_base(self):
        class Base:
            __module__ = "apps"

            def __init__(self, *, limit=None, **more): ...

        class Passing(Base):
            def __init__(self, **more): ...

        class Closed(Base):
            def __init__(self): ...

        old = {"C": surface.python_name(Base)}

        assert breaks("Python names", old, {"C": surface.python_name(Passing)}) == []
        assert "C: the argument limit is gone" in breaks(
            "Python names", old, {"C": surface.python_name(Closed)}
        )


class TestData:
    @pytest.mark.parametrize(
        ("after", "loss"),
        [
            ({"t": [{"a": 1, "b": 2, "c": 3}, {"a": 4, "b": 5, "c": 6}], "u": []}, None),
            ({}, "t is gone or empty"),
            ({"t": [{"a": 1}]}, "t has lost the columns b"),
            ({"t": [{"a": 1, "b": None}]}, "t has lost or changed the row {'a': 1, 'b': 2}"),
        ],
    )
    def test_only_additions_are_no_loss(self, after, loss):
        assert list(losses({"t": [{"a": 1, "b": 2}]}, after)) == ([loss] if loss else [])

    def test_a_converted_column_is_left_out(self):
        assert list(losses({"t": [{"a": 1, "b": 2}]}, {"t": [{"a": 1, "b": 3}]}, ["t.b"])) == []

    def test_a_recording_is_a_minute_old_in_any_year(self):
        text = "'2026-12-24 05:00:00.25+00' 2026-12-25T05:00:00Z 9999-01-01 00:00:00"

        assert shifted(text, "2026-12-24T05:00:00+00:00", datetime(2040, 3, 1, tzinfo=UTC)) == (
            "'2040-02-29 23:59:00.25+00' 2040-03-01T23:59:00Z 9999-01-01 00:00:00"
        )


@pytest.mark.parametrize("release", RELEASES)
def test_a_recording_names_no_machine_and_holds_no_private_key(release):
    text = "".join(path.read_text() for path in (RECORDED / release).iterdir()).replace(FOLDER, "")

    assert [host for host in re.findall(r"\w://([^/\"' ]+)", text) if not ADDRESS.fullmatch(host)] == []
    assert re.findall(r"(?<![\w+/])/(?:home|Users|root|tmp|usr|var|opt)/\S*|PRIVATE KEY", text) == []

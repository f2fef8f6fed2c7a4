"""Describes what programs rely on: commands, settings, routes, frames, tasks and Python names."""

import argparse
import enum
import hashlib
import importlib
import inspect
import json
import os
import pkgutil
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

from tests.support.server import clean_environment
from tests.support.shared import ROOT

PACKAGES = ("apps", "vaeproject")
DJANGO_COMMANDS = ("changepassword", "migrate")  # The docs name them.
# Only Django calls what is in these.
NOT_IMPORTED = re.compile(r"\.(released|migrations|management|admin|apps|urls|formats|__main__)(\.|$)")
VARIABLE = re.compile(r'["$](VAE_[A-Z0-9_]+)\b')  # Finds those that only a command reads.
REQUIRED, OTHER = "<required>", "<computed>"


def describe(folder, paths=()):
    """In a process with default settings. `paths` are looked up also where they are only an alias."""
    environment = clean_environment(DJANGO_SETTINGS_MODULE="vaeproject.settings", PYTHONPATH=ROOT)
    del environment["VAE_EGRESS_ALLOW"]  # Its default is part of the surface. Nothing is sent.
    command = [sys.executable, "-m", __name__]
    done = subprocess.run(
        command, input=json.dumps(list(paths)), env=environment, cwd=folder, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def migrations():
    paths = sorted(path for package in PACKAGES for path in (ROOT / package).rglob("migrations/[0-9]*.py"))
    return {str(p.relative_to(ROOT)): hashlib.sha256(p.read_text().encode()).hexdigest() for p in paths}


def plain(value):
    """A default, as JSON."""
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, dict):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, Path):
        return os.path.relpath(value)
    if isinstance(value, range):
        return str(value)
    return value if isinstance(value, str | int | float | None) else OTHER


def settings():
    """Sets Django up, and notes what each reader in vaeproject.environment makes of an unset variable."""
    import django

    from vaeproject import environment

    found = {}

    def noting(reader):
        def read(name, *arguments, **keywords):
            value = reader(name, *arguments, **keywords)
            # An outer reader returns last, so its value stays.
            found[name] = {"default": plain(value)} | ({"choices": arguments} if reader is choice else {})
            return value

        return read

    choice = environment.choice
    functions = inspect.getmembers(environment, inspect.isfunction)
    readers = {name: noting(each) for name, each in functions if each.__code__.co_varnames[:1] == ("name",)}
    with mock.patch.multiple(environment, **readers):
        django.setup()
    sources = [path.read_text() for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    return dict(sorted(({name: {} for text in sources for name in VARIABLE.findall(text)} | found).items()))


def arguments_of(parser):
    described = {"positional": [], "flags": {}}
    for action in parser._actions:
        about = {
            "takes": {0: "no value", None: "one value"}.get(action.nargs, action.nargs),
            "repeatable": isinstance(action, argparse._AppendAction),
            "required": action.required,
            "default": plain(action.default),
        } | ({"choices": plain(list(action.choices))} if action.choices else {})
        if not action.option_strings:
            described["positional"].append(about)
        described["flags"] |= dict.fromkeys(action.option_strings, about)
    return described


def commands():
    from django.core.management import BaseCommand, get_commands, load_command_class

    common = arguments_of(BaseCommand().create_parser("vae", ""))["flags"]
    found = {}
    for name, app in sorted(get_commands().items()):
        if app.startswith(PACKAGES) or name in DJANGO_COMMANDS:
            found[name] = arguments_of(load_command_class(app, name).create_parser("vae", name))
            found[name]["flags"] = {
                flag: about for flag, about in found[name]["flags"].items() if flag not in common
            }
    return found


def web_routes(patterns=None, prefix="/"):
    """Without the pages that Django's admin makes for each model."""
    from django.urls import URLResolver, get_resolver

    found = {}
    for each in get_resolver().url_patterns if patterns is None else patterns:
        path = prefix + re.sub(r"\(\?P<.*?\)|<[\w:]+>", "{}", str(each.pattern).strip("^$"))
        if isinstance(each, URLResolver):
            found |= {path: ["ANY"]} if each.namespace == "admin" else web_routes(each.url_patterns, path)
        elif view := getattr(each.callback, "view_class", None):
            found[path] = [method.upper() for method in view.http_method_names if hasattr(view, method)]
        else:
            found[path] = ["ANY"]
    return found


def link_routes():
    """Starts the link, and stops it just before it would listen."""
    from aiohttp import web
    from django.core.management import call_command

    from vaeproject import roles

    class Built(BaseException):
        pass

    found = {}

    def note(runner):
        for route in runner.app.router.routes():
            found.setdefault(re.sub(r"\{\w+\}", "{}", route.resource.canonical), []).append(route.method)
        raise Built

    call_command("migrate", verbosity=0)
    with mock.patch.object(web.AppRunner, "setup", note), suppress(Built):
        roles.link()
    return found


def tasks():
    from vaeproject.celery import app

    app.loader.import_default_modules()
    return {name: {} for name in sorted(app.tasks) if not name.startswith("celery.")}


def device_frames():
    """Their fields are those of the data types, under Python names."""
    from apps.access.link.protocol import handlers

    return {name: {} for name in handlers()}


def parameters(function):
    """Each as its name, its kind and its default."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A constructor that is written in C.
        return [["args", "VAR_POSITIONAL", None]]
    return [
        [name, each.kind.name, REQUIRED if each.default is each.empty else plain(each.default)]
        for name, each in signature.parameters.items()
    ]


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith(PACKAGES)


def constructor(cls):
    """With the optional keywords that its `**kwargs` hand on to a base class of ours."""
    found = last = parameters(cls)
    for base in filter(is_ours, cls.__mro__[1:]):
        if "VAR_KEYWORD" not in [kind for _, kind, _ in last]:
            break
        last, known = parameters(base), [name for name, _, _ in found]
        found = found + [
            [name, "KEYWORD_ONLY", default]
            for name, _, default in last
            if name not in known and default != REQUIRED
        ]
    return found


def python_name(thing):
    from django.db.models import Model
    from rest_framework.serializers import Serializer

    if not callable(thing):
        return {}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    if issubclass(thing, enum.Enum):
        return {"values": {name: plain(member) for name, member in thing.__members__.items()}}
    if issubclass(thing, Serializer):
        return {"fields": {name: field.required for name, field in thing().fields.items()}}
    if issubclass(thing, Model):
        return {"columns": [field.name for field in thing._meta.fields]}
    return {"parameters": constructor(thing)}


def public_paths():
    """Each public function and class where it is defined, with its own methods and properties."""
    for package in PACKAGES:
        for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if NOT_IMPORTED.search(found.name):
                continue
            for name, thing in vars(importlib.import_module(found.name)).items():
                defined_here = callable(thing) and getattr(thing, "__module__", "") == found.name
                if name.startswith("_") or not defined_here:
                    continue
                yield f"{found.name}:{name}"
                for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                    inner = getattr(value, "fget", None) or getattr(value, "__func__", value)
                    if not member.startswith("_") and inspect.isfunction(inner) and is_ours(inner):
                        yield f"{found.name}:{name}.{member}"


def python_names(paths):
    found = {}
    for path in sorted(paths):
        with suppress(ImportError, AttributeError):
            found[path] = pkgutil.resolve_name(path)
    return {path: python_name(thing) for path, thing in found.items()}


if __name__ == "__main__":
    described = {"settings": settings()}
    assert Path(sys.modules["vaeproject"].__file__).is_relative_to(ROOT), (
        "Another copy of the product was imported"
    )
    described |= {
        "commands": commands(),
        "web routes": web_routes(),
        "link routes": link_routes(),
        "frames from a device": device_frames(),
        "Celery tasks": tasks(),
        "Python names": python_names({*public_paths(), *json.load(sys.stdin)}),
    }
    print(json.dumps(described), flush=True)
    os._exit(0)  # The link's database thread still runs.

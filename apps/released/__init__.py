"""Keeps the import paths and names of earlier releases working. Nothing in the product imports from here.

`names.py` says what has moved, and `wrappers.py` has what changed its shape on the way.
"""

import enum
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from apps.released.names import MEMBERS, MODULES, NAMES


class _Moved(Loader):
    """Gives the new module itself, so that both paths lead to the same objects."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MODULES[module.__name__])


class _Member:
    def __init__(self, target: str) -> None:
        self.target = target

    def __get__(self, instance: object, owner: type) -> Any:
        found = pkgutil.resolve_name(self.target)
        return found.__get__(instance, owner) if hasattr(found, "__get__") else found


class _WithOldNames(Loader):
    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self.loader.exec_module(module)
        names = NAMES.get(module.__name__, {})

        def old_name(name: str) -> Any:
            if name not in names:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return pkgutil.resolve_name(names[name])

        vars(module)["__getattr__"] = old_name
        for path, target in MEMBERS.get(module.__name__, {}).items():
            owner, name = getattr(module, path.partition(".")[0]), path.partition(".")[2]
            if isinstance(owner, enum.EnumMeta):
                member = owner[target]  # type: ignore[var-annotated]
                type.__setattr__(owner, name, member)
                owner._member_map_[name] = member
            else:
                setattr(owner, name, _Member(target))


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name in MODULES:
            return ModuleSpec(name, _Moved())
        if (name in NAMES or name in MEMBERS) and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _WithOldNames(spec.loader)
            return spec
        return None


def install() -> None:
    sys.meta_path.insert(0, _Finder())

"""Keeps the Python names of 0.1.0 and 0.2.0 working. The table `_moved.txt` says where each one is today."""

import os
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MODULES: dict[str, str] = {}
"""Today's path for each old one."""
NAMES: dict[str, dict[str, str]] = {}
"""For a module of today, what each of its old names is now."""


def install() -> None:
    with open(os.path.join(os.path.dirname(__file__), "_moved.txt"), encoding="utf-8") as table:
        rows = [line.split() for line in table if not line.startswith("#")]
    for old, new, *names in rows:
        MODULES.update({f"relay.{old}": f"relay.{new}"} if old != new else {})
        if names:
            NAMES.setdefault(f"relay.{new}", {}).update(name.partition("=")[::2] for name in names)
    # `from OLD_PACKAGE import child` asks for that child under the package's new name.
    for old, new in list(MODULES.items()):
        package, _, child = old.rpartition(".")
        if package in MODULES and f"{MODULES[package]}.{child}" != new:
            MODULES[f"{MODULES[package]}.{child}"] = new
    sys.meta_path.insert(0, _Finder())  # First, or the children of a moved package would load twice.


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name in MODULES:
            return ModuleSpec(name, _OldPath(name, ""))
        if name in NAMES and (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _WithOldNames(name, spec.origin)
            return spec
        return None


class _OldPath(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        sys.modules[self.name] = import_module(MODULES[self.name])


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_old_name, self.name)
        super().exec_module(module)
        for old, new in NAMES[self.name].items():
            if "." in old:
                owner, _, attribute = old.partition(".")
                setattr(getattr(module, owner), attribute, _alias_of(new))


def _alias_of(name: str) -> property:
    if ":" in name:
        return property(lambda self: resolve_name(f"relay.{name}")(self))
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


def _old_name(module: str, name: str) -> Any:
    if name not in NAMES[module]:
        raise AttributeError(f"module '{module}' has no attribute '{name}'")
    home, _, new = NAMES[module][name].rpartition(":")
    return getattr(import_module(f"relay.{home}" if home else module), new or name)

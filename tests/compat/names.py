"""The Python names of a release, one a line, and whether today's code still offers each.

A line is `MODULE`, `MODULE:NAME` or `MODULE:CLASS.ATTRIBUTE`. What can be called also has its arguments, with
`=` after those that have a default. `python -m tests.compat.names` prints those of the installed `relay`.
"""

import ast
import importlib
import inspect
import pkgutil
import re
from functools import cache
from inspect import Parameter

import relay


def lines():
    for found in pkgutil.walk_packages(relay.__path__, "relay."):
        if found.name == "relay.__main__":
            continue
        module = importlib.import_module(found.name)
        yield found.name
        for name in sorted(_defined_in(module)):
            value = getattr(module, name)
            is_own = getattr(value, "__module__", None) == found.name
            yield f"{found.name}:{name}{_arguments(value) if is_own else ''}"
            if is_own and inspect.isclass(value):
                for attribute in sorted(_attributes(value)):
                    member = getattr(value, attribute, None)
                    arguments = _arguments(member) if inspect.isroutine(member) else ""
                    yield f"{found.name}:{name}.{attribute}{arguments}"


def fault_of(line):
    """Why code that was written against this line would fail today, or None."""
    module, name, attribute, arguments = re.fullmatch(r"([\w.]+):?(\w*)\.?(\w*)(\(.*\))?", line).groups()
    try:
        value = importlib.import_module(module)
        value = getattr(value, name) if name else value
    except (ImportError, AttributeError):
        return "it is gone"
    if attribute:
        if not hasattr(value, attribute) and attribute not in _attributes(value):
            return "it is gone"
        value = getattr(value, attribute, None)
    return _fault_in_a_call(value, arguments[1:-1].split()) if arguments else None


def _fault_in_a_call(value, old):
    """The shortest call and the longest, each by position and by name, must bind as they did."""
    signature = inspect.signature(value)
    end = next((n for n, word in enumerate(old) if word.startswith("*")), len(old))
    only_by_position = old.index("/") if "/" in old else 0
    for optional in (False, True):
        given = [
            (n, w.rstrip("=")) for n, w in enumerate(old) if w[0] not in "*/" and (optional or w[-1] != "=")
        ]
        for limit in (only_by_position, end):
            in_order = [name for n, name in given if n < limit]
            try:
                bound = signature.bind(*in_order, **{name: name for n, name in given if n >= limit}).arguments
            except TypeError as error:
                return str(error)
            if moved := [name for name in in_order[only_by_position:] if bound.get(name, name) != name]:
                return f"'{moved[0]}' has another position"
    return None


def _defined_in(module):
    names = set(getattr(module, "__all__", ()))
    for node in ast.parse(inspect.getsource(module) or "").body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (n for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
            names |= {n.id for n in stored if not _is_a_type_variable(getattr(module, n.id, None))}
    return {name for name in names if not name.startswith("_") and hasattr(module, name)}


def _is_a_type_variable(value):
    return type(value).__name__ in ("TypeVar", "ParamSpec")


@cache
def _attributes(kind):
    """Of the class and of its instances, with those that it has from the relay's other classes."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("relay."):
            names |= {
                *vars(base),
                *inspect.get_annotations(base),
                *_set_on_self(base.__module__, base.__name__),
            }
    return {name for name in names if not name.startswith("_")}


def _set_on_self(module, name):
    for kind in _classes_of(module).get(name, ()):
        for node in ast.walk(kind):
            is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_stored and ast.unparse(node.value) == "self":
                yield node.attr


@cache
def _classes_of(module):
    tree = ast.parse(inspect.getsource(importlib.import_module(module)))
    return {node.name: [node] for node in tree.body if isinstance(node, ast.ClassDef)}


def _arguments(value):
    if not (inspect.isroutine(value) or inspect.isclass(value) or hasattr(value, "__wrapped__")):
        return ""
    try:
        parameters = list(inspect.signature(value).parameters.values())
    except (TypeError, ValueError):
        return ""
    none = Parameter.empty
    bare = [one.replace(annotation=none, default=none if one.default is none else 0) for one in parameters]
    return str(inspect.Signature(bare)).replace("=0", "=").replace(",", "")


if __name__ == "__main__":
    print(*lines(), sep="\n")

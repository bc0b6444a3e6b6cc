"""Builds typed settings from YAML nodes, led by the annotations of the schema."""

import math
import os
import re
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from relay.config.document import Document, is_null
from relay.config.errors import ConfigError, Place, SettingError, did_you_mean
from relay.config.lint.values import warning_about_value
from relay.config.values import Checked, FilePath, Scalar, Section

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SHAPES: dict[type[Node], str] = {
    ScalarNode: "a single value",
    SequenceNode: "a list",
    MappingNode: "keys with values",
}


class Converter:
    """`where` is the dotted name of a value. `places` remembers the line of each, for later checks."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.places: dict[str, Place] = {}
        self.origins: dict[str, str] = {}
        self.doubts: dict[Node, str] = {}
        """Values that are not what they look like."""

    def convert(self, node: Node, kind: Any, where: str) -> Any:
        self.places.setdefault(where, self.document.place(node))
        self.origins[where] = self.document.origin(node)
        warning = warning_about_value(node, where) if isinstance(node, ScalarNode) else None
        if warning and not where.startswith("tests"):
            self.doubts.setdefault(node, _about(where, warning))
        try:
            return self._convert(node, kind, where)
        except ValueError as error:
            cause = f"{error}. The value {warning}" if warning else str(error)
            raise self.document.error(node, _about(where, cause)) from None

    def entries(self, node: Node, where: str) -> dict[str, tuple[Node, Node]]:
        if is_null(node):
            return {}
        if not isinstance(node, MappingNode):
            raise self.document.error(node, _about(where, _mismatch(MappingNode, node)))
        return self.document.entries(node)

    def section(
        self, node: Node, kind: type[Section], where: str, given: dict[str, Any] | None = None
    ) -> Any:
        """Read one section. Keys in `given` are taken from there instead of from the file."""
        hints = get_type_hints(kind, include_extras=True)
        fields = {field.encode_name: field for field in msgspec.structs.fields(kind)}
        entries = self.entries(node, where)
        self.check_keys(entries, kind, where)
        values = dict(given or {})
        for key, (key_node, value) in entries.items():
            name, inner = fields[key].name, f"{where}.{key}".lstrip(".")
            self.places[inner] = self.document.place(key_node)
            may_be_empty = not fields[key].required and shape_of(hints[name]) is not ScalarNode
            if name in values or (is_null(value) and may_be_empty):
                continue
            if is_null(value) and value.value == "":
                raise self.document.error(key_node, _about(inner, "is empty"))
            values[name] = self._field(value, hints[name], inner, fields[key].default)
        place = self.places.get(where) or self.document.place(node)
        for key, field in fields.items():
            if field.required and field.name not in values:
                raise ConfigError(place, _about(where, f"'{key}' is missing"))
        try:
            return kind(**values)
        except ValueError as error:
            if isinstance(error, SettingError):
                where = f"{where}.{error.key}".lstrip(".")
                place = self.places.get(where, place)
            raise ConfigError(place, _about(where, str(error))) from None

    def check_keys(self, entries: dict[str, tuple[Node, Node]], kind: type[Section], where: str) -> None:
        known = [field.encode_name for field in msgspec.structs.fields(kind)]
        for key, (key_node, _) in entries.items():
            if key not in known:
                cause = f"unknown key '{key}'{did_you_mean(key, known)}"
                raise self.document.error(key_node, _about(where, cause))

    def _field(self, node: Node, kind: Any, where: str, default: Any) -> Any:
        value = self.convert(node, kind, where)
        # A part of a section keeps the other defaults of its owner, which differ between destinations.
        if isinstance(default, Section) and isinstance(node, MappingNode):
            written = {key: getattr(value, key) for key in self.document.entries(node)}
            return msgspec.structs.replace(default, **written)
        return value

    def _convert(self, node: Node, kind: Any, where: str) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if kind is Any:
            return self._json(node, where)
        if origin in (Union, UnionType):
            return self._one_of(node, arguments, where)
        if origin is Annotated and isinstance(arguments[1], Checked):
            return arguments[1].check(self._convert(node, arguments[0], where))
        if origin is tuple:
            items = node.value if isinstance(node, SequenceNode) else [node]
            return tuple(self.convert(item, arguments[0], f"{where}[{n}]") for n, item in enumerate(items))
        if origin is dict:
            result = {}
            for key, (key_node, value) in self.entries(node, where).items():
                self.places[f"{where}.{key}"] = self.document.place(key_node)
                if is_null(value) and value.value == "" and arguments[1] is not Any:
                    raise self.document.error(key_node, f"{where}.{key}: is empty")
                name = self.convert(key_node, arguments[0], where)
                result[name] = self.convert(value, arguments[1], f"{where}.{key}")
            return result
        if isinstance(kind, type) and issubclass(kind, Section):
            return self.section(node, kind, where)
        if not isinstance(node, ScalarNode):
            raise ValueError(_mismatch(ScalarNode, node))
        return self._scalar(node, kind)

    def _one_of(self, node: Node, kinds: tuple[Any, ...], where: str) -> Any:
        """Choose by the node's shape. An optional value may be `null`, or `${NAME:-}` with NAME unset."""
        if NoneType in kinds and is_null(node):
            return None
        blank = isinstance(node, ScalarNode) and node.value.endswith(":-}") and not self.document.text(node)
        if NoneType in kinds and blank:
            return None
        fitting = [kind for kind in kinds if kind is not NoneType and shape_of(kind) is type(node)]
        return self._convert(node, (fitting or kinds)[0], where)

    def _scalar(self, node: ScalarNode, kind: Any) -> Any:
        text = self.document.text(node)
        if kind is Path or kind == FilePath:
            return self._path(node, text, must_exist=kind is not Path)
        if get_origin(kind) is Annotated and isinstance(reader := get_args(kind)[1], Scalar):
            return reader.parse(text)
        if get_origin(kind) is Literal:
            if text not in get_args(kind):
                raise ValueError(f"unknown value '{text}'{did_you_mean(text, get_args(kind))}")
            return text
        if kind is bool:
            if text.lower() not in _BOOLEANS:
                raise ValueError(f"'{text}' is neither true nor false")
            return _BOOLEANS[text.lower()]
        return text if kind is str else _number(text, kind)

    def _path(self, node: Node, text: str, *, must_exist: bool) -> Path:
        if not text.strip() or "\0" in text:
            raise ValueError("is not a path")
        path = self.document.resolve(text)
        if must_exist:
            if "\n" in text or text.startswith(("{", "-----")):
                raise ValueError("expected the path of a file, not its content")
            self.document.files.add(path)
            if not (os.path.isfile(path) and os.access(path, os.R_OK)):
                raise self.document.error(node, f"cannot read the file {path}")
        return path

    def _json(self, node: Node, where: str) -> Any:
        if isinstance(node, MappingNode):
            return self._convert(node, dict[str, Any], where)
        if not isinstance(node, ScalarNode):
            return list(self._convert(node, tuple[Any, ...], where))
        text, tag = self.document.text(node), str(node.tag).rpartition(":")[2]
        if tag == "null" or tag == "bool":
            return _BOOLEANS.get(text.lower())
        # Only what JSON would spell the same way is a number: 007 and 0x1F stay text.
        if tag in ("int", "float") and re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text):
            return msgspec.json.decode(text)
        return text


def _number(text: str, kind: type[int] | type[float]) -> int | float:
    try:
        if math.isfinite(number := kind(text)):
            return number
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"'{text}' is not a {'whole ' if kind is int else ''}number")


def shape_of(kind: Any) -> type[Node]:
    """The kind of node that a setting of this type is written as."""
    origin = get_origin(kind)
    if origin in (Union, UnionType) or (origin is Annotated and isinstance(get_args(kind)[1], Checked)):
        return shape_of(get_args(kind)[0])
    if origin is dict or (isinstance(kind, type) and issubclass(kind, Section)):
        return MappingNode
    return SequenceNode if origin is tuple else ScalarNode


def _mismatch(expected: type[Node], node: Node) -> str:
    return f"expected {_SHAPES[expected]}, found {_SHAPES[type(node)]}"


def _about(where: str, cause: str) -> str:
    return f"{where}: {cause}" if where else cause

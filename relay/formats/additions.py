"""Puts a destination's `add` fields into a JSON document."""

from collections.abc import Iterator, Mapping

import msgspec

from relay.events import Json, JsonObject
from relay.events.jsontext import top_level as top_level


class Additions:
    def __init__(self, add: Mapping[str, Json]) -> None:
        self._paths = [leaf for path, value in add.items() for leaf in _leaves(path.split("."), value)]

    def __bool__(self) -> bool:
        return bool(self._paths)

    def set_in(self, document: JsonObject) -> JsonObject:
        """Change and return `document`. Objects inside it are copied before they are changed."""
        for path, value in self._paths:
            _set(document, path, value)
        return document


def _leaves(path: list[str], value: Json) -> Iterator[tuple[list[str], msgspec.Raw]]:
    """An added object is set key by key, so that it merges with the one that is there."""
    if type(value) is dict and value:
        for key, inner in value.items():
            yield from _leaves([*path, key], inner)
    else:
        yield path, msgspec.Raw(msgspec.json.encode(value))


def _set(parent: JsonObject, path: list[str], value: msgspec.Raw) -> None:
    key, *rest = path
    child = _copy_of_object(parent.get(key)) if rest else None
    if child is None:
        # Where the path runs into text or a list, that stays, and the dotted rest becomes a key beside it.
        parent[".".join(path)] = value
    else:
        _set(child, rest, value)
        parent[key] = child


def _copy_of_object(value: Json) -> JsonObject | None:
    if type(value) is msgspec.Raw:
        try:
            return {} if bytes(value) == b"null" else top_level(value)
        except ValueError:
            return None
    if value is None:
        return {}
    if isinstance(value, msgspec.Struct):
        value = msgspec.to_builtins(value)
    return dict(value) if isinstance(value, dict) else None

"""Follows a path of `redact` through an event, and changes what it reaches."""

from collections.abc import Callable, Collection

from relay.events import Json

MASK = "[redacted]"
REMOVED = object()


def mask(value: Json) -> Json:
    return None if value is None else MASK


def remove(value: Json) -> Json:
    return REMOVED


class PathRule:
    """One path, and what becomes of the values that it reaches."""

    def __init__(self, path: str, change: Callable[[Json], Json]) -> None:
        self.path = path
        self.change = change
        # A key may itself hold dots, so every way to cut the path in two is tried. Each cut leads to
        # the position in the path at which the rest begins, or to None when there is no rest.
        parts = path.split(".")
        self._cuts = [
            [
                (".".join(parts[start:end]), end if end < len(parts) else None)
                for end in range(start + 1, len(parts) + 1)
            ]
            for start in range(len(parts))
        ]

    def apply(self, value: Json, done: Collection[str], start: int = 0) -> bool:
        """Whether the path reached anything. `done` has the texts that already stand for a person."""
        found = False
        if type(value) is dict:
            for key, rest in self._cuts[start]:
                if key in value:
                    found |= self._follow(value, key, rest, done)
        elif type(value) is list:
            for item in value:
                found |= self.apply(item, done, start)
            key, rest = self._cuts[start][0]
            if key.isdecimal() and int(key) < len(value):
                found |= self._follow(value, int(key), rest, done)
        return found

    def _follow(self, parent: Json, key: str | int, rest: int | None, done: Collection[str]) -> bool:
        if rest is not None:
            return self.apply(parent[key], done, rest)
        if self.change not in (mask, remove) and type(parent[key]) is str and parent[key] in done:
            return True  # Hashed twice, a person would not equal the same one elsewhere.
        if (changed := self.change(parent[key])) is not REMOVED:
            parent[key] = changed
        elif isinstance(key, int):
            parent[key] = None  # Deleting would move the items that other paths name by position.
        else:
            del parent[key]
        return True

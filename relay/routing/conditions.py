"""Conditions on one field. Values compare as text, so `29` matches `"29"`."""

import math
import socket
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Final

from relay.config.globs import compile_glob
from relay.config.schema import Condition, Network, Operators
from relay.events import Json

MISSING: Final = object()
_REMEMBERED_VALUES = 20_000
_LONGEST_REMEMBERED = 256


class FieldConditions:
    """All the conditions on one field, each with a bit. `holding` gives the bits of those that hold."""

    def __init__(self) -> None:
        self._others = -1
        self._exact: dict[str | None, int] = {}
        self._globs: dict[str, list[tuple[Callable[[str], object], int]]] = {}
        """By the text before the first `*`, so that a value tries only those that could match."""
        self._prefix_lengths: set[int] = set()
        self._operators: list[tuple[Operators, int]] = []
        self.remembered: dict[str, int] = {}

    def add(self, bit: int, condition: Condition) -> None:
        self._others &= ~bit
        for choice in condition:
            if isinstance(choice, Operators):
                self._operators.append((choice, bit))
            elif choice is not None and "*" in choice:
                prefix = choice.partition("*")[0]
                self._globs.setdefault(prefix, []).append((compile_glob(choice), bit))
                self._prefix_lengths.add(len(prefix))
            else:
                self._exact[choice] = self._exact.get(choice, 0) | bit

    def holding(self, value: Json) -> int:
        """The bits of conditions on other fields are always set."""
        bits = self._others | self._evaluate(value)
        if type(value) is str and len(value) <= _LONGEST_REMEMBERED:
            if len(self.remembered) >= _REMEMBERED_VALUES:
                self.remembered.clear()
            self.remembered[value] = bits
        return bits

    def _evaluate(self, value: Json) -> int:
        bits = 0
        for operators, bit in self._operators:
            if _satisfies(operators, value):
                bits |= bit
        for item in value if type(value) is list else (value,):
            if item is None:
                bits |= self._exact.get(None, 0)
            elif (text := _as_text(item)) is not None:
                bits |= self._exact.get(text, 0)
                for length in self._prefix_lengths:
                    for matches, bit in self._globs.get(text[:length], ()):
                        if matches(text):
                            bits |= bit
        return bits


def _as_text(value: Json) -> str | None:
    if type(value) is bool:
        return "true" if value else "false"
    return str(value) if type(value) in (str, int, float) else None


def _satisfies(operators: Operators, value: Json) -> bool:
    if operators.exists is not None and operators.exists != (value is not MISSING and value is not None):
        return False
    if operators.cidr is None and operators.gt is None and operators.lt is None:
        return True
    return any(_in_range(operators, item) for item in (value if type(value) is list else (value,)))


@lru_cache(maxsize=1)
def _addresses(text: str) -> tuple[tuple[int, int], ...]:
    """The IP version and the number of each spelling of an address. `ipaddress` is ten times slower."""
    try:
        if ":" not in text:
            return ((4, int.from_bytes(socket.inet_pton(socket.AF_INET, text))),)
        number = int.from_bytes(socket.inet_pton(socket.AF_INET6, text.partition("%")[0]))
    except (OSError, ValueError):
        return ()
    return ((6, number), (4, number & 0xFFFFFFFF)) if number >> 32 == 0xFFFF else ((6, number),)


def _in_networks(networks: Iterable[Network], value: Json) -> bool:
    for version, number in _addresses(value.strip()) if type(value) is str else ():
        for network in networks:
            if network.version == version and number & int(network.netmask) == int(network.network_address):
                return True
    return False


def _in_range(operators: Operators, value: Json) -> bool:
    if operators.cidr is not None and not _in_networks(operators.cidr, value):
        return False
    try:
        if operators.gt is None and operators.lt is None:
            return True
        number = value if type(value) is int else float(_as_text(value) or "")
    except ValueError:
        return False
    low, high = operators.gt, operators.lt
    return bool((-math.inf if low is None else low) < number < (math.inf if high is None else high))

"""Rules out packs and lines by their bytes, without parsing them. It never rules out a match.

A match holds a *core* of what is looked for: a run of plain ASCII, or failing that one character. So its
bytes hold that core, or an escape or another form of one of the core's characters. Few such stand-ins
occur in any one block of bytes, and they are looked for as well.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import msgspec

from relay.config.field_names import MEANING_FIELDS
from relay.config.globs import compile_glob
from relay.config.schema import Condition, Operators
from relay.events.decode import UNKNOWN_TYPE
from relay.events.shapes import GENERIC_TYPE
from relay.routing.fields import BESIDE_THE_LINE, field_reader
from relay.search.text import DOT_ABOVE, UNICODE_ESCAPE, Text, fold, unescape

__all__ = ["BESIDE_THE_LINE", "Prefilter", "field_reader"]

_PLAIN = re.compile(r"[!#-\[\]-~]+")
"""What JSON need not escape, without white space."""
_ESCAPE = re.compile(rb"\\(?:/|%b)" % UNICODE_ESCAPE.removeprefix(r"\\").encode())
_ASCII = bytes(range(128))
_FRACTION = re.compile(r"[-+*\d]*(?:\.[*\d]*)?(?:e[-+*\d]*)?")
_IPV4_IN_IPV6 = ("ffff:", "FFFF:")
_SAMPLE_BYTES = 32_768


class _Need(NamedTuple):
    cores: Sequence[str]
    """A wanted event holds one of these."""
    folded: bool
    in_the_line: bool = True
    """In a pack, an event's type stands beside its line."""


def _core(texts: Iterable[str], folded: bool) -> str:
    """Of texts that must all occur. An empty core rules out nothing."""
    text = " ".join(texts)
    letters = unicodedata.normalize("NFKD", text) if folded else text
    other = (one for one in letters if not one.isascii() and one not in (DOT_ABOVE, "\ufffd"))
    return max(_PLAIN.findall(text), key=len, default="") or next(other, "")


def _cores(path: str, choice: str | Operators | None, folded: bool) -> list[str]:
    """A value that meets `choice` holds one of these."""
    if isinstance(choice, str):
        has_many_spellings = _FRACTION.fullmatch(choice) and not choice.isdecimal()
        unwritten = path == "event_type" and any(map(compile_glob(choice), (GENERIC_TYPE, UNKNOWN_TYPE)))
        return ["" if has_many_spellings or unwritten else _core(choice.split("*"), folded)]
    if choice and choice.cidr and all(network.version == 4 for network in choice.cidr):
        octets = [str(net.network_address).split(".")[: net.prefixlen // 8] for net in choice.cidr]
        return [*(".".join([*whole, ""][:4]) for whole in octets), *_IPV4_IN_IPV6]
    return [""]


@lru_cache(maxsize=65_536)
def _stands_in(character: str, core: str) -> bool:
    if character == DOT_ABOVE:  # Folding drops it from behind an i, which can join two runs.
        return True
    folded = fold(character)
    return not set(core).isdisjoint(folded if core.isascii() else unicodedata.normalize("NFKD", folded))


class _Block:
    """Each pass over the bytes is made once, and only if it is needed."""

    def __init__(self, plain: bytes) -> None:
        self.plain = plain

    @cached_property
    def lowercase(self) -> bytes:
        return self.plain.lower()

    @cached_property
    def _escapes(self) -> dict[bytes, str]:
        found = set(_ESCAPE.findall(self.plain)) if b"\\" in self.plain else ()
        return {escape: unescape(escape.decode()) for escape in found}

    @cached_property
    def _others(self) -> dict[bytes, str]:
        beyond_ascii = b"" if self.plain.isascii() else self.plain.translate(None, _ASCII)
        return {one.encode(): one for one in set(beyond_ascii.decode(errors="ignore"))} | self._escapes

    def spellings(self, need: _Need) -> tuple[bytes, set[bytes]]:
        """Where to look, and the bytes of which each wanted event has one there."""
        found = {core.encode() for core in need.cores}
        if not need.folded:
            letters = "".join(need.cores)
            return self.plain, found | {escape for escape, one in self._escapes.items() if one in letters}
        for core in need.cores:
            found.update(written.lower() for written, one in self._others.items() if _stands_in(one, core))
        return self.lowercase, found

    def lines(self, needs: Sequence[_Need]) -> Iterable[tuple[int, int]]:
        """The start and the end of each line that meets all `needs`. The rarest is looked for first."""
        (where, rarest), *others = sorted(
            map(self.spellings, needs),
            key=lambda pair: sum(pair[0].count(one, 0, _SAMPLE_BYTES) for one in pair[1]),
        )
        spans = {span for one in rarest for span in _lines_with(one, where)}
        for where, spellings in others:
            spans = {span for one in spellings for span in spans if where.find(one, *span) >= 0}
        return spans


def _lines_with(spelling: bytes, where: bytes) -> Iterator[tuple[int, int]]:
    """One rare byte is found ten times as fast as two, so a character is looked for by its last."""
    sought, end = spelling if spelling.isascii() else spelling[-1:], 0
    while (at := where.find(sought, end)) >= 0:
        end = at + len(sought)
        if where.endswith(spelling, 0, end):
            if (end := where.find(b"\n", at)) < 0:
                end = len(where)
            yield where.rfind(b"\n", 0, at) + 1, end


class Prefilter:
    """Bytes that a wanted event cannot be without. The values in `folded` have been folded."""

    def __init__(
        self,
        conditions: Mapping[str, Condition],
        text: str | Sequence[Text],
        ref: int | None,
        folded: Mapping[str, Condition] | None = None,
    ) -> None:
        texts = [Text(text)] if isinstance(text, str) else text
        needs = [_Need([_core([reading], True) for reading in one.readings], True) for one in texts]
        # The sign in `author_name=mira` rules out most lines at a tenth of the cost.
        needs += [_Need(["="], True) for one in texts if all("=" in reading for reading in one.readings)]
        for is_folded, clause in ((False, conditions), (True, folded or {})):
            for path in clause.keys() - {"source", *MEANING_FIELDS}:
                cores = [core for choice in clause[path] for core in _cores(path, choice, is_folded)]
                needs.append(_Need(cores, is_folded, path not in BESIDE_THE_LINE))
        self._alternatives = [[need for need in needs if all(need.cores)]]
        self._ref = b"" if ref is None else msgspec.msgpack.encode(ref)

    def widen(self, other: "Prefilter") -> None:
        """From now on, also let pass what `other` does."""
        self._alternatives += other._alternatives
        self._ref = self._ref if self._ref == other._ref else b""

    def find(self, plain: bytes) -> bytes | None:
        """What the line of each wanted event in this opened pack holds; None if it has no such event."""
        if self._ref not in plain:
            return None
        block = _Block(plain)
        clues = {self._clue(block, needs) for needs in self._alternatives} - {None}
        return b"" if len(clues) > 1 else next(iter(clues), None)

    def lines(self, ndjson: bytes) -> list[bytes]:
        if not all(self._alternatives):
            return [line for line in ndjson.split(b"\n") if line]
        block = _Block(ndjson)
        spans = {span for needs in self._alternatives for span in block.lines(needs)}
        return [ndjson[start:end] for start, end in sorted(spans)]

    @staticmethod
    def _clue(block: _Block, needs: Sequence[_Need]) -> bytes | None:
        clue = b""
        for need in needs:
            where, spellings = block.spellings(need)
            if not (present := [one for one in spellings if one in where]):
                return None
            if need.in_the_line and not need.folded and len(present) == 1:
                clue = max(clue, present[0], key=len)
        return clue

"""Ways to decide about a stored event without parsing all of it. None of them changes an answer."""

import re
from collections.abc import Mapping

import msgspec

from relay.config.field_names import MEANING_FIELDS
from relay.config.schema import Condition, Operators
from relay.routing.fields import BESIDE_THE_LINE, field_reader

__all__ = ["BESIDE_THE_LINE", "Prefilter", "field_reader"]

# JSON may escape any character, but no ordinary encoder escapes these. A pack where one does is read whole.
_PLAIN = re.compile(rb"[A-Za-z0-9_.@= -]+")
_ESCAPED = re.compile(rb"\\u00(?:2[0dDeE]|3[0-9dD]|40|[46][1-9a-fA-F]|[57][0-9aA]|5[fF])")
_BYTES_A_HOP = 4096
_FRACTION = re.compile(r"[-+*\d]*(?:\.[*\d]*)?(?:e[-+*\d]*)?")
_IPV4_IN_IPV6 = (b"ffff:", b"FFFF:")


def _escapes_plain(plain: bytes) -> bool:
    """While backslashes are rare, hopping from one to the next is five times as fast as the pattern."""
    start = 0
    for _ in range(len(plain) // _BYTES_A_HOP + 1):
        if (at := plain.find(b"\\", start)) < 0:
            return False
        if _ESCAPED.match(plain, at):
            return True
        start = at + 1
    return _ESCAPED.search(plain, start) is not None


def _plain_part(text: str) -> bytes:
    return max(_PLAIN.findall(text.encode()), key=len, default=b"")


def _spellings(choice: str | Operators | None) -> list[bytes]:
    """A value that meets `choice` holds one of these. Empty bytes rule out nothing."""
    if isinstance(choice, str):
        has_many_spellings = _FRACTION.fullmatch(choice) and not choice.isdecimal()
        return [b"" if has_many_spellings else _plain_part(choice)]
    if choice and choice.cidr and all(network.version == 4 for network in choice.cidr):
        octets = [str(net.network_address).split(".")[: net.prefixlen // 8] for net in choice.cidr]
        return [*(".".join([*whole, ""][:4]).encode() for whole in octets), *_IPV4_IN_IPV6]
    return [b""]


class Prefilter:
    """Bytes that a wanted event cannot be without."""

    def __init__(self, conditions: Mapping[str, Condition], text: str, ref: int | None) -> None:
        self._groups = [
            (path not in BESIDE_THE_LINE, [one for choice in condition for one in _spellings(choice)])
            for path, condition in conditions.items()
            if path not in MEANING_FIELDS
        ]
        if ref is not None:
            self._groups.append((False, [msgspec.msgpack.encode(ref)]))
        self._lowercase = _plain_part(text)

    def find(self, plain: bytes) -> bytes | None:
        """What the line of each wanted event in this opened pack holds; None if it has no such event."""
        clue = self._trusting(plain)
        return b"" if clue != b"" and _escapes_plain(plain) else clue

    def _trusting(self, plain: bytes) -> bytes | None:
        clue = b""
        for in_the_line, spellings in self._groups:
            present = [spelling for spelling in spellings if spelling in plain]
            if not present:
                return None
            if in_the_line and len(present) == 1:
                clue = max(clue, present[0], key=len)
        return None if self._lowercase and self._lowercase not in plain.lower() else clue

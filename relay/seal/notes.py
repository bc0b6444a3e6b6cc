"""Signed notes, as c2sp.org/signed-note defines them: a text, an empty line, and a line for each key."""

import base64
import re
from collections.abc import Iterable
from typing import NamedTuple

from relay.seal.keys import PrivateKey, PublicKey

_SIGNATURE = re.compile(r"— ([^\s+]+) ((?:[A-Za-z0-9+/]{4}){2,}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?)")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f]")
_MOST_SIGNATURES = 16


class FormatError(ValueError):
    """The message goes on from the name of a file, and never quotes the file."""


class Signature(NamedTuple):
    key_name: str
    key_id: str
    value: bytes


class Note(NamedTuple):
    text: str
    signatures: list[Signature]

    def signers(self, keys: Iterable[PublicKey]) -> list[PublicKey]:
        """Those of `keys` that have signed it. Raises FormatError if a line of one of them is false."""
        found = []
        for key in keys:
            own = [one.value for one in self.signatures if (one.key_name, one.key_id) == (key.name, key.id)]
            if not all(key.has_signed(self.text.encode(), value) for value in own):
                raise FormatError(f"does not match its signature by the key {key.id}")
            found += [key] if own else []
        return found


def sign(text: str, keys: Iterable[PrivateKey]) -> bytes:
    lines = []
    for key in keys:
        value = bytes.fromhex(key.public.id) + key.sign(text.encode())
        lines.append(f"— {key.public.name} {base64.b64encode(value).decode()}\n")
    return f"{text}\n{''.join(lines)}".encode()


def split(data: bytes) -> Note:
    """Checks the form alone. Raises FormatError."""
    try:
        whole = data.decode()
    except UnicodeError:
        raise FormatError("is not text") from None
    text, gap, block = whole.rpartition("\n\n")
    if not gap or not block.endswith("\n") or block.count("\n") > _MOST_SIGNATURES or _CONTROL.search(whole):
        raise FormatError("is not a signed note")
    return Note(text + "\n", [_signature(line) for line in block[:-1].split("\n")])


def _signature(line: str) -> Signature:
    found = _SIGNATURE.fullmatch(line) if len(line) < 10_000 else None
    value = base64.b64decode(found[2]) if found else b""
    # Base64 has spare bits in its last character, which must not be a place for a change to hide.
    if not found or base64.b64encode(value).decode() != found[2]:
        raise FormatError("has a line that is not a signature")
    return Signature(found[1], value[:4].hex(), value[4:])

"""Reads GitLab's own events and batches without parsing more than the fingerprint needs."""

from typing import cast

import msgspec

from relay.events.decode import is_a_type, plain_lines
from relay.events.fingerprint import Gist
from relay.events.relay_fields import DETECTION, RESERVED

# No value fits these fields. So a reserved name is noticed at no cost, where a search takes a microsecond.
_FORBIDDEN = [(name, msgspec.UnsetType, msgspec.UNSET) for name in RESERVED]
_OrdinaryGist = cast(type[Gist], msgspec.defstruct("OrdinaryGist", _FORBIDDEN, bases=(Gist,)))
_decode_gist = msgspec.json.Decoder(_OrdinaryGist).decode


class Skimmed(msgspec.Struct, gc=False):
    type: str
    line: bytes
    gist: Gist


def skim(body: bytes, header_type: str) -> list[Skimmed]:
    """The same events as `decode` gives, if each has a type and details. None of them if anything is odd.

    None of those that it gives has a reserved field or type.
    """
    stated_type = "" if body.startswith(b"[") else header_type
    found = []
    try:
        if not body.isascii():
            body.decode()  # msgspec does not check the text that it skips.
        for line in plain_lines(body):
            gist = _decode_gist(line)
            if not (gist.details and is_a_type(gist.event_type)) or DETECTION in (
                gist.event_type,
                stated_type,
            ):
                return []
            found.append(Skimmed(stated_type or gist.event_type, line, gist))
    except (ValueError, RecursionError):
        return []
    return found

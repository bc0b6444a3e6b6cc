"""Tells what a destination says from what it only quotes. Strangers write part of every event."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from relay.destinations.base import Record
from relay.events import Json

_MOST_MATCHES = 100
_NOT_A_LETTER = re.compile(r"[\W_]+")


def unquoted_matches(text: str, pattern: re.Pattern[str], records: Sequence[Record]) -> list[re.Match[str]]:
    """The matches of `pattern` in the reply `text`, but for those whose words one of `records` holds.

    To doubt a true reply costs little: the batch is split, and the parts without that event show the cause.
    """
    matches = list(islice(pattern.finditer(text), _MOST_MATCHES))
    unquoted = {_letters(match[0]) for match in matches}
    for record in records:
        if not unquoted:
            break
        # Both as sent and as parsed, since a reply may quote either, and an escape hides a word in the one.
        held = _letters("".join([record.data.decode(errors="replace"), *_texts(record.event.fields())]))
        unquoted = {words for words in unquoted if words not in held}
    return [match for match in matches if _letters(match[0]) in unquoted]


def _letters(text: str) -> str:
    return _NOT_A_LETTER.sub("", text).casefold()


def _texts(value: Json) -> Iterator[str]:
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if type(value) is dict:
            waiting += [part for pair in value.items() for part in pair][::-1]
        elif type(value) is list:
            waiting += value[::-1]
        else:
            yield str(value)

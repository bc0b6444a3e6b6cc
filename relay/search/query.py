"""Reads the words of `relay search` and `relay tail` as the console reads its search box."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# The same as TERM in the console's events.js, where \w is only ASCII.
_TERM = re.compile(r'([A-Za-z0-9_.-]+!?)=(?:"([^"]*)"|(\{[^}]*\}|\[[^\]]*\]|\S*))|\S+')
_SPACE = re.compile(r"\s")


class Query(NamedTuple):
    match: list[str]
    """As for `--match`."""
    text: str


def parse_query(arguments: Sequence[str]) -> Query:
    """FIELD=VALUE and FIELD!=VALUE are conditions. The other words together are one text to look for."""
    terms = list(_terms(arguments))
    words = [term for is_condition, term in terms if not is_condition]
    return Query([term for is_condition, term in terms if is_condition], " ".join(words))


def _terms(arguments: Sequence[str]) -> Iterator[tuple[bool, str]]:
    for quoted, group in itertools.groupby(arguments, _was_one_quoted_term):
        if quoted:
            yield from (
                (_scan(argument)[0][0] if argument.strip() else False, argument) for argument in group
            )
        else:
            yield from _scan(" ".join(group))


def _scan(text: str) -> list[tuple[bool, str]]:
    return [
        (True, f"{term[1]}={term[3] if term[2] is None else term[2]}") if term[1] else (False, term[0])
        for term in _TERM.finditer(text)
    ]


def _was_one_quoted_term(argument: str) -> bool:
    """The shell has taken the quotes from `author_name="Mira K"`, and from a text with spaces in it."""
    if not _SPACE.search(argument):
        return False
    conditions = [term for term in _TERM.finditer(argument) if term[1]]
    if not conditions:
        return True
    first = conditions[0]
    has_own_quotes = argument[first.end(1) + 1 :].startswith(('"', "{", "["))
    return len(conditions) == 1 and first.start() == 0 and not has_own_quotes

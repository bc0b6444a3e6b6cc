"""A search as conditions and one text, from before each word counted by itself."""

from collections.abc import Sequence
from typing import NamedTuple

from relay.search.query import parse


class Query(NamedTuple):
    match: list[str]
    text: str


def parse_query(arguments: Sequence[str]) -> Query:
    terms = parse(arguments)
    words = [term.value for term in terms if not term.path]
    return Query([f"{term.path}={term.value}" for term in terms if term.path], " ".join(words))

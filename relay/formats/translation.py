"""What OCSF, ECS, CEF and LEEF have in common: facts, the original beside them, and one way to shrink."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

import msgspec

from relay.events import Event, JsonObject, parse_object
from relay.events.shortening import fill, shorten
from relay.meaning.facts import Facts, read_facts
from relay.meaning.own_fields import essentials, split_look_ups, with_short_lists

VENDOR = "GitLab"
PRODUCT = "GitLab"

# The width of the facts' texts, and whether to be terse. The first stage that fits is used.
_STAGES = ((1023, False), (256, False), (256, True), (128, True), (64, True), (40, True), (24, True))


class Cut(msgspec.Struct, gc=False):
    size: int
    """The bytes that the line would have had."""
    terse: bool
    """Leave out what the format does not require and a reader can do without."""
    rest: JsonObject | None = None
    """As much of the original as there is room for."""


def encoded(value: object) -> msgspec.Raw:
    """For a part that many events share: to copy its bytes is far cheaper than to visit its values."""
    return msgspec.Raw(msgspec.json.encode(value))


class Translation(ABC):
    """Its public methods take the facts as `summary`, which is the argument's released name."""

    WIDTH: ClassVar[int] = 8000
    """The longest text in a mapped field. It holds GitLab's longest path, and Lucene can index it."""
    keeps_original = True
    usernames = False

    @abstractmethod
    def write(self, summary: Facts, fields: JsonObject, line: bytes) -> bytes:
        """The facts and the whole original. `line` is empty if the original is to be left out."""

    @abstractmethod
    def write_cut(self, summary: Facts, cut: Cut) -> bytes:
        """The facts, the mark of a shortened event, and what is left of the original."""

    def whole(self, event: Event) -> bytes:
        line, looked_up = split_look_ups(event.line, self.WIDTH)
        fields = parse_object(line)
        facts = read_facts(event, fields, self.WIDTH, looked_up, self.usernames)
        return self.write(facts, fields, line if self.keeps_original else b"")

    def shortened(self, event: Event, limit: int, size: int) -> bytes | None:
        fields = parse_object(split_look_ups(event.line, self.WIDTH)[0])
        for width, terse in _STAGES:
            facts = read_facts(event, fields, width, split_look_ups(event.line, width)[1], self.usernames)
            facts.own = essentials(fields) if terse else with_short_lists(facts.own, width)
            bare = self.write_cut(facts, Cut(size, terse))
            if len(bare) <= limit:
                write = partial(self._with_rest, facts, fields, size, terse)
                return fill(write, limit, limit - len(bare)) or bare
        return None

    def _with_rest(self, facts: Facts, fields: JsonObject, size: int, terse: bool, room: int) -> bytes:
        return self.write_cut(facts, Cut(size, terse, shorten(fields, room)))

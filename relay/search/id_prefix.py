"""Finds events by their id, and on the way notes the ids that only start like it."""

import re

from relay.events import Event
from relay.events.jsontext import well_formed
from relay.search.filters import Filter

MOST_CANDIDATES = 5
_LONGEST_QUOTED = 100
_CUT = re.compile(r"(.+)(?:…|\.\.\.)", re.DOTALL)


class IdFilter(Filter):
    """Selects only the events with exactly the id `asked`, so an exact id always wins and costs no more.

    A number is a whole id unless "…" or "..." follows it. GitLab counts its ids up, so 12 and 123 are
    both real, and the event 12 may have been lost: a script that asks for it must not get another.
    """

    def __init__(self, asked: str) -> None:
        self._asked = well_formed(asked)
        self._start = cut[1] if (cut := _CUT.fullmatch(self._asked)) else self._asked
        super().__init__(event_id=self._start)
        self._alike: set[str] = set()

    def _has_the_id(self, event: Event) -> bool:
        its_id = event.id()
        if its_id and len(self._alike) <= MOST_CANDIDATES and its_id.startswith(self._start):
            self._alike.add(its_id)
        return its_id == self._asked

    @property
    def candidates(self) -> list[str]:
        """Ask once all events have been looked at, and none was selected."""
        return sorted(self._alike)[:MOST_CANDIDATES]

    @property
    def completion(self) -> str | None:
        """The one id that must have been meant."""
        return self.candidates[0] if len(self._alike) == 1 and not self._asked.isdecimal() else None

    def note(self) -> str:
        """Says how the candidates bear on what was asked."""
        start, listed = _quoted(self._start), ", ".join(map(_quoted, self.candidates))
        listed += " and more" if len(self._alike) > MOST_CANDIDATES else ""
        if self.completion:
            return f"{start} was taken as the start of an id, and only {listed} starts with it"
        if not self._asked.isdecimal():
            return f"{start} is ambiguous, since several ids start with it: {listed}"
        return f"a number counts as a whole id unless ... follows it; other ids start with {start}: {listed}"


def _quoted(event_id: str) -> str:
    return event_id if len(event_id) <= _LONGEST_QUOTED else event_id[:_LONGEST_QUOTED] + "…"

"""`redact.people`: replaces names, usernames, e-mail and IP addresses wherever they stand in an event.

First come the places that are known to hold a person: fields, GitLab's own sentences, and addresses.
Each name found there is then looked for in the event's other texts.

Strangers write much of this text, so the work for one event is bounded. What is not read is withheld.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from relay.events import Json, JsonObject
from relay.formats.people import texts
from relay.formats.people.places import FIXED, Places
from relay.formats.people.texts import Span
from relay.meaning.mapping import classify

UNREAD = "[redacted: too large]"

_MOST_CHARACTERS = 100_000
_MOST_VALUES = 5000
_MOST_FINDS = 3000
_MOST_SEARCHED = 100
_MOST_TRIED_ALONE = 8
_LONGEST_SEARCHED = 600
_LONGEST_MESSAGE = 5000
_KEPT_OF_AN_END = 1500


@dataclass(slots=True)
class _Text:
    parent: Json
    key: str | int
    text: str
    label: str
    personal: bool = False
    searched: bool = False
    is_message: bool = False
    unread: Span | None = None
    certain: Sequence[Span] = ()
    found: dict[str, list[Span]] = field(default_factory=dict)
    """By name, where the search found it."""

    def withhold(self) -> None:
        self.parent[self.key] = self.text = UNREAD
        self.certain, self.found, self.searched = (), {}, False


def redact_people(event_type: str, fields: JsonObject, replace: Callable[[str], str]) -> set[str]:
    """Changes `fields`. Returns the replacements that it has put in."""
    redaction = _Redaction(event_type, fields, replace)
    redaction.run()
    return redaction.used


class _Redaction:
    def __init__(self, event_type: str, fields: JsonObject, replace: Callable[[str], str]) -> None:
        self._type, self._fields, self._replace = event_type, fields, replace
        self._places = Places(event_type, fields)
        self._texts: list[_Text] = []
        self._keys: list[_Text] = []
        self._names: dict[str, None] = {}
        self._replacements: dict[str, str] = {}
        self._values_left, self._finds_left = _MOST_VALUES, _MOST_FINDS
        self.used: set[str] = set()

    def run(self) -> None:
        self._visit_object(self._fields, inside_a_person=False)
        self._read()
        self._write_certain()
        if changed := self._search():
            self._write_found(changed)
        for n, one in enumerate(self._keys):
            key = self._rewritten(one, ())
            one.parent[f"{key} {n}" if key in one.parent else key] = one.parent.pop(one.key)

    def _visit_object(self, parent: JsonObject, *, inside_a_person: bool) -> None:
        holds_a_person = self._places.holds_a_person
        for key, value in parent.items():
            if not key.isidentifier() and (spans := list(texts.addresses(key))):
                self._keys.append(_Text(parent, key, key, key, certain=spans))
            if type(value) is str and key in FIXED and not texts.may_hold_an_address(value):
                continue
            if type(value) in (str, dict, list):
                self._visit(parent, key, key, personal=holds_a_person(key, inside_a_person=inside_a_person))

    def _visit(self, parent: Json, key: str | int, label: str, *, personal: bool) -> None:
        """`label` is the key of the value, or of the list that it is in."""
        value = parent[key]
        if type(value) is str:
            self._texts.append(_Text(parent, key, value, label, personal))
        elif type(value) not in (dict, list):
            return
        elif len(value) > self._values_left:
            parent[key] = UNREAD
        else:
            self._values_left -= len(value)
            if type(value) is dict:
                self._visit_object(value, inside_a_person=personal)
            else:
                for n in range(len(value)):
                    self._visit(value, n, label, personal=personal)

    def _read(self) -> None:
        """Short texts go first, so that a long one crowds out neither a field nor the name in it."""
        self._texts.sort(key=lambda one: len(one.text))
        details, characters_left = self._fields.get("details"), _MOST_CHARACTERS
        for one in self._texts:
            one.searched = not one.personal and one.label not in FIXED
            if one.key == "custom_message" and (one.parent is self._fields or one.parent is details):
                self._read_message(one)
            elif (characters_left := characters_left - len(one.text)) < 0:
                one.withhold()
            elif spans := list(islice(self._people_in(one), self._finds_left + 1)):
                one.certain = spans
                self._afford(one, len(spans))
            for start, end in one.certain:
                if start < end:
                    self._names[one.text[start:end]] = None

    def _people_in(self, one: _Text) -> Iterable[Span]:
        if one.personal:
            return texts.in_a_persons_field(one.text)
        spans = texts.addresses(one.text) if texts.may_hold_an_address(one.text) else ()
        if one.label in self._places.access_lists:
            return chain(spans, texts.in_an_access_list(one.text))
        return spans

    def _read_message(self, one: _Text) -> None:
        """The meaning rests on its ends, so it is never withheld whole."""
        one.is_message = True
        if len(one.text) > _LONGEST_MESSAGE:
            # More is read than is kept, so that a name which the cut goes through is still found.
            read = _KEPT_OF_AN_END + _LONGEST_SEARCHED
            one.text = f"{one.text[:read]}\n{one.text[-read:]}"
            one.unread = (_KEPT_OF_AN_END, len(one.text) - _KEPT_OF_AN_END)
        renaming, listing = self._places.renames_a_person, self._places.lists_people
        one.certain = [
            *self._people_in(one),
            *texts.in_a_message(one.text, renaming=renaming, listing=listing),
        ]

    def _afford(self, one: _Text, finds: int) -> bool:
        """Whether the event has room for that many more. If not, the text is withheld."""
        if one.is_message:
            return True
        if finds > self._finds_left:
            one.withhold()
            return False
        self._finds_left -= finds
        return True

    def _write_certain(self) -> None:
        """Masks are numbered only if the meaning rests on telling them apart, as in a list of addresses."""
        changed = [one for one in self._texts if one.certain or one.unread]
        in_free_text = any(one.searched for one in changed)
        meaning = classify(self._type, self._fields) if in_free_text else None
        self._write(changed, ())
        if meaning is None or classify(self._type, self._fields) == meaning:
            return
        if len(self.used) == 1:
            self._replacements = {
                who: f"{mask}{n}" for n, (who, mask) in enumerate(self._replacements.items(), 1)
            }
            self._write([one for one in changed if one.searched], ())

    def _write(self, changed: list[_Text], names: Iterable[str]) -> None:
        for one in changed:
            one.parent[one.key] = self._rewritten(one, names)

    def _search(self) -> list[_Text]:
        """Look for each name in the other texts, and return those that hold one."""
        wanted = [name for name in self._names if len(name) <= _LONGEST_SEARCHED][:_MOST_SEARCHED]
        searched = [one for one in self._texts if one.searched]
        folded_texts = [texts.fold(one.text) for one in searched]
        everything = "\n".join(folded_texts)
        for name in wanted:
            if (folded := texts.fold(name)) in everything and texts.is_searchable(name):
                for one, text in zip(searched, folded_texts, strict=True):
                    if one.searched and folded in text and self._afford(one, text.count(folded)):
                        one.found[name] = list(texts.occurrences(folded, text))
        return [one for one in searched if one.found]

    def _write_found(self, changed: list[_Text]) -> None:
        """Nobody may change what an event means by taking GitLab's wording as their name."""
        meaning = classify(self._type, self._fields)

        def keeps_the_meaning(names: Iterable[str]) -> bool:
            self._write(changed, names)
            return classify(self._type, self._fields) == meaning

        found = {name for one in changed for name in one.found}
        names = [name for name in self._names if name in found]
        if not keeps_the_meaning(names):
            harmless: list[str] = []
            for some in (*([name] for name in names[:_MOST_TRIED_ALONE]), names[_MOST_TRIED_ALONE:]):
                if keeps_the_meaning(harmless + some):
                    harmless += some
            keeps_the_meaning(harmless)

    def _rewritten(self, one: _Text, names: Iterable[str]) -> str:
        text = one.text
        if not one.found and one.certain == [(0, len(text))]:
            return self._replacement(text)
        spans = [(start, end, text[start:end]) for start, end in one.certain]
        spans += [(start, end, name) for name in names for start, end in one.found.get(name, ())]
        if one.unread:
            first, last = one.unread
            spans = [span for span in spans if span[0] < first or span[1] > last] + [(first, last, UNREAD)]
        # The longest goes first, and of two names that differ only in case, the one that stands here.
        spans.sort(key=lambda span: (span[0], -span[1], span[2] != text[span[0] : span[1]]))
        parts: list[str] = []
        done = 0
        for start, end, person in spans:
            if end > done:
                parts += text[done:start], self._replacement(person)
                done = end
        return "".join([*parts, text[done:]])

    def _replacement(self, person: str) -> str:
        if person == UNREAD:
            return UNREAD
        if person not in self._replacements:
            self._replacements[person] = self._replace(person)
            self.used.add(self._replacements[person])
        return self._replacements[person]

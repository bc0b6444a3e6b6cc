"""Reads what a person types as a search, in a shell or in the console."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from relay.config.field_names import MEANING_FIELDS, is_known, warning_about
from relay.errors import BadRequestError
from relay.events.relay_fields import RESERVED
from relay.routing.fields import BESIDE_THE_LINE
from relay.search.filters import EitherFilter, Filter

_CUT = "…"
"""Ends a text that a list has cut short."""
_FIELD = r"[A-Za-z0-9_.-]+"
# A quote ends only where a term can, so that 'Mira O'Brien' is one. NUL stands for the quotes of a shell.
_QUOTED = r"""\0[^\0]*\0|["“”„«].*?["“”»](?!\S)|['\u2018\u2019\u201a].*?['\u2018\u2019](?!\S)"""
_TERM = re.compile(
    rf"(?:(?P<path>{_FIELD})\s*(?P<sign>!?=)(?:\s+(?!\s|{_FIELD}\s*!?=))?|(?=\S))"
    rf"(?:(?P<quoted>{_QUOTED})|[\"“„](?P<open>[^\"“”]+)$|(?P<bare>(?(path)(?:\{{[^}}]*\}}|\[[^\]]*\])?)\S*))",
    re.DOTALL,
)
_OWN_SYNTAX = re.compile(rf"{_QUOTED}|\{{|\[[^\]]*[,{{]")


class Term(NamedTuple):
    path: str
    """Empty for a word or a phrase. It ends with `!` if the value is unwanted."""
    value: str
    quoted: bool

    def as_text(self) -> str:
        value = self.value.removesuffix(_CUT) or self.value
        return f"{self.path}={value}" if self.path else value

    def as_conditions(self) -> list[str]:
        """As for `--match`. A shell takes the quotes from "[security]", so that may be a text or a list."""
        value = self.value[:-1] + "*" if self.value.endswith(_CUT) else self.value
        literal = f"{self.path}={json.dumps([value], ensure_ascii=False)}"
        if value.startswith(("[", "{")) and self.quoted:
            return [literal]
        if re.fullmatch(r"\[[^,{]+\].*", value) and self.path.removesuffix("!") not in MEANING_FIELDS:
            return [literal, f"{self.path}={value}"] if re.fullmatch(r"\[[^\]]+\]", value) else [literal]
        return [f"{self.path}={value}"]


def parse(typed: str | Sequence[str]) -> list[Term]:
    """`typed` is a line, or the arguments that a shell has made of one."""
    line = typed if isinstance(typed, str) else " ".join(map(_with_its_quotes, _joined_at_signs(typed)))
    terms = []
    for found in _TERM.finditer(line):
        path = found["path"] + found["sign"][:-1] if found["path"] else ""
        value = found["quoted"][1:-1] if found["quoted"] else found["open"] or found["bare"]
        if path or value:
            terms.append(Term(path, value, found["bare"] is None))
    return terms


def _joined_at_signs(arguments: Sequence[str]) -> list[str]:
    return re.sub(rf"(?<![^\0])({_FIELD})\0(?=!?=)", r"\1", "\0".join(arguments)).split("\0")


def _with_its_quotes(argument: str) -> str:
    """Puts back those that the shell has taken from `author_name="Mira K"` and from `"force push"`."""
    if not re.search(r"\s", argument):
        return argument
    terms = list(_TERM.finditer(argument))
    conditions = [term for term in terms if term["path"]]
    if not conditions:
        return argument if any(term["quoted"] for term in terms) else f"\0{argument}\0"
    start = conditions[0].end("sign")
    value = argument[start:].lstrip()
    if conditions != terms[:1] or not value or _OWN_SYNTAX.match(value):
        return argument
    return f"{argument[:start]}\0{value}\0"


def typed_filter(typed: str | Sequence[str], **given: Any) -> Filter:
    """What was typed, together with the other arguments of a `Filter`. Raises BadRequestError."""
    terms = parse(typed)
    conditions = [term for term in terms if term.path]
    as_text = Filter(words=[term.as_text() for term in terms], **given)
    if isinstance(typed, str) and not any(term.as_text().strip() for term in terms):
        as_text.empty.append("q")
    if not conditions:
        return as_text
    # `ref=main` may be a part of a message. And a script may mean one argument as text, as 0.1.0 read it.
    one_argument = not isinstance(typed, str) and len(typed) == 1
    may_be_text = one_argument or (len(conditions) == 1 and not conditions[0].path.endswith("!"))
    try:
        wanted = Filter(
            words=[term.as_text() for term in terms if not term.path],
            typed=[one for term in conditions for one in term.as_conditions()],
            **given,
        )
    except BadRequestError as error:
        if not one_argument:
            raise
        as_text.notes.append(f"{error}; it is looked for as text")
        return as_text
    if may_be_text:
        wanted = EitherFilter(wanted, words=[term.as_text() for term in terms], **given)
    wanted.notes += filter(None, (_doubt(term, may_be_text) for term in conditions))
    return wanted


def _doubt(term: Term, may_be_text: bool) -> str | None:
    """GitLab adds fields, so one that looks wrong is searched all the same."""
    path = term.path.removesuffix("!")
    if is_known(path) or path in (*MEANING_FIELDS, *BESIDE_THE_LINE) or path.split(".")[0] in RESERVED:
        return None
    if cause := warning_about(path, any_unknown=False):
        return f"'{path}' {cause}"
    if path.startswith("details."):
        return None
    cure = "was also looked for as text" if may_be_text else "needs quotes to be looked for as text"
    return f"'{path}' is not a field of GitLab's events; \"{term.as_text()}\" {cure}"

"""Reads what a person types as a search, in a shell or in the console."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from relay.config.field_names import MEANING_FIELDS, is_known, is_the_relays, warning_about
from relay.errors import BadRequestError
from relay.routing.fields import BESIDE_THE_LINE
from relay.search.filters import EitherFilter, Filter

_CUT = "…"
"""Ends a text that a list has cut short."""
_FIELD = r"[A-Za-z0-9_.-]+"
# A quote ends only where a term can, so that 'Mira O'Brien' is one. NUL stands for the quotes of a shell.
_QUOTED = r"""\0[^\0]*\0|["“”„«].*?["“”»](?!,?[^\s,])|['\u2018\u2019\u201a].*?['\u2018\u2019](?!,?[^\s,])"""
_TERM = re.compile(
    rf"(?:(?P<path>{_FIELD})\s*(?P<sign>!?=)(?:\s+(?!\s|{_FIELD}\s*!?=))?|(?=\S))"
    rf"(?:(?P<quoted>{_QUOTED}),?|[\"“„](?P<open>[^\"“”]+)$|(?P<bare>(?(path)(?:\{{[^}}]*\}}|\[[^\]]*\])?)\S*))",
    re.DOTALL,
)
_SYNTAX = 'Quotes make a phrase, and a field is written FIELD="whole value" or FIELD=*part*'
_OWN_SYNTAX = re.compile(rf"{_QUOTED}|\{{|\[[^\]]*[,{{]")


class Term(NamedTuple):
    path: str
    """Empty for a word or a phrase. It ends with `!` if the value is unwanted."""
    value: str
    quoted: bool
    text: str
    """What to look for if it is read as text."""

    def described(self) -> str:
        if not self.path:
            return f"the {'phrase' if self.quoted else 'word'} “{self.text}”"
        but = "anything but " if self.path.endswith("!") else ""
        return f"{but}“{self.value}” as the whole of {self.path.removesuffix('!')}"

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
            quoted = found["bare"] is None
            text = found[0].replace("\0", "") if path else value if quoted else value.strip("*,") or value
            terms.append(Term(path, value, quoted, text.removesuffix(_CUT) or text))
    return terms


def _joined_at_signs(arguments: Sequence[str]) -> list[str]:
    return re.sub(rf"(?<![^\0])({_FIELD})\0(?=!?=[^\0]*\s)", r"\1", "\0".join(arguments)).split("\0")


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

    def arguments(kept: Sequence[Term]) -> dict[str, Any]:
        """All other terms are read as text."""
        words = [term.text for term in terms if term not in kept]
        return {"words": words, "typed": [one for term in kept for one in term.as_conditions()], **given}

    # `ref=main` may be a part of a message. And a script may mean one argument as text, as 0.1.0 read it.
    one_argument = not isinstance(typed, str) and len(typed) == 1
    sure = [] if one_argument else [t for t in conditions if t.path.endswith("!") or _is_a_field(t.path)]
    if not isinstance(typed, str) and len(typed) > 1 and len(conditions) > 1:
        sure = conditions  # As 0.2.0 read them.
    try:
        wanted = Filter(**arguments(conditions))
    except BadRequestError as error:
        if not one_argument:
            raise
        wanted = Filter(**arguments([]))
        wanted.notes.append(f"{error}; it is looked for as text")
        return wanted
    if sure != conditions:
        paths, wanted = wanted.paths, EitherFilter(wanted, **arguments(sure))
        wanted.paths |= set(filter(_is_a_field, paths))
    if isinstance(typed, str) and not any(term.text.strip() for term in terms):
        wanted.empty.append("q")
    wanted.notes += filter(None, (_doubt(term, term not in sure) for term in conditions))
    if terms:
        wanted.hints.append(f"the search was for {', and '.join(map(Term.described, terms))}. {_SYNTAX}")
    return wanted


def _is_a_field(path: str) -> bool:
    return is_known(path) or path in (*MEANING_FIELDS, *BESIDE_THE_LINE) or is_the_relays(path)


def _doubt(term: Term, may_be_text: bool) -> str | None:
    """GitLab adds fields, so one that looks wrong is searched all the same."""
    if _is_a_field(path := term.path.removesuffix("!")):
        return None
    if cause := warning_about(path, any_unknown=False):
        return f"'{path}' {cause}"
    if path.startswith("details."):
        return None
    cure = "was also looked for as text" if may_be_text else "needs quotes to be looked for as text"
    return f"'{path}' is not a field of GitLab's events; \"{term.text}\" {cure}"

"""What a person needs to know of one event, in texts that Slack cannot take for markup."""

import re
import unicodedata

import msgspec

from relay.events import Event, as_streamed
from relay.events.times import rfc3339
from relay.formats import Severity
from relay.logs import inert
from relay.meaning.facts import Facts, Thing, read_facts
from relay.meaning.values import is_redacted

_READ_BYTES = 4000
_NAME, _PATH, _MESSAGE = 80, 200, 500
# Mentions and links all start with "<". An entity would be safe too, but may show as one in plain text.
_BRACKETS = str.maketrans("<>", "\u2039\u203a")
_SCHEME = re.compile(":(?=//)")
_KINDS = {
    "deploy_key": "deploy key",
    "deploy_token": "deploy token",
    "runner_token": "runner token",
    "agent": "agent",
}
_BEHIND = {"impersonator": "impersonated by", "on_behalf_of": "on behalf of"}


class Card(msgspec.Struct, array_like=True, gc=False):
    """Every text has been through `plain`. Those that the event lacks are empty."""

    type: str
    severity: Severity
    failed: bool
    time_ms: int
    who: str
    what: str
    where: str
    target: str
    role: str
    address: str
    id: str
    source: str
    is_test: bool = False

    @property
    def title(self) -> str:
        words = self.type.replace("_", " ").strip() or "event"
        failed = " (failed)" if self.failed and "fail" not in words else ""
        return ("[TEST] " if self.is_test else "") + f"{self.severity.name.capitalize()}: {words}{failed}"

    def facts(self) -> list[str]:
        facts = {
            "Who": self.who,
            "Where": self.where,
            "Target": self.target,
            "Role": self.role,
            "From": self.address,
            "When": moment(self.time_ms),
        }
        return [f"{label}: {text}" for label, text in facts.items() if text]

    def line(self) -> str:
        return " | ".join(filter(None, [self.title, self.what, *self.facts()]))


def card_of(event: Event) -> Card:
    fields = event.fields()
    facts = read_facts(event, fields, _READ_BYTES)
    entity, target, hidden = facts.entity, facts.target, as_streamed(fields).get("ip_address")
    return Card(
        type=plain(facts.type, _NAME),
        severity=facts.classification.severity,
        failed=facts.classification.outcome == "failure",
        time_ms=facts.time_ms,
        who=_who(facts),
        what=plain(_what(facts), _MESSAGE),
        where=_thing(entity),
        target="" if _adds_nothing(target, entity) else _thing(target),
        role=_role(facts),
        address=facts.ip or (str(hidden) if is_redacted(hidden) else ""),
        id=plain(facts.id or "", _NAME),
        source=facts.source,
        is_test=facts.is_test,
    )


def plain(text: str, most: int) -> str:
    """One line of at most `most` characters, with no mention, no link and nothing unseen in it."""
    text = "".join(map(_visible, inert(" ".join(text.split()))[: most + 1]))
    return cut(_SCHEME.sub("[:]", text).translate(_BRACKETS), most)


def cut(text: str, most: int) -> str:
    """Counts as UTF-16 does, which is the stricter reading of Slack's limits."""
    units = text.encode("utf-16-le")
    return text if len(units) <= 2 * most else units[: 2 * most - 2].decode("utf-16-le", "ignore") + "…"


def moment(time_ms: int) -> str:
    return f"{rfc3339(time_ms)[:19].replace('T', ' ')} UTC"


def _visible(character: str) -> str:
    """A zero-width space would let one name pass for another. The joiners are part of some scripts."""
    if character.isascii() or character in "\u200c\u200d" or unicodedata.category(character) != "Cf":
        return character
    return ascii(character)[1:-1]


def _who(facts: Facts) -> str:
    """The kind stands first, since anyone can title a key like a user."""
    kind, author = facts.author_kind, facts.author
    name = _quoted(author.name)
    if kind == "system":
        return "GitLab itself"
    if kind == "unauthenticated":
        return f"someone not signed in, as {name}" if name else "someone not signed in"
    label = _KINDS.get(kind, "user" if kind == "user" else "")
    who = " ".join(filter(None, [label, name, author.id and f"(id {plain(author.id, _NAME)})"]))
    if behind := facts.behind:
        who += f", {_BEHIND[behind.type or '']} {_quoted(behind.name or behind.id)}"
    return who or "unknown"


def _what(facts: Facts) -> str:
    if verb := facts.git_verb or ("clone or pull" if facts.git_action == "git-upload-pack" else None):
        return f"{verb} over {facts.git_protocol}"
    return facts.message or ""


def _role(facts: Facts) -> str:
    """GitLab's own sentence is just "Membership created", also for an Owner."""
    if facts.role_change:
        before, after = (plain(name or "", _NAME) for name in facts.role_change)
        return f"from {before} to {after}"
    return plain(facts.role or "", _NAME)


def _adds_nothing(target: Thing, place: Thing) -> bool:
    """The same thing under another name may matter, such as the address given for a password reset."""
    is_the_place = (target.type, target.id) == (place.type, place.id) and target.id is not None
    return is_the_place and (target.name or "").lower() in (place.name or "").lower()


def _quoted(name: str | None) -> str:
    """People choose their names, so one must not be able to end its quotes."""
    return '"{}"'.format(plain(name, _NAME).replace('"', "'")) if name else ""


def _thing(thing: Thing) -> str:
    if thing.type == "Gitlab::Audit::InstanceScope":
        return "the instance"
    if not thing:
        return ""
    kind = re.sub("(?<=[a-z])(?=[A-Z])", " ", (thing.type or "").rpartition("::")[2]).lower()
    return plain(f"{cut(kind, _NAME)} {thing.name or thing.id}", _PATH)

"""What a person needs to know of one event, in texts that Slack cannot take for markup."""

import re
import unicodedata

import msgspec
from msgspec.structs import replace

from relay.events import Event, Json, as_streamed
from relay.events.relay_fields import DETECTION, PLACE, SUMMARY
from relay.events.times import rfc3339
from relay.formats import Severity
from relay.logs import inert
from relay.meaning.facts import Facts, Thing, read_facts
from relay.meaning.own_fields import text as as_text
from relay.meaning.values import is_redacted

_READ_BYTES = 4000
_NAME, _PATH, _MESSAGE, _SENTENCE = 80, 200, 500, 1000
# Mentions and links all start with "<". An entity would be safe too, but may show as one in plain text.
_BRACKETS = str.maketrans("<>", "\u2039\u203a")
_SCHEME = re.compile(":(?=//)")
_KINDS = {
    "deploy_key": "deploy key",
    "deploy_token": "deploy token",
    "runner_token": "runner token",
    "agent": "agent",
}
_NOUNS = {
    "entity_path": "projects or groups",
    "entity_id": "projects or groups",
    "author_name": "names",
    "author_id": "users",
    "ip_address": "addresses",
    "target_details": "targets",
    "target_id": "targets",
}
_ON_A_CARD = (*_NOUNS, "entity_type", "target_type")
_NAMED = 3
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
    count: int = 1
    """The events that it stands for."""
    detection: str = ""
    """For a finding, the detection's name. `what` then says all."""

    @property
    def title(self) -> str:
        words = self.detection or self.type.replace("_", " ").strip() or "event"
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
    card = Card(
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
    if place := facts.own.get(PLACE):
        near = ", ".join(place[key] for key in ("city", "country", "as_name") if key in place)
        if near and card.address:
            card.address += f" ({plain(near, _PATH)})"
    if DETECTION in facts.own:
        return _finding(card, facts, fields[DETECTION].get("group"))
    if summary := facts.own.get(SUMMARY):
        card.count = summary.get("count", 1)
        card.what = plain(facts.message or "", _MESSAGE)
        if period := facts.period():
            card.what += f", from {moment(period[0])} to {moment(period[1])}"
        if (addresses := summary.get("addresses")) and addresses != [facts.ip]:
            card.address = plain(", ".join(addresses[:_NAMED]), _PATH)
            if len(addresses) > _NAMED:
                card.address += f" and {len(addresses) - _NAMED:,} more"
    return card


def _finding(card: Card, facts: Facts, group: Json) -> Card:
    """Such as: 50 different projects or groups in 7 minutes, by user "Mira" (id 12), such as "a/b", …"""
    found = facts.own[DETECTION]
    distinct = found.get("distinct")
    things = (
        f"different {_NOUNS.get(distinct) or 'values of ' + plain(distinct, _NAME)}" if distinct else "events"
    )
    if found.get("count") == 1:
        things = "event"
    parts = [f"{found['count']:,} {things}" if "count" in found else f"Many {things}"]
    if period := facts.period():
        parts[0] += f" in {_duration(period[1] - period[0])}"
    who = card.who if facts.author else ""
    told = {"by": who, "in": card.where, "on": card.target, "from": card.address}
    parts += [f"{word} {text}" for word, text in told.items() if text]
    for path, value in group.items() if type(group) is dict else ():
        if path not in _ON_A_CARD and (written := as_text(value, _READ_BYTES)):
            parts.append(f"with {plain(path, _NAME)} {_quoted(written)}")
    if values := found.get("values"):
        parts.append("such as " + ", ".join(map(_quoted, values[:_NAMED])))
    sentence, name = cut(", ".join(parts), _SENTENCE) + ".", plain(found.get("name", "finding"), _NAME)
    return replace(card, detection=name, what=sentence, who="", where="", target="", address="")


def _duration(milliseconds: int) -> str:
    seconds = max(round(milliseconds / 1000), 1)
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1)):
        if seconds >= 2 * size:
            return f"{round(seconds / size):,} {unit}"
    return "a second"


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
    name = _quoted(author.full_name or author.name)
    if author.full_name and author.name:
        name += f", username {_quoted(author.name)}"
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

"""Lays out one Slack message: a few events in full, or a summary of many. All of it is `plain_text`."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec

from relay.destinations.slack.cards import Card, cut, moment, plain
from relay.events import JsonObject

_IN_FULL = 5
_MOST_KINDS, _MOST_APART = 15, 20  # Together within the 50 blocks of a message.
_NAMED = 3
_BLOCKS_BYTES = 10_000  # Slack documents no limit for all blocks, and has refused 13,000 characters.
_ENDING_BYTES = 2500
_HEADER, _SECTION, _NOTES, _OTHERS, _NOTIFICATION = 150, 2900, 200, 1000, 300

_encode = msgspec.json.encode


class SlackMessage(NamedTuple):
    body: bytes
    shown: set[int]
    """The positions of the events that it describes one by one. It only counts the others."""


def compose(cards: Sequence[Card], notes: Sequence[str]) -> SlackMessage:
    """`notes` are the operator's own, and end the message."""
    ending = [_context(plain(" · ".join(notes), _NOTES))] if notes else []
    if len(cards) <= _IN_FULL:
        in_order = sorted(cards, key=lambda card: card.time_ms)
        blocks = [block for card in in_order for block in _in_full(card)] + ending
        if len(cards) == 1 or _size(blocks) <= _BLOCKS_BYTES:
            return SlackMessage(_body(cards, blocks), set(range(len(cards))))
    blocks, shown = _summary(cards)
    return SlackMessage(_body(cards, blocks + ending), shown)


def _in_full(card: Card) -> list[JsonObject]:
    section: JsonObject = {"type": "section", "fields": [_text(fact) for fact in card.facts()]}
    if card.what:
        section["text"] = _text(card.what)
    return [_header(card.title), section, _context(_origin(card))]


def _summary(cards: Sequence[Card]) -> tuple[list[JsonObject], set[int]]:
    """The gravest kinds come first, and among equals the rarest, so that a flood hides no single event.

    Tests come last, so that they take no real event's place.
    """
    by_title = defaultdict(list)
    for n, card in enumerate(cards):
        by_title[card.title].append(n)
    kinds = sorted(
        by_title.values(), key=lambda kind: (cards[kind[0]].is_test, -cards[kind[0]].severity, len(kind))
    )
    first, last = (moment(pick(card.time_ms for card in cards)) for pick in (min, max))
    start = [_header(_count(cards)), _context(first if first == last else f"{first} to {last}")]
    room = _BLOCKS_BYTES - _ENDING_BYTES
    listed: list[list[JsonObject]] = []
    for kind in kinds[:_MOST_KINDS]:
        blocks = [_section(_kind([cards[n] for n in kind]))]
        if _size(blocks) > room:
            break
        listed.append(blocks)
        room -= _size(blocks)
    # Any room that is left goes to telling the events of the smaller kinds apart.
    shown: set[int] = set()
    for place, kind in enumerate(kinds[: len(listed)]):
        if len(kind) <= _MOST_APART - len(shown):
            apart = [_section(_kind([cards[n]])) for n in sorted(kind, key=lambda n: cards[n].time_ms)]
            if (more := _size(apart) - _size(listed[place])) <= room:
                listed[place], room = apart, room - more
                shown.update(kind)
        elif len(kind) == 1:
            shown.update(kind)
    blocks = [block for each in (start, *listed) for block in each]
    if others := kinds[len(listed) :]:
        names = "; ".join(f"{cards[kind[0]].title} ({len(kind):,})" for kind in others)
        blocks.append(_section(f"And {sum(map(len, others)):,} more: {cut(names, _OTHERS)}"))
    if len(shown) < len(cards):
        blocks.append(_context("This is a summary. `relay search` shows each event."))
    return blocks, shown


def _size(blocks: list[JsonObject]) -> int:
    return len(_encode(blocks))


def _kind(cards: Sequence[Card]) -> str:
    """Events with one title."""
    first = cards[0]
    if len(cards) == 1:
        return "\n".join(filter(None, [first.title, first.what, *first.facts(), _origin(first)]))
    facts = {
        "What": _commonest(cut(card.what, 120) for card in cards),
        "Who": _commonest(card.who for card in cards),
        "Where": _commonest(card.where for card in cards),
        "Target": _commonest(card.target for card in cards),
        "Role": _commonest(card.role for card in cards),
        "From": _commonest(card.address for card in cards),
    }
    lines = [f"{label}: {text}" for label, text in facts.items() if text]
    return "\n".join([f"{first.title}, {sum(card.count for card in cards):,} times", *lines])


def _commonest(texts: Iterable[str]) -> str:
    counts = Counter(filter(None, texts))
    named = [
        text if count == 1 else f"{text} ({count:,} times)" for text, count in counts.most_common(_NAMED)
    ]
    rest = [f"and {len(counts) - _NAMED:,} more"] if len(counts) > _NAMED else []
    return "; ".join(named + rest)


def _count(cards: Sequence[Card]) -> str:
    tests = sum(card.is_test for card in cards)
    return f"{len(cards):,} GitLab audit events" + (f" ({tests:,} of them tests)" if tests else "")


def _origin(card: Card) -> str:
    return " · ".join(filter(None, [card.type, card.id and f"event {card.id}", f"source {card.source}"]))


def _body(cards: Sequence[Card], blocks: list[JsonObject]) -> bytes:
    """`text` is for notifications. Slack parses it, so it gets more care than the blocks."""
    gravest = max(cards, key=lambda card: (not card.is_test, card.severity))
    text = f"{gravest.title}, by {gravest.who}" + (f", in {gravest.where}" if gravest.where else "")
    if gravest.detection:
        text = f"{gravest.title}: {gravest.what}"
    if len(cards) > 1:
        text = f"{_count(cards)}. {text}"
    text = cut(text, _NOTIFICATION).replace("&", "&amp;").replace("@", "\uff20")
    return _encode(
        {"text": text, "blocks": blocks, "mrkdwn": False, "unfurl_links": False, "unfurl_media": False}
    )


def _text(text: str) -> JsonObject:
    return {"type": "plain_text", "text": text, "emoji": False}


def _header(text: str) -> JsonObject:
    return {"type": "header", "text": _text(cut(text, _HEADER))}


def _section(text: str) -> JsonObject:
    return {"type": "section", "text": _text(cut(text, _SECTION))}


def _context(text: str) -> JsonObject:
    return {"type": "context", "elements": [_text(text)]}

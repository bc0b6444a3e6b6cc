"""Parsing only part of an event changes nothing: not its type, line, fingerprint or routes."""

import json
import random

from relay.config.schema import Operators, Route
from relay.events import Event
from relay.events.decode import decode
from relay.events.fingerprint import fingerprint, fingerprints
from relay.events.skim import skim
from relay.routing.rules import Rules
from tests.harness.events import event

VALUES = [
    *(b"null", b"0", b"-0", b"1.10", b"1e999", b"01", b"1.", b"NaN", b"1" * 25, b"1" * 5000, b"true", b"tru"),
    *(b'""', b'"unknown"', b'"\\ud800"', b'"\\udc00\\ud800"', b'"\\x"', b'"\\u12"', b'"\xe9"', b'"\x01"'),
    *('"é\ufffd"'.encode(), b'"\xed\xa0\x80"', b"{}", b"[]", b"[1,]", b'{"b":1,"a":2,"b":3}', b'{"\xff":1}'),
    *(b"[" * depth + b"]" * depth for depth in (99, 100, 3000)),
    *(b'{"a":' * depth + b"1" + b"}" * depth for depth in (99, 100)),
]
KEYS = [*event(), "time", "unread", "event_name", "meta.user", "\\u0069d", "relay_test"]


def some_line(chance):
    pairs = [(key, json.dumps(value).encode()) for key, value in event(chance.randrange(9)).items()]
    if chance.random() < 0.3:
        pairs.remove(chance.choice(pairs))
    if chance.random() < 0.6:
        pairs.append((chance.choice([*KEYS, *["unread"] * 9]), chance.choice(VALUES)))
    return b"{%s}" % b",".join(b'"%s":%s' % (key.encode(), value) for key, value in pairs)


def some_body(chance):
    lines = [some_line(chance) for _ in range(chance.randint(1, 2))]
    body = chance.choice(
        [lines[0], lines[0], b"[%s]" % chance.choice([b",", b" , "]).join(lines), b"".join(lines)]
    )
    if chance.random() < 0.25:
        at = chance.randrange(len(body) + 1)
        body = body[:at] + bytes([chance.choice(b'\0\t\n\r ",:[]{}\\e-\x80\xff')]) + body[at + 1 :]
    return body


def test_a_skimmed_body_gives_the_same_events_and_fingerprints():
    chance, skimmed = random.Random(13), 0
    for _ in range(6000):
        body, header = some_body(chance), chance.choice(["", "stated", "unknown"])
        if found := skim(body, header):
            whole, skimmed = decode(body, header), skimmed + 1
            assert [(a.type, a.line, None) for a in found] == [(t, line, c) for t, line, _, c in whole], body
            marks = [fingerprint("s", a.type, a.line, a.gist) for a in found]
            assert marks == fingerprints(["s"] * len(whole), whole), body
    assert skimmed > 1500


def test_routes_match_as_they_would_on_all_fields():
    paths = [
        "id",
        "unread",
        "unread.b",
        "details",
        "details.a",
        "details.author_name",
        "meta.user",
        "created_at",
    ]
    conditions = [("*",), (None,), ("3",), (Operators(exists=True),)]
    chance, seen = random.Random(14), set()
    for path in [*paths, "target_id", "ip_address", "relay.outcome"]:
        rules = Rules(
            [Route(name=str(n), match={path: one}, to=("out",)) for n, one in enumerate(conditions)]
        )
        for body in [some_body(chance) for _ in range(300)]:
            whole = decode(body)
            verdicts = rules.judge([Event(0, "s", event_type, 1, line) for event_type, line, _, _ in whole])
            assert verdicts == rules.verdicts(["s"] * len(whole), whole), (path, body)
            seen.update(verdicts)
    assert len(seen) >= 5

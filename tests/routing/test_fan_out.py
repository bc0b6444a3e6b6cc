"""A routed step is freed as soon as it is done. The collector comes too seldom to keep memory flat."""

import gc
import json
import weakref

from relay.routing.fan_out import DecodedEntry, FanOut
from relay.routing.rules import Rules
from relay.store.core import packs
from tests.harness.events import events


def test_a_step_is_freed_without_the_garbage_collector():
    entry = packs.pack_bodies([packs.Body("gitlab", "", 1, json.dumps(events(3)).encode())])
    opened = DecodedEntry(entry, Rules(()), drop_repeats=True)
    gc.disable()
    try:
        step = weakref.ref(FanOut([opened], [()], range(3), keep_history=True))
        assert step() is None
    finally:
        gc.enable()


def test_a_body_that_breaks_the_rules_is_wrapped_and_costs_no_other():
    class Brittle(Rules):
        def judge(self, events):
            if any(event.type == "bad" for event in events):
                raise RuntimeError("cannot judge")
            return super().judge(events)

    texts = [b'{"id":1}', b'{"id":2,"event_type":"bad"}', b'{"id":1}', b'{"id":3}']
    entry = packs.pack_bodies([packs.Body("gitlab", "", 1, text) for text in texts])
    opened = DecodedEntry(entry, Brittle(()), drop_repeats=True)
    assert [event.id() or event.fields()["unparsed"] for event in opened.events] == [
        "1",
        texts[1].decode(),
        "3",
    ]
    assert (opened.received, opened.repeated) == ({"gitlab": 4}, ["gitlab"])
    assert opened.causes == [("gitlab", "RuntimeError: cannot judge")]

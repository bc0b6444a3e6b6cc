"""The table of counters, and the scripts that name its members."""

import importlib
import pkgutil
import re

import pytest

import relay
from relay.store import Stat
from relay.store.core import transaction
from relay.store.core.client import Script
from relay.store.core.counters import Counters
from relay.store.core.stats import stat_of

OTHER_WORDS = {
    *("history", "recent", "inbox", "outbox", "damaged", "workers"),  # Lanes, and their group.
    *("full", "gone", "more", "done"),  # What a transaction returns.
    *("hash", "none", "string", "sum", "min", "max"),  # Types and merge rules.
    *("born", "confirmed", "empty", "older", "latest", "of", "pruned"),  # Fields of `stamps` and `gaps`.
    "accepted",  # One more field of `stamps`.
    *("number", "head", "restored"),  # Fields of a seal.
    "all",  # A claim of `summaries.lua`.
    "recount_",
}


def scripts_with_counters():
    """A script calls the hash `state`."""
    yield transaction._script((), admit=False).source
    for found in pkgutil.walk_packages(relay.__path__, "relay."):
        if found.name.startswith(("relay.store.", "relay.backup.", "relay.spool.")):
            for value in vars(importlib.import_module(found.name)).values():
                if isinstance(value, Script) and re.search(r"\bstate\b", value.source):
                    yield value.source


def words_in(script):
    return set(re.findall(r"'([a-z][a-z_]+)(?::[a-z:]*)?'", re.sub(r"--.*", "", script)))


def test_the_scripts_name_only_counters_of_the_table():
    words = set().union(*map(words_in, scripts_with_counters()))
    assert {"mirror", "filled_ms", "bookings", "recount_at", "marks_since_ms"} <= words
    assert words - set(Stat) - OTHER_WORDS == set()


def test_a_typo_in_a_script_is_noticed():
    assert words_in("count('bytse:' .. lane, 1) -- 'comment'") - set(Stat) == {"bytse"}


def test_a_member_is_named_as_it_is_stored():
    assert [stat for stat in Stat if stat.name.lower() != stat.value] == []


def test_a_restore_takes_over_nothing_of_a_recount():
    assert [stat for stat in Stat if stat.startswith("recount_") and stat.restored] == []


@pytest.mark.parametrize(
    ("stat", "merged"), [(Stat.DELIVERED, 12), (Stat.KEEP_RECEIPTS_MS, 7), (Stat.MISSED_FROM_MS, 5)]
)
def test_values_merge_by_the_rule_of_the_table(stat, merged):
    total = Counters.sum(Counters({stat.of("out"): value}) for value in (5, 7))
    assert total.get(stat, "out") == total.get(stat.value, "out") == merged


def test_the_fields_of_a_later_release_do_no_harm():
    state = Counters()
    for _ in range(2):
        state.merge({b"later:out": b"3", b"later_text": b"words", b"\xff": b"1", b"delivered:out": b"1"})
    assert stat_of("later:out") is None
    assert state.get(Stat.DELIVERED, "out") == 2


def test_a_known_counter_that_is_no_number_does_not_read_as_0():
    with pytest.raises(ValueError, match="words"):
        Counters().merge({b"delivered:out": b"words"})

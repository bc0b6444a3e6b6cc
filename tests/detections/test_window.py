"""The counting alone, against a plain recount."""

import json
from itertools import pairwise, permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay.config.detections import Detection
from relay.detections.findings import finding_of
from relay.detections.hits import Matcher
from relay.detections.window import LATE_MS, Window
from relay.events import Event
from relay.events.times import parse_ms, rfc3339
from tests.harness.events import event

START_MS = parse_ms("2026-03-02T00:00:00Z")


def seen(second, who="ada", what="app", event_id=None, received_ms=START_MS):
    fields = event(event_id, created_at=rfc3339(START_MS + second * 1000), author_name=who, entity_path=what)
    return Event(0, "gitlab", fields["event_type"], received_ms, json.dumps(fields).encode())


class Counting:
    def __init__(self, at_least, within, distinct="entity_path", room=10**7):
        self.detection = Detection(
            name="many", by=("author_name",), distinct=distinct, at_least=at_least, within=within, to=("x",)
        )
        self.matcher, self.window, self.room, self.findings = Matcher([self.detection]), Window({}), room, []

    def take(self, events, at_once=1):
        for start in range(0, len(events), at_once):
            hits = self.matcher.hits(events[start : start + at_once])
            incidents = self.window.count(self.detection, hits, self.room)
            self.findings += [finding_of(self.detection, one) for one in incidents]
        return self

    @property
    def moments(self):
        return sorted(
            (f.group["author_name"], (parse_ms(f.last_at) - START_MS) // 1000) for f in self.findings
        )


def recount(rows, at_least, within, distinct):
    """Second by second: each incident's group, with its first and last second over the threshold."""
    incidents = []
    for who in sorted({row[1] for row in rows}):
        for now in range(max(row[0] for row in rows) + within + 1):
            inside = [row for row in rows if row[1] == who and now - within <= row[0] <= now]
            if len({row[2] if distinct else row for row in inside}) >= at_least:
                if incidents and incidents[-1][0] == who and now - incidents[-1][2] <= within:
                    incidents[-1][2] = now
                else:
                    incidents.append([who, now, now])
    return incidents


@settings(max_examples=200)
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 60), st.sampled_from("ab"), st.sampled_from("uvwxy"), st.integers(1, 3)),
        min_size=1,
        max_size=60,
    ),
    at_least=st.integers(1, 4),
    within=st.integers(1, 12),
    distinct=st.sampled_from(["entity_path", None]),
    at_once=st.integers(1, 9),
    chance=st.randoms(use_true_random=False),
)
def test_it_agrees_with_a_plain_recount(rows, at_least, within, distinct, at_once, chance):
    def count(some, at_once):
        events = [seen(second, who, what, f"{what}{n}") for second, who, what, n in some]
        return Counting(at_least, within, distinct).take(events, at_once)

    incidents = recount(rows, at_least, within, distinct)
    shuffled = rows + chance.choices(rows, k=len(rows) // 2)
    chance.shuffle(shuffled)
    starts = [(who, first) for who, first, _ in incidents]
    whole, in_order = count(shuffled, len(shuffled)), count(sorted(shuffled), at_once)
    assert whole.moments == in_order.moments == starts

    # A finding cannot be taken back, so the parts of a long incident may each fire before they are joined.
    piecemeal = count(shuffled, at_once)
    found = [[t for name, t in piecemeal.moments if name == who and a <= t <= b] for who, a, b in incidents]
    assert sum(map(len, found)) == len(piecemeal.findings) and all(found)
    for times, (_, first, last) in zip(found, incidents, strict=True):
        assert len(times) == 1 or last - first > within
        assert all(later - earlier > within for earlier, later in pairwise(times))
    fired = len(piecemeal.findings)
    piecemeal.take([seen(second, who, what, f"{what}{n}") for second, who, what, n in rows], at_once)
    assert (len(piecemeal.findings), piecemeal.window.forgotten) == (fired, 0)


def test_a_long_flood_of_one_group_fires_once_stays_small_and_has_one_id_however_it_is_cut():
    flood = [seen(n, what=f"p{n % 700}") for n in range(3000)]
    again = [seen(3200 + n, what=f"p{n}") for n in range(20)]
    runs = [Counting(20, 60).take(flood + again, at_once) for at_once in (7, 500, 5000)]
    for run in runs:
        assert (run.moments, run.window.forgotten) == ([("ada", 19), ("ada", 3219)], 0)
        assert sum(map(len, run.window.groups.values())) < 10_000
    assert runs[0].findings == runs[1].findings == runs[2].findings


def test_times_far_in_the_future_wipe_nothing_even_in_a_full_group():
    events = [seen(-1000 * n, what="old") for n in range(300, 0, -1)]
    for n in range(5):
        events += [seen(n, what=f"p{n}"), seen(10**9 + n * 1000), seen(2 * 10**9, who="other")]
    assert Counting(5, 60).take(events).moments == [("ada", 4)]


def test_an_event_whose_neighbours_were_dropped_is_counted_as_a_loss():
    counting = Counting(3, 60).take([seen(1000 * n, what=f"p{n}") for n in range(300)], 50)
    assert counting.window.forgotten == 0
    assert counting.take([seen(1, what="late")]).window.forgotten == 1


def test_a_flood_of_names_stays_within_the_room_and_hides_no_incident():
    for level, between in ((1, 2000), (9, 90)):  # It is faster than the incident, or further along.
        counting, clock = Counting(10, 600, room=50_000), iter(range(START_MS, START_MS + 10**6))
        counting.take([seen(0, what=f"first{n}", received_ms=next(clock)) for n in range(2)])
        for step in range(12):
            names = [f"made-up-{step}-{n // level}" for n in range(between if level == 1 else 3 * between)]
            counting.take([seen(step, x, f"p{n}", received_ms=next(clock)) for n, x in enumerate(names)], 90)
            counting.take([seen(step, what=f"p{step}", received_ms=next(clock))])
            assert sum(map(len, counting.window.groups.values())) < 50_000
        assert counting.moments == [("ada", 7)] and counting.window.forgotten > 0


def test_a_quiet_group_is_dropped_at_no_cost():
    later = [seen(9000 * n, "bob", received_ms=START_MS + 2 * n * LATE_MS) for n in (1, 2, 3)]
    counting = Counting(5, 60).take([seen(0), *later])
    assert (len(counting.window.groups), counting.window.forgotten) == (1, 0)


@pytest.mark.parametrize("who", ["ada", "bob"])
@pytest.mark.parametrize(("counted_before", "hours_between"), [(2, [9]), (6, [9]), (0, range(1, 10))])
def test_a_spool_that_drains_beside_new_events_loses_no_incident(who, counted_before, hours_between):
    """The incident began before an outage, or all of it waited on an ingress that was cut off."""
    incident = [seen(n, what=f"p{n}", received_ms=START_MS + n) for n in range(12)]
    new = [seen(3600 * hour, who, received_ms=START_MS + hour * LATE_MS) for hour in hours_between]
    counting = Counting(5, 60).take(incident[:counted_before] + new)
    for one in incident[counted_before:]:
        counting.take([one, new[-1]])
    assert counting.moments == [("ada", 4)]


def test_a_findings_id_tells_nothing_of_the_group_and_outlasts_a_recount_with_a_straggler():
    def finding_id(events):
        [finding] = Counting(3, 60).take(events, len(events)).findings
        return finding.id

    def burst(who="ada", start=10, first_id=1):
        return [seen(start + n, who, f"{who}{n}", first_id + n, START_MS + n) for n in range(3)]

    assert finding_id(burst()) == finding_id(burst("bob", 20)) != finding_id(burst(first_id=7))
    # A failover has undone the step, and the next try also sees an event that came since.
    assert finding_id([*burst(), seen(9, event_id=9, received_ms=START_MS + 9)]) == finding_id(burst())
    without_ids = [[seen(n, who, f"p{n}", "") for n in range(3)] for who in ("ada", "bob")]
    assert len(set(map(finding_id, without_ids))) == 2


@pytest.mark.parametrize("distinct", ["entity_path", None])
def test_of_events_in_one_millisecond_the_first_to_arrive_names_the_finding(distinct):
    def finding(numbers, at_once):
        burst = [seen(0, what=f"p{n}", event_id=n) for n in numbers]
        [found] = Counting(3, 60, distinct).take(burst, at_once).findings
        return found

    for others in permutations(range(2, 6), 3):
        found = finding([1, *others], 4)
        assert found.event_ids == [1, *others[:2]]
        assert found.id == finding([1, *others], 1).id == finding([1, 7, 8], 3).id

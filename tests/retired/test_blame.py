"""The rule of evidence, in simulated time: an event is at fault only if it fails while others pass."""

import os
import random

import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Result
from tests.retired.simulation import BATCH, BLAMELESS, FAILURES, NAMED, TIMEOUT, Simulation

MINUTE, HOUR = 60, 3600
seeds = st.integers(0, 2**32)
failures = st.sampled_from(sorted(FAILURES))
any_failure = st.sampled_from([*FAILURES.values(), *BLAMELESS.values(), NAMED])
some = settings(max_examples=int(os.environ.get("RELAY_TEST_EXAMPLES", 25)), phases=[Phase.generate])


def fails_on(is_bad, failure):
    return lambda refs, _: failure if any(map(is_bad, refs)) else DELIVERED


@some
@given(failures, st.integers(50, 3000), st.integers(0, 49), seeds)
def test_one_event_in_fifty_holds_up_no_other_and_dies_with_no_further_traffic(kind, count, offset, seed):
    run = Simulation(fails_on(lambda ref: ref % 50 == offset, FAILURES[kind]), seed)
    bad = {ref for ref in run.add(count) if ref % 50 == offset}
    run.run(10 * MINUTE)
    assert (run.dead.keys(), run.unsettled) == (bad, [])
    assert max(run.delivered.values()) < (4 * TIMEOUT if kind == "hang" else 30)
    assert set(run.copies.values()) == {1}
    assert run.healthy


@some
@given(failures, st.integers(0, 49), st.sampled_from([0.01, 0.2, 2]), seeds)
def test_in_a_trickle_too(kind, offset, gap, seed):
    run, sent = Simulation(fails_on(lambda ref: ref % 50 == offset, FAILURES[kind]), seed), {}
    for _ in range(200):
        sent[run.add(1)[0]] = run.now
        run.run(gap)
    run.run(10 * MINUTE)
    assert (sorted(run.dead), run.unsettled) == (list(range(offset, 200, 50)), [])
    assert max(at - sent[ref] for ref, at in run.delivered.items()) < (2 * TIMEOUT if kind == "hang" else 1)


@some
@given(failures, st.integers(1, 30), seeds)
@example("hang", 25, 2250)
def test_bad_events_that_come_first_do_not_switch_the_feed_off(kind, bad, seed):
    run = Simulation(fails_on(lambda ref: ref < bad, FAILURES[kind]), seed)
    for _ in range(bad):
        run.add(1)
        run.run(0.2)
    good, began = run.add(154), run.now
    run.run(10 * MINUTE)
    assert sorted(run.delivered) == list(good)
    assert max(run.delivered.values()) - began < (10 * TIMEOUT if kind == "hang" else 30)


@pytest.mark.parametrize("kind", FAILURES)
@pytest.mark.parametrize(("first", "last"), [(25, 0), (300, 0), (25, 25)])
def test_nor_do_they_when_each_event_is_a_request(kind, first, last):
    good = range(first, first + 154)
    run = Simulation(fails_on(lambda ref: ref not in good, FAILURES[kind]), batch=1)
    run.add(first + 154 + last)
    assert sorted(run.run(10 * TIMEOUT if kind == "hang" else 30).delivered) == list(good)


@pytest.mark.parametrize("kind", FAILURES)
@pytest.mark.parametrize("first", [0, 80])
def test_bad_events_side_by_side_die_without_a_storm_of_requests(kind, first):
    bad = range(first, first + 6)
    run = Simulation(fails_on(lambda ref: ref in bad, FAILURES[kind]))
    run.add(160)
    run.run(10 * MINUTE)
    assert (sorted(run.dead), run.unsettled, run.healthy) == (list(bad), [], True)
    assert len(run.requests) < 150


@pytest.mark.parametrize("trouble", BLAMELESS.values(), ids=BLAMELESS)
def test_suspects_still_die_after_a_short_outage_on_a_quiet_day(trouble):
    run = Simulation(picky := fails_on(lambda ref: ref % 50 == 7, FAILURES["500"]))
    run.add(1000)
    run.run(10).answer = lambda *_: trouble
    run.run(20).answer = picky
    assert (len(run.run(9 * MINUTE).dead), run.unsettled) == (20, [])


@pytest.mark.parametrize("kind", ["400", "500"])
@pytest.mark.parametrize("requests", [1, 2, 5, 9, 20])
def test_a_brief_recovery_does_not_condemn_what_the_outage_was_probed_with(kind, requests):
    run = Simulation(lambda *_: FAILURES[kind], seed=1)
    run.add(500)
    until = len(run.run(5 * MINUTE).requests) + requests
    run.answer = lambda *_: DELIVERED if len(run.requests) <= until else FAILURES[kind]
    run.run(10 * MINUTE)
    assert len(run.dead) <= 3
    assert not run.healthy


@some
@given(st.sampled_from(["400", "403", "500"]), seeds)
def test_a_flood_of_bad_events_does_not_hide_the_few_good_ones_among_them(kind, seed):
    run = Simulation(fails_on(lambda ref: ref % 200, FAILURES[kind]), seed)
    run.add(1000, lambda ref: "sign_in" if ref % 200 else "push")
    assert sorted(run.run(MINUTE).delivered) == [0, 200, 400, 600, 800]


@some
@given(any_failure, st.sampled_from([0.1, 0.5, 0.7]), st.sampled_from([20, 1000]), seeds)
def test_failures_at_random_kill_nothing(failure, chance, count, seed):
    if failure is NAMED:
        failure = FAILURES["400"]
    run = Simulation(lambda *_: failure if random.random() < chance else DELIVERED, seed)
    run.add(count)
    run.run(3 * HOUR)
    assert (len(run.delivered), run.dead) == (count, {})


@pytest.mark.parametrize("kind", ["400", "403", "500", "reset"])
def test_half_of_all_requests_fail_over_100_000_events(kind):
    run = Simulation(lambda *_: FAILURES[kind] if random.random() < 0.5 else DELIVERED)
    run.add(100_000)
    run.run(5 * MINUTE)
    assert (len(run.delivered), run.dead) == (100_000, {})
    assert len(run.requests) < 5000


@some
@given(any_failure, st.sampled_from([1, 2, 3, 4, 10, 114, 1200]), st.booleans(), st.booleans(), seeds)
@pytest.mark.long
def test_an_hour_of_refusal_costs_three_events_at_most_and_few_requests(
    failure, count, worked, trickles, seed
):
    run = Simulation(lambda *_: DELIVERED, seed)
    run.add(100 * worked)
    before = len(run.run(1).requests)
    run.answer = lambda *_: failure
    run.add(count)
    for _ in range(60):
        run.add(trickles)
        run.run(MINUTE)
    assert len(run.dead) <= (3 if failure.outcome in (Outcome.SPLIT, Outcome.REJECTED) else 0)
    assert not run.healthy or not run.unsettled
    assert len(run.requests) - before < 60 * 15
    assert sum(request.began < 1 + MINUTE for request in run.requests[before:]) < 50
    run.answer = lambda *_: DELIVERED
    run.add(1)
    assert not run.run(2 * MINUTE).unsettled
    assert run.healthy


@some
@given(failures, st.integers(20, 60), seeds)
@pytest.mark.long
def test_a_destination_that_takes_one_request_now_and_then_condemns_next_to_nothing(kind, count, seed):
    taken = set()

    def once_in_ten_minutes(_, now):
        fresh = (period := now // (10 * MINUTE)) not in taken
        taken.add(period)
        return DELIVERED if fresh and period else FAILURES[kind]

    run = Simulation(once_in_ten_minutes, seed)
    run.add(count)
    assert len(run.run(2 * HOUR).dead) <= 3


@some
@given(failures, any_failure, seeds)
@pytest.mark.long
def test_an_outage_after_a_spell_of_random_failures_kills_three_at_most(kind, outage, seed):
    run = Simulation(lambda *_: FAILURES[kind] if random.random() < 0.5 else DELIVERED, seed)
    for _ in range(100):
        run.add(1)
        run.run(0.05)
    run.answer = lambda *_: outage
    assert len(run.run(HOUR + 10 * MINUTE).dead) <= 3


@some
@given(st.integers(40, 400), seeds)
def test_batches_shrink_for_a_slow_receiver_and_grow_again(rate, seed):
    free_at = 0.0

    def reads_slowly(refs, now):
        """It works through all that it was sent, also once the sender has given up."""
        nonlocal free_at
        free_at = max(free_at, now) + len(refs) / rate
        return DELIVERED, free_at - now

    run = Simulation(reads_slowly, seed)
    run.add(6000)
    run.run(12_000 / rate + 2 * TIMEOUT)
    assert (len(run.delivered), run.dead) == (6000, {})
    assert run.copies.total() <= 6000 + 5 * BATCH
    run.answer = lambda *_: DELIVERED
    run.add(20_000)
    assert max(len(request.refs) for request in run.run(10).requests[-5:]) == BATCH


def test_an_event_that_is_only_slow_gets_the_whole_timeout():
    def answer(refs, _):
        return DELIVERED, 0.01 + 20 * sum(ref % 50 == 7 for ref in refs)

    run = Simulation(answer)
    run.add(500)
    assert (len(run.run(HOUR).delivered), run.dead) == (500, {})


def test_a_named_event_dies_at_once_beside_one_that_passes_or_alone():
    run = Simulation(lambda refs, _: [NAMED if ref % 2 else DELIVERED for ref in refs])
    run.add(101)
    run.run(1).add(1)
    assert (len(run.run(1).dead), len(run.requests)) == (51, 2)


def test_events_that_are_all_named_wait_until_another_passes():
    run = Simulation(lambda refs, _: [NAMED if ref < 100 else DELIVERED for ref in refs])
    run.add(100)
    assert (run.run(HOUR).dead, run.healthy) == ({}, False)
    for _ in range(60):
        run.add(10)
        run.run(1)
    assert sorted(run.dead) == list(range(100))


@pytest.mark.parametrize("failure", BLAMELESS.values(), ids=BLAMELESS)
def test_what_the_destination_owns_up_to_is_never_held_against_an_event(failure):
    run = Simulation(lambda refs, _: [failure if ref % 4 == 0 else DELIVERED for ref in refs])
    for _ in range(60):
        run.add(4)
        run.run(MINUTE)
    assert (len(run.delivered), run.dead) == (180, {})


def test_a_batch_that_was_partly_kept_is_never_sent_again():
    partly = Result(Outcome.REJECTED, "it rejected some", sign=FailureKind.PARTLY_KEPT)
    run = Simulation(lambda refs, _: (partly if refs[1:] else NAMED) if 7 in refs else DELIVERED)
    run.add(100)
    assert (len(run.run(HOUR).dead), len(run.requests), run.healthy) == (100, 1, True)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 40), st.floats(0, 1), st.floats(0.01, 300)), max_size=8), seeds)
def test_whatever_the_answers_each_event_is_in_one_place_and_all_go_once_it_works(phases, seed):
    results = [*FAILURES.values(), *BLAMELESS.values(), NAMED]
    run = Simulation(None, seed)
    for count, chance, seconds in phases:

        def one(chance=chance):
            return random.choice(results) if random.random() < chance else DELIVERED

        run.answer = lambda refs, _, one=one: one() if random.random() < 0.5 else [one() for _ in refs]
        run.add(count)
        run.run(seconds)
        assert sorted([*run.delivered, *run.dead, *run.unsettled]) == list(range(run.added))
    run.answer = lambda *_: DELIVERED
    assert not run.run(3 * MINUTE).unsettled

"""The invariants at the head of `relay/delivery`, in simulated time and with the default settings."""

import itertools
import math
import random

import pytest

from relay.config import Retry
from relay.destinations.outcomes import DELIVERED
from tests.delivery.scenarios import HOUR, MINUTE, Scenario, generate, play
from tests.delivery.simulator import FAILURES, TIMEOUT, Simulator

WAYS = ["400", "403", "500", "reset", "hang"]


def fails_on(is_bad, way):
    return lambda events, _: FAILURES[way] if any(is_bad(event.ref) for event in events) else DELIVERED


def trickle(run, count, gap):
    for _ in range(count):
        run.add(1)
        run.run(gap)
    return run


@pytest.mark.parametrize(
    "first", [*range(0, 60, 10), *(pytest.param(n, marks=pytest.mark.long) for n in range(60, 360, 10))]
)
def test_the_invariants_hold_in_random_scenarios(first):
    for scenario in map(generate, range(first, first + 10)):
        assert not play(scenario)[2], str(scenario)


@pytest.mark.parametrize("seed", [12782, 20623, 31190, 50289, 60402])
def test_they_hold_in_scenarios_that_once_broke_them(seed):
    assert not play(generate(seed))[2]


@pytest.mark.parametrize("seed", range(10))
def test_a_shaky_return_after_a_quiet_outage_kills_nothing(seed):
    replies = iter([DELIVERED, FAILURES["503"]])
    run = Simulator(lambda _, now: FAILURES["503"] if now < 10 * MINUTE else next(replies, DELIVERED), seed)
    assert not trickle(run, 3, MINUTE).run(6 * MINUTE).healthy
    assert (len(run.run(3 * MINUTE).delivered), run.dead, run.healthy) == (3, {}, True)


@pytest.mark.parametrize("seed", range(10))
def test_a_receiver_that_hung_and_is_now_slow_gets_the_time_that_it_needs(seed):
    run = Simulator(
        lambda _, now: DELIVERED if now < 20 else FAILURES["hang"] if now < 320 else (DELIVERED, 2), seed
    )
    trickle(run, 80, 5).run(MINUTE)
    assert (len(run.delivered), run.healthy) == (80, True)
    assert max(run.copies.values()) <= 2


@pytest.mark.parametrize("way", ["503", "429", "retry-after"])
@pytest.mark.parametrize(("rate", "seconds"), [(5, 480), (200, 60)])
def test_batches_grow_under_a_limit_on_requests(way, rate, seconds):
    run, delay, broken = play(Scenario(1, rate=rate, seconds=seconds, request_limit=(1, way)))
    assert (broken, run.dead) == ([], {})
    assert delay < (3 * MINUTE if way == "retry-after" else MINUTE)
    assert len(run.added) / sum(request.passed for request in run.requests) > rate * 0.9


def test_nothing_is_failing_once_the_only_event_is_a_dead_letter():
    run = Simulator(lambda *_: FAILURES["400"])
    run.add(1)
    assert (len(run.run(2 * MINUTE).dead), run.healthy) == (1, True)


def test_an_event_that_always_gets_429_waits_at_a_healthy_destination():
    run = trickle(Simulator(fails_on(lambda ref: ref == 3, "429")), 10, 5)
    for _ in range(20):
        assert trickle(run, 5, 1).run(5 * MINUTE).healthy
    assert (run.waiting, run.dead) == ([3], {})


@pytest.mark.parametrize("way", [*WAYS, "429", "named"])
@pytest.mark.parametrize(
    "traffic", [{"backlog": 1000}, {"rate": 1, "seconds": 600}, {"rate": 100, "seconds": 20}], ids=str
)
def test_one_event_in_fifty_holds_up_no_other(way, traffic):
    run, delay, broken = play(Scenario(7, bad=(50, way), **traffic))
    assert (broken, run.healthy) == ([], True)
    assert delay < (5 * TIMEOUT if way == "hang" else 30)


@pytest.mark.parametrize("way", WAYS)
def test_a_bad_event_becomes_a_dead_letter_by_trial_while_others_come(way):
    run = trickle(Simulator(fails_on(lambda ref: ref == 3, way)), 1500 if way == "hang" else 60, 1)
    assert (list(run.run(5).dead), run.unproven, run.waiting) == ([3], set(), [])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("max_events", [1, 1000])
def test_bad_events_that_come_first_do_not_switch_the_feed_off(way, max_events):
    run = trickle(Simulator(fails_on(lambda ref: ref < 25, way), max_events=max_events), 25, 0.2)
    good = run.add(154)
    assert sorted(run.run(30 * TIMEOUT if way == "hang" else 5 * MINUTE).delivered) == list(good)


@pytest.mark.parametrize("way", ["400", "500"])
def test_a_flood_of_one_bad_type_does_not_hide_the_few_good_events(way):
    run = Simulator(fails_on(lambda ref: ref % 200, way))
    run.add(1000, kind=lambda ref: "sign_in" if ref % 200 else "push")
    assert sorted(run.run(2 * MINUTE).delivered) == [0, 200, 400, 600, 800]


@pytest.mark.parametrize("way", ["400", "500"])
def test_half_of_all_requests_fail_over_a_long_backlog(way):
    run = Simulator(lambda *_: FAILURES[way] if random.random() < 0.5 else DELIVERED)
    run.add(50_000)
    assert (len(run.run(3 * MINUTE).delivered), run.dead) == (50_000, {})


def test_more_suspects_than_fit_in_memory_keep_no_event_out():
    run = Simulator(fails_on(lambda ref: ref < 600 and ref % 2, "429"))
    for _ in range(300):
        run.add(2, size=100_000)
        run.run(2)
    good = run.run(10 * MINUTE).add(100)
    assert set(good) <= run.run(5).delivered.keys()
    assert (len(run.delivered), run.dead) == (400, {})
    assert run.most_held < 20 * 1024 * 1024


def test_a_store_gets_a_failed_batch_again_as_it_was():
    run = Simulator(lambda _, now: FAILURES["503"] if now < 600 else DELIVERED, keeps_batches=True)
    for _ in range(20):
        run.add(5)
        run.run(20)
    assert len(run.run(HOUR).delivered) == 100
    assert sum(map(len, {tuple(request.refs) for request in run.requests})) == 100


def test_a_store_that_times_out_on_large_batches_gets_small_ones():
    def answer(events, _):
        return FAILURES["hang"] if len(events) > 30 else DELIVERED

    run = Simulator(answer, keeps_batches=True, retry=Retry(max_delay=5))
    run.add(200)
    assert len(run.run(2 * TIMEOUT).delivered) == 200


def test_nothing_is_sent_for_as_long_as_retry_after_asks():
    run = Simulator(lambda *_: FAILURES["retry-after"])
    times = [request.at for request in trickle(run, 100, 0.3).requests]
    assert min(later - earlier for earlier, later in itertools.pairwise(times) if later > earlier) >= 2


def test_a_batch_that_was_partly_kept_is_never_sent_again():
    run = Simulator(lambda *_: FAILURES["partly"])
    run.add(100)
    assert (len(run.run(HOUR).dead), len(run.requests), run.healthy) == (100, 1, True)


def test_batches_shrink_for_a_slow_receiver_and_grow_again():
    run, _, _ = play(Scenario(1, backlog=6000, slowness=(0, 1 / 95)))
    assert len(run.delivered) == 6000
    assert max(run.copies.values()) <= 3
    run.answer = lambda *_: DELIVERED
    run.add(10_000)
    assert max(len(request.refs) for request in run.run(10).requests[-5:]) == 1000


@pytest.mark.parametrize("seed", range(15))
def test_whatever_the_answers_each_event_is_in_one_place_and_all_go_once_it_works(seed):
    run, chance = Simulator(None, seed, workers=2), random.Random(seed)
    results = [result for way, result in FAILURES.items() if way != "partly"]
    for _ in range(6):

        def one(share=chance.random()):  # noqa: B008
            return chance.choice(results) if chance.random() < share else DELIVERED

        run.answer = lambda events, _, one=one: one() if chance.random() < 0.5 else [one() for _ in events]
        run.add(chance.randrange(40))
        run.run(math.exp(chance.uniform(-4, 6)))
        assert sorted([*run.delivered, *run.dead, *run.waiting]) == list(range(len(run.added)))
    run.answer = lambda *_: DELIVERED
    assert not run.run(6 * MINUTE).waiting


def test_the_events_behind_a_run_of_bad_ones_seldom_wait_long():
    delays = []
    for seed in range(40):
        run = Simulator(fails_on(lambda ref: ref < 30, "reset"), seed)
        run.add(230)
        run.run(2 * MINUTE)
        assert len(run.delivered) == 200
        delays.append(max(run.delivered.values()))
    assert sum(delay < 10 for delay in delays) >= 32

"""Combines traffic and receivers at random, and checks the invariants at the head of `relay/delivery`.

python -m tests.delivery.scenarios [--first SEED] [--count N]
"""

import argparse
import bisect
import math
import random
import sys
from collections import defaultdict
from dataclasses import dataclass, field, fields

from relay.destinations.outcomes import DELIVERED
from tests.delivery.simulator import FAILURES, TIMEOUT, Simulator

MINUTE, HOUR = 60, 3600
_PASSING = sorted(FAILURES.keys() - {"partly"})
_BAD = ["400", "403", "500", "reset", "hang", "429", "retry-after", "named", "partly"]


@dataclass
class Scenario:
    seed: int
    rate: float = 0
    """Events a second, for `seconds`."""
    seconds: float = 0
    backlog: int = 0
    size: int = 500
    faults: list = field(default_factory=list)
    """Each passes: its start, end, reply, and the share of requests or the period of its flapping."""
    request_limit: tuple | None = None
    size_limit: tuple | None = None
    """The most events, the most bytes, and the reply."""
    slowness: tuple | None = None
    """Seconds for each request, and for each event. The latter are worked through one by one."""
    bad: tuple | None = None
    """One in how many, and the reply."""
    restarts: list = field(default_factory=list)
    workers: int = 1
    limits: dict = field(default_factory=dict)

    def __str__(self):
        return " ".join(f"{f.name}={getattr(self, f.name)}" for f in fields(self) if getattr(self, f.name))

    @property
    def steady_at(self):
        return max([0, *(fault[1] for fault in self.faults), *self.restarts])

    @property
    def lasting(self):
        """What is wrong with the receiver once it is steady."""
        names = [name for name in ("request_limit", "size_limit", "slowness") if getattr(self, name)]
        if self.bad and self.bad[1] != "named":
            names.append({"hang": "hanging", "retry-after": "retry_after"}.get(self.bad[1], "bad"))
        return tuple(names)

    def is_bad(self, ref):
        return bool(self.bad) and (ref + self.seed) % self.bad[0] == 0


def generate(seed):
    chance = random.Random(seed)

    def between(low, high):
        return float(f"{math.exp(chance.uniform(math.log(low), math.log(high))):.3g}")

    one = Scenario(seed, workers=chance.choice([1, 1, 2, 3]), size=chance.choice([500, 500, 500, 20_000]))
    if chance.random() < 0.3:
        one.backlog = int(between(1, 3000))
    else:
        one.rate = between(1 / HOUR, 500)
        one.seconds = round(min(between(20, 600) / min(one.rate, 1) ** 0.7, 3000 / one.rate, 4 * HOUR))
    for _ in range(chance.choice([0, 1, 1, 2])):
        start = round(chance.uniform(0, one.seconds) * chance.choice([0, 1, 1]), 1)
        shape = chance.choice([1, round(chance.uniform(0.1, 0.85), 2), between(2, 120)])
        one.faults.append((start, round(start + between(1, HOUR), 1), chance.choice(_PASSING), shape))
    if chance.random() < 0.25:
        one.request_limit = between(0.5, 50), chance.choice(["503", "429", "retry-after"])
    if chance.random() < 0.15:
        most = chance.choice(
            [(int(between(10, 500)), math.inf), (math.inf, int(between(10, 500)) * one.size)]
        )
        one.size_limit = *most, chance.choice(["413", "400", "500", "reset"])
    if chance.random() < 0.15:
        one.slowness = chance.choice([(between(1, 20), 0), (0, between(0.003, 0.05))])
    if chance.random() < 0.4:
        one.bad = int(between(50, 1000)), chance.choice(_BAD)
    one.restarts = [round(chance.uniform(0, one.seconds + 60)) for _ in range(chance.choice([0, 0, 1, 3]))]
    one.limits = chance.choice([*[{}] * 7, {"keeps_batches": True}, {"concurrency": 1}, {"max_events": 100}])
    if one.limits.get("keeps_batches"):  # A store does not read the events.
        one.bad, one.size_limit = None, one.size_limit and (*one.size_limit[:2], "413")
        one.faults = [fault for fault in one.faults if fault[2] != "named"]
    return one


class Receiver:
    def __init__(self, scenario):
        self._one, self._chance = scenario, random.Random(scenario.seed)
        self._next_request = self._free_at = 0.0

    def __call__(self, events, now):
        one = self._one
        for start, end, reply, shape in one.faults:
            down = (now - start) % shape < shape / 2 if shape > 1 else self._chance.random() < shape
            if start <= now < end and down:
                return FAILURES[reply]
        if one.request_limit:
            if now < self._next_request:
                return FAILURES[one.request_limit[1]]
            self._next_request = now + 1 / one.request_limit[0]
        if one.size_limit and (len(events) > one.size_limit[0] or len(events) * one.size > one.size_limit[1]):
            return FAILURES[one.size_limit[2]]
        answer = self._read(events)
        if not one.slowness:
            return answer
        self._free_at = max(self._free_at, now) + len(events) * one.slowness[1]
        return answer, self._free_at - now + one.slowness[0]

    def _read(self, events):
        bad = [self._one.is_bad(event.ref) for event in events] if self._one.bad else []
        if not any(bad):
            return DELIVERED
        reply = self._one.bad[1]
        if reply == "named" or (reply == "partly" and all(bad)):
            return [FAILURES["named"] if is_bad else DELIVERED for is_bad in bad]
        return FAILURES[reply]


def bound_of(one):
    """Seconds from the later of an event's queueing and the last passing fault. None if there is no bound."""
    return BOUNDS.get(one.lasting)


BOUNDS = {
    (): 5 * MINUTE,
    ("bad",): 10 * MINUTE,
    ("size_limit",): 10 * MINUTE,
    ("size_limit", "bad"): 10 * MINUTE,
    ("request_limit",): 10 * MINUTE,
    ("slowness",): 30 * MINUTE,
    ("request_limit", "slowness"): 30 * MINUTE,
    ("hanging",): 30 * MINUTE,
}


def play(one):
    """Return the simulator at the end, the longest delay of a good event, and the broken invariants."""
    run = Simulator(Receiver(one), one.seed, one.workers, **one.limits)
    run.add(one.backlog, one.size)
    chance, moment, together = random.Random(one.seed), 0, max(int(one.rate / 10), 1)
    while moment < one.seconds:
        run.at(moment, run.add, together, one.size)
        moment += chance.expovariate(one.rate / together)
    for moment in one.restarts:
        run.at(moment, run.restart, chance.randrange(one.workers))
    broken = []
    for start, end, _, shape in one.faults:
        if shape == 1 and end - start > 5 * MINUTE:
            run.at(end - 1, lambda start=start: broken.extend(_hides_an_outage(one, run, start)))
    run.run(max(one.seconds, one.steady_at) + 1)
    good = [ref for ref in range(len(run.added)) if not one.is_bad(ref)]
    late = good
    for minute in range(1, 41):
        run.run(MINUTE)
        late = [ref for ref in late if ref not in run.arrived and ref not in run.dead]
        if not late:
            break
        if minute == 40 and run.healthy and not set(late) <= _suspects(run):
            broken.append(f"2: healthy while {len(late)} good events wait")
    delays = [
        run.arrived.get(r, run.now) - max(run.added[r], one.steady_at) for r in good if r not in run.dead
    ]
    delay = max([0, *delays])
    broken += _too_slow(one, run, delay) + _wrongly_dead(one, run, good) + _not_gentle(one, run)
    if not late and not _ends_healthy(one, run):
        broken.append("2: not healthy in the end")
    if sorted([*run.delivered, *run.dead, *run.waiting]) != list(range(len(run.added))):
        broken.append("an event is in no place, or in two")
    if run.most_held > 20 * 1024 * 1024:
        broken.append(f"a worker held {run.most_held} bytes")
    return run, delay, broken


def _hides_an_outage(one, run, start):
    """It may take some minutes to show, since a lone 400 is first held against its event."""
    since = max([start, *(moment for moment in one.restarts if moment <= run.now)])
    held = [r for r in run.waiting if since < run.added[r] < run.now - 3 * MINUTE and r not in run.arrived]
    return ["2: healthy in an outage"] if held and run.healthy else []


def _suspects(run):
    return {a.events[0].event.ref for w in run.workers for a in w.set.isolator.attempts if a.is_suspect}


def _ends_healthy(one, run):
    """Bad events can look like an outage until each worker that holds some has had another pass."""
    for _ in range(10):
        if run.run(3 * MINUTE).healthy:
            return True
        if not any(map(one.is_bad, run.waiting)):
            return run.run(MINUTE).healthy  # A worker that has just handed events over needs a moment.
        run.add(2, one.size)
    return False


def _wrongly_dead(one, run, good):
    """Those of a batch that was partly kept have arrived all the same."""
    refusals = [
        (start, end + MINUTE) for start, end, reply, _ in one.faults if reply in ("400", "413", "named")
    ]
    dead = {ref for ref in good if ref in run.dead and ref not in run.arrived}
    excused = {r for r in dead & run.unproven if any(start <= run.dead[r] <= end for start, end in refusals)}
    return [f"1: {len(dead - excused)} good events are dead"] if dead - excused else []


def _too_slow(one, run, delay):
    broken = []
    if delay > (bound_of(one) or math.inf):
        broken.append(f"2: a good event took {delay:.0f} s")
    if not one.faults and not one.restarts and not one.limits:
        most = {("request_limit",): (3, 5 * MINUTE), ("bad",): (4, 30), ("hanging",): (4, 6 * TIMEOUT)}
        invariant, seconds = most.get(one.lasting, (0, math.inf))
        broken += [f"{invariant}: a good event took {delay:.0f} s"] if delay > seconds else []
    return broken


def _not_gentle(one, run):
    times, broken = [request.at for request in run.requests], []
    for start, end, _, shape in one.faults:
        if shape == 1 and end - start > 5 * MINUTE:
            requests = bisect.bisect(times, end) - bisect.bisect(times, start + 2 * MINUTE)
            if (rate := requests / ((end - start) / MINUTE - 2) / one.workers) > 20:
                broken.append(f"5: {rate:.0f} requests a minute in an outage")
    return broken


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=1000, metavar="N")
    options = parser.parse_args()
    delays, failed, events, unproven = defaultdict(list), 0, 0, 0
    for one in map(generate, range(options.first, options.first + options.count)):
        run, delay, broken = play(one)
        delays[one.lasting].append(delay)
        events += len(run.added)
        unproven += sum(not one.is_bad(ref) for ref in run.unproven)
        if broken:
            failed += 1
            print(f"{'; '.join(broken)}\n    {one}", flush=True)
    print(f"{'What lasts':45} scenarios  95% within  all within  bound")
    for lasting, found in sorted(delays.items()):
        usual, bound = sorted(found)[len(found) * 95 // 100], BOUNDS.get(lasting, "none")
        print(
            f"{', '.join(lasting) or 'nothing':45} {len(found):9} {usual:11.0f} {max(found):11.0f} {bound:>6}"
        )
    print(
        f"{events:,} events; {unproven} good ones dead under the exception; {failed} scenarios broke a rule"
    )
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()

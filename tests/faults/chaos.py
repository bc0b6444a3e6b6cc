"""A long random mix of faults, two at a time: `make chaos`. It fails unless the ledger balances."""

import argparse
import contextlib
import itertools
import os
import random
import re
import shutil
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import redis

from relay.store import keys
from tests.faults.ledger import dead_letters, spool_files, state_of
from tests.faults.sender import Sender
from tests.faults.sink import MISBEHAVIOURS, Authority, Sink
from tests.harness.relay import Relay, to_http
from tests.harness.servers import RedisServer
from tests.harness.topologies import Sentinels
from tests.harness.waiting import until

_POISON = range(12_345, 10**9, 50_000)
_SETTLE_SECONDS = 600


class Rig:
    """Two ingresses, two workers, Redis with a replica under Sentinel, and two destinations over TLS."""

    def __init__(self, folder, stack):
        numbers = itertools.count()

        def make_redis(**options):
            server = RedisServer(folder / f"redis-{next(numbers)}", **options)
            stack.callback(server.kill)
            return server.start()

        self.sentinels = Sentinels(make_redis)
        authority = Authority(folder)
        self.sinks = {name: Sink(authority).start() for name in ("one", "two")}
        for sink in self.sinks.values():
            stack.callback(sink.close)
        self.sinks["two"].poison = _POISON
        tls = {"ca": authority.path}
        shared = {
            "redis": self.sentinels.settings | {"min_replicas": 1},
            # Little memory, so that a destination's outage reaches its spool.
            "queue": {"lease": "3s", "shards": 2, "max_memory": "4MB"},
            "destinations": {name: to_http(sink, timeout="3s", tls=tls) for name, sink in self.sinks.items()},
        }
        roles = ("ingress", "ingress", "worker", "worker")
        self.relays = [Relay(folder / f"{role}-{n}", role=role, **shared) for n, role in enumerate(roles)]
        for relay in self.relays:
            stack.callback(relay.close)
            relay.start()

    def faults(self):
        """By what they strike. Each takes its duration, and mends what it broke."""
        return {
            "process": {
                f"{how} {relay.role} {n}": partial(self._restart, relay, how)
                for n, relay in enumerate(self.relays)
                for how in ("kill -9", "SIGTERM")[: 1 + n % 2]
            },
            "redis": {
                "Redis killed": self._kill_redis,
                "Redis frozen": self._freeze_redis,
                "Redis out of memory": self._fill_redis,
                "Sentinel failover": lambda _: self.sentinels.fail_over(),
                "scripts flushed, groups lost": self._forget,
            },
            "destination": {
                f"destination {fault}": partial(self._misbehave, sink, fault)
                for fault, sink in zip(MISBEHAVIOURS, itertools.cycle(self.sinks.values()))
            },
        }

    def _restart(self, relay, how, seconds):
        relay.kill() if how == "kill -9" else relay.stop()
        time.sleep(seconds / 2)
        relay.start()

    def _kill_redis(self, seconds):
        for server in self.sentinels.servers:
            server.kill()
        time.sleep(seconds)
        for server in self.sentinels.servers:
            server.start()

    def _freeze_redis(self, seconds):
        primary = self.sentinels.primary
        primary.freeze()
        time.sleep(seconds)
        primary.thaw()

    def _fill_redis(self, seconds):
        client = self.sentinels.primary.client
        client.config_set("maxmemory", "1mb")
        time.sleep(seconds)
        client.config_set("maxmemory", 0)

    def _forget(self, _):
        client = self.sentinels.primary.client
        client.script_flush()
        for shard, lane in itertools.product(range(2), (keys.INBOX, *map(keys.outbox, self.sinks))):
            with contextlib.suppress(redis.ResponseError):
                client.xgroup_destroy(keys.Keys("relay").of(shard, lane), keys.GROUP)

    def _misbehave(self, sink, fault, seconds):
        sink.misbehave(fault)
        time.sleep(seconds)
        sink.misbehave(None)


def strike(rig, sender, options):
    chance, done = random.Random(options.seed), Counter()
    faults = {
        kind: {name: fault for name, fault in named.items() if re.search(options.only, name)} or named
        for kind, named in rig.faults().items()
    }
    deadline = time.monotonic() + options.minutes * 60

    def after(delay, fault, seconds):
        time.sleep(delay)
        fault(seconds)

    with ThreadPoolExecutor(2) as pool:
        while (
            done.total() < options.faults or len(sender.accepted) < options.events
        ) and time.monotonic() < deadline:
            chosen = [chance.choice(list(faults[kind].items())) for kind in chance.sample(sorted(faults), 2)]
            running = [pool.submit(after, chance.uniform(0, 2), f, chance.uniform(1, 5)) for _, f in chosen]
            for future in running:
                future.result()
            rig.sentinels.wait_until_whole()
            done.update(name for name, _ in chosen)
            names = " + ".join(name for name, _ in chosen)
            print(f"{done.total():4} faults {len(sender.accepted):>10,} events  {names}", flush=True)
            time.sleep(chance.uniform(0, 2))
    return done


def audit(rig, sender, done, options):
    """Print the ledger, and return what is wrong with it."""
    lanes = (keys.INBOX, *map(keys.outbox, rig.sinks))

    def empty():
        spooled, state = any(map(spool_files, rig.relays)), state_of(rig.relays[0])
        return not spooled and not any(state.get("events", lane) for lane in lanes)

    problems = []
    try:
        until(empty, "the backlog to drain", _SETTLE_SECONDS)
    except AssertionError as error:
        problems.append(str(error))
    print(f"\nseed {options.seed}: {done.total()} faults of {len(done)} kinds")
    print(f"{len(sender.accepted):,} events accepted in {sender.statuses[202]:,} requests")
    print(f"{sender.refused} requests refused; {sender.statuses[None]:,} got no reply")
    for name, sink in rig.sinks.items():
        dead = {int(letter.event.id()[1:]) for letter in dead_letters(rig.relays[0], name)}
        lost = sender.accepted - sink.taken.keys() - dead
        print(
            f"{name}: {len(sink.taken):,} delivered, {len(dead)} dead,",
            f"{len(lost)} lost, {sink.repeats:,} repeats",
        )
        problems += [f"{name} lost {sorted(lost)[:10]}"] if lost else []
        problems += (
            [f"{name} has sound events among its dead"] if any(n not in sink.poison for n in dead) else []
        )
    problems += ["requests were refused"] if sender.refused else []
    problems += ["a coroutine crashed"] if any(relay.logged("task_crashed") for relay in rig.relays) else []
    if done.total() < options.faults or len(sender.accepted) < options.events:
        problems.append("the time ran out first")
    return problems


def main():
    parser = argparse.ArgumentParser(prog="make chaos ARGS=", description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=int.from_bytes(os.urandom(3)))
    parser.add_argument("--minutes", type=float, default=30, help="the longest that faults are struck for")
    parser.add_argument(
        "--only", default="", help="a pattern that narrows each kind of fault that it matches"
    )
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="relay-chaos-"))
    print(f"seed {options.seed}; logs and data are in {folder}, which is kept if the run fails", flush=True)
    with contextlib.ExitStack() as stack:
        rig = Rig(folder, stack)
        ports = [relay.port for relay in rig.relays if relay.role == "ingress"]
        limits = {"most": 10 * options.events, "seconds": options.minutes * 60}
        sender = Sender(ports, rate=500, batches=0.12, seed=options.seed, **limits)
        stack.callback(sender.stop)
        done = strike(rig, sender, options)
        sender.stop()
        problems = audit(rig, sender, done, options)
    if problems:
        sys.exit(f"FAILED: {'; '.join(problems)}")
    shutil.rmtree(folder)
    print("PASSED")


if __name__ == "__main__":
    main()

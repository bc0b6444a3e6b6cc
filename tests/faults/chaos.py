"""A long random mix of faults, two at a time: `make chaos`. The ledger must balance, and the seal verify."""

import argparse
import contextlib
import gzip
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from relay.status.problems import diagnose
from tests.faults import rigs
from tests.faults.ledger import dead_letters, spool_files, with_store
from tests.faults.sender import Sender, author_of
from tests.harness.relay import run_command
from tests.harness.waiting import until

_SETTLE_SECONDS = 600
_OWN_MOUNTS = "RELAY_CHAOS_HAS_OWN_MOUNTS"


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
            rig.wait_until_whole()
            done.update(name for name, _ in chosen)
            names = " + ".join(name for name, _ in chosen)
            print(f"{done.total():4} faults {len(sender.accepted):>10,} events  {names}", flush=True)
            time.sleep(chance.uniform(0, 2))
    return done


def status_of(rig):
    return with_store(rig.relays[0], diagnose)


def settle(rig, sender):
    """Wait until nothing is left. Events that fail are judged against others, so a trickle goes on.

    A trial can be slow, so poison that is still a suspect is rejected, as an operator would.
    """

    def only_a_trickle_waits():
        for name, sink in rig.sinks.items():
            words = ("--destination", name, "--config", rig.relays[0].path)
            for line in run_command("suspects", "list", "--json", *words).stdout.splitlines():
                if int((suspect := json.loads(line))["id"][1:]) in sink.poison:
                    run_command("suspects", "reject", "--yes", "--ref", suspect["ref"], *words)
        status = status_of(rig)
        ages = [status.inbox.oldest_seconds, *(one.oldest_seconds for one in status.destinations.values())]
        return max(ages) < 2

    def empty():
        status = status_of(rig)
        waiting = status.inbox.requests + sum(one.backlog for one in status.destinations.values())
        waiting += status.destinations["summed"].summarized.open
        return not waiting and not any(map(spool_files, rig.relays))

    sender.rate, sender.batches = 20, 0
    try:
        until(only_a_trickle_waits, "the backlog to drain", _SETTLE_SECONDS)
        sender.stop()
        until(empty, "the last events", _SETTLE_SECONDS)
    except AssertionError as error:
        return [str(error)]
    finally:
        sender.stop()
    return []


def compare_the_balance(rig, sender, dead):
    """The relay's own accounts against the ledger. It counts the copies that the ledger folds together."""
    with contextlib.suppress(AssertionError):  # The spools' reports lag.
        until(lambda: not any(b.waiting or b.remainder for b in status_of(rig).balance.destinations.values()))
    status = status_of(rig)
    balance, source = status.balance, status.balance.sources["gitlab"]
    print(f"balance: {source}")
    failing = [problem.text for problem in status.problems if problem.level == "failing"]
    if rig.refused_when_full:
        failing = [text for text in failing if not text.startswith("Requests are refused as no_room")]
    holds = {
        "no remainder": not balance.remainder and not balance.recounting,
        "no loss reported": not status.redis_gaps and not status.lost,
        "nothing failing": not failing,
        "routed covers accepted": len(sender.accepted) <= source.routed <= source.received <= 2 * sender.sent,
    }
    for name, sink in rig.sinks.items():
        print(f"balance of {name}: {(own := balance.destinations[name])}")
        holds |= {
            f"{name} was queued what was routed": own.routed == source.routed and not own.carried,
            f"{name} has settled all": own.queued == own.delivered + own.dead,
            f"{name} counts what arrived": len(sink.taken) <= own.delivered,
            f"{name} counts no more than arrived": own.delivered <= sink.taken.total(),
            f"{name} counts its dead letters": own.dead == len(dead[name]),
        }
    for problem in status.problems:
        print(f"status: {problem.level}: {problem.text}")
    return [f"the balance fails: {claim}" for claim, true in holds.items() if not true]


def add_up_the_summaries(rig, sender, dead):
    """In each group, whole events plus counts must be the distinct events, plus any second copies.

    Those come from a request that the ingress had to store twice, so they reach every destination twice.
    A copy that went whole like its twin has the same id, and adds nothing.
    """
    sink, balance = rig.summarized, status_of(rig).balance
    own, routed = balance.destinations["summed"], balance.sources["gitlab"].routed
    one, two = (
        plain.taken + Counter(int(letter.event.id()[1:]) for letter in dead[name])
        for name, plain in rig.sinks.items()
    )
    due = Counter(map(author_of, sender.accepted | one.keys()))
    whole, counted = Counter(map(author_of, sink.taken)), sink.counted
    short, over = due - (whole + counted), whole + counted - due
    copies, twice = routed - due.total(), (one & two) - Counter(one.keys())
    unexplained = over - Counter(map(author_of, twice.elements()))
    twice_whole = (twice & (sink.taken - Counter(sink.taken.keys()))).total()
    print(f"balance of summed: {own}")
    print(
        f"summed: {whole.total():,} whole + {counted.total():,} in {len(sink.summaries):,} summaries,",
        f"for {due.total():,} events in {len(due):,} groups: {short.total()} short;",
        f"{over.total()} over in {len(over)} groups, of {copies} second copies",
    )
    holds = {
        "was queued what was routed": own.routed == routed and own.queued == own.delivered + own.summarized,
        "got the counts that the relay made": (counted.total(), len(sink.summaries))
        == (own.summarized, own.summaries),
        "got each summary in one form": all(len(lines) == 1 for lines in sink.summaries.values()),
        "got an event of each group whole": whole.keys() == due.keys(),
        f"is short in no group: {short.most_common(5)}": not short,
        f"is over only where events came twice everywhere: {unexplained.most_common(5)}": not unexplained,
        "is over by the second copies that did not go whole": 0 <= copies - over.total() <= twice_whole,
        "summarized something": counted.total() > 0,
    }
    return [f"it is not true that summed {claim}" for claim, true in holds.items() if not true]


def verify_the_vault(rig, sender):
    """Stop the workers. What they have sealed must verify against the log's last head, and lack no event."""
    workers = [relay for relay in rig.relays if relay.role != "ingress"]
    for relay in workers:
        relay.stop()
    heads = [(line["number"], line["head"]) for relay in workers for line in relay.logged("archive_sealed")]
    words = ("verify", rig.vault, "--key", f"{rig.key}.pub", "--head", max(heads)[1])
    print(run_command(*words).stdout, end="")
    result = run_command(*words, "--json")
    if result.returncode:
        return [f"relay verify fails: {result.stderr or json.loads(result.stdout)['counts']}"]
    report, sealed = json.loads(result.stdout), Counter()
    for path in set(rig.vault.rglob("*.ndjson.gz")) - {rig.vault / one["name"] for one in report["unsealed"]}:
        sealed.update(map(int, re.findall(rb'"id":"e(\d+)"', gzip.decompress(path.read_bytes()))))
    lost = sender.accepted - sealed.keys()
    print(f"vault: {len(sealed):,} sealed, {len(lost)} lost, {sealed.total() - len(sealed):,} repeats")
    holds = {
        f"lacks {sorted(lost)[:10]}": not lost,
        "holds other events than its digests count": sealed.total() == report["events"],
        "has objects that the last digest missed": report["counts"].keys() <= {"crash"},
        "had two digests of one number": len(dict(heads)) == len(set(heads)),
    }
    return [f"the vault {fault}" for fault, true in holds.items() if not true]


def audit(rig, sender, done, options):
    """Print the ledger, and return what is wrong with it."""
    problems = settle(rig, sender)
    letters = {name: dead_letters(rig.relays[0], name) for name in rig.sinks}
    print(f"\nseed {options.seed}: {done.total()} faults of {len(done)} kinds")
    print(f"{len(sender.accepted):,} events accepted in {sender.statuses[202]:,} requests")
    print(f"{sender.refused} requests refused; {sender.statuses[None]:,} got no reply")
    for name, sink in rig.sinks.items():
        dead = {int(letter.event.id()[1:]) for letter in letters[name]}
        lost = sender.accepted - sink.taken.keys() - dead
        print(
            f"{name}: {len(sink.taken):,} delivered, {len(dead)} dead,",
            f"{len(lost)} lost, {sink.repeats:,} repeats",
        )
        problems += [f"{name} lost {sorted(lost)[:10]}"] if lost else []
        problems += (
            [f"{name} has sound events among its dead"] if any(n not in sink.poison for n in dead) else []
        )
    problems += compare_the_balance(rig, sender, letters)
    problems += add_up_the_summaries(rig, sender, letters)
    problems += verify_the_vault(rig, sender)
    problems += (
        ["requests were refused with room on the disk"] if sender.refused > rig.refused_when_full else []
    )
    problems += ["a coroutine crashed"] if any(relay.logged("task_crashed") for relay in rig.relays) else []
    if done.total() < options.faults or len(sender.accepted) < options.events:
        problems.append("the time ran out first")
    return problems


def main():
    parser = argparse.ArgumentParser(prog="make chaos ARGS=", description=__doc__)
    parser.add_argument(
        "--mode",
        choices=("sentinel", "embedded", "address"),
        default="sentinel",
        help="four processes on Redis under Sentinel, `relay run` alone, or four on Redis behind one address",
    )
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=int.from_bytes(os.urandom(3)))
    parser.add_argument("--minutes", type=float, default=30, help="the longest that faults are struck for")
    parser.add_argument(
        "--only", default="", help="a pattern that narrows each kind of fault that it matches"
    )
    options = parser.parse_args()
    own_mounts = _OWN_MOUNTS in os.environ
    if options.mode == "embedded" and not own_mounts:
        if shutil.which("unshare") and not subprocess.run(["unshare", "-rm", "true"]).returncode:
            command = ["unshare", "-rm", sys.executable, "-m", __spec__.name, *sys.argv[1:]]
            os.execvpe("unshare", command, os.environ | {_OWN_MOUNTS: "1"})
        print("there are no private mounts here, so the disk is never filled")
    make_rig = {
        "sentinel": rigs.UnderSentinel,
        "embedded": partial(rigs.Embedded, small_disk=own_mounts),
        "address": rigs.BehindOneAddress,
    }[options.mode]
    folder = Path(tempfile.mkdtemp(prefix="relay-chaos-"))
    print(f"seed {options.seed}; logs and data are in {folder}, which is kept if the run fails", flush=True)
    with contextlib.ExitStack() as stack:
        rig = make_rig(folder, stack)
        limits = {"most": 10 * options.events, "seconds": options.minutes * 60 + _SETTLE_SECONDS}
        sender = rig.sender = Sender(rig.ports, rate=500, batches=0.12, seed=options.seed, **limits)
        stack.callback(sender.stop)
        done = strike(rig, sender, options)
        problems = audit(rig, sender, done, options)
    if problems:
        sys.exit(f"FAILED: {'; '.join(problems)}")
    shutil.rmtree(folder)
    print("PASSED")


if __name__ == "__main__":
    main()

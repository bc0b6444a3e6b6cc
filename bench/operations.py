"""Times the operator's commands on a large history and many dead letters: `python -m bench.operations`.

Each command is a real process, so its time includes starting Python. All of the history is written within
seconds, which is the worst case: no time range lets a command leave part of it unread.
"""

import asyncio
import os
import random
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import msgspec

from relay.cli.context import open_store
from relay.config.load import Needs
from relay.events import Event
from relay.events.catalog import listed_types
from relay.events.times import now_ms, rfc3339
from relay.process.load_config import load_config
from relay.status.read import read_status
from relay.store import Stat, Store, StoreError
from relay.store.core import keys, packs
from relay.store.core.receipts import ReceiptStatus, Refs
from relay.store.queues import steps

_RELAY = [sys.executable, "-m", "relay"]
_CONFIG = """
listen: 127.0.0.1:0
admin: {listen: "127.0.0.1:0"}
log: {level: error}
sources: {gitlab: {tokens: [a-token-for-the-benchmark]}}
destinations: {siem: {type: stdout}}
routes: [{name: everything, to: [siem]}]
"""
_FIRST_ID = 50_000_000
_SPAN_MS = 6 * 86_400_000
_VERDICT = packs.RoutingDecision(("everything",), ("siem",))


class Case(NamedTuple):
    name: str
    arguments: str
    target_seconds: float | None = None
    exit_status: int = 0


_CASES = (
    Case("start-up alone", "status --help"),
    Case("status", "status --json", 1),
    Case("search, newest 50", "search", 5),
    Case("search, one author", "search --match author_name=user.4242", 5),
    Case("search, free text", "search no-such-words", 5),
    Case("search, a network", "search --match 'ip_address={cidr: 192.0.2.0/24}'", 5),
    Case("search, parsing every event", "search --match 'author_id={gt: 9999}'", 5),
    Case("trace, a dead event", f"trace {_FIRST_ID}", 5),
    Case("trace, a delivered event", f"trace {_FIRST_ID + 1}", 5),
    Case("trace, an unknown id", "trace 49999999", 5, exit_status=1),
    Case("search --json, all", "search --json"),
    Case("dead list", "dead list"),
    Case("dead list --json, all", "dead list --json"),
    Case("dead export", "dead export"),
    Case("dead redrive", "dead redrive"),
    Case("replay --dry-run, all", "replay --to siem --since 7d --dry-run"),
    Case("replay, all", "replay --to siem --since 7d"),
)


def _events(total: int) -> Iterator[list[Event]]:
    chance, refs, types, start_ms = random.Random(5), Refs(), sorted(listed_types()), now_ms() - _SPAN_MS
    for first in range(0, total, packs.PACK_EVENTS):
        events = []
        for number, ref in enumerate(refs.take(min(packs.PACK_EVENTS, total - first)), first):
            at_ms = start_ms + number * _SPAN_MS // total
            event_type = chance.choice(types) if number % 3 == 0 else "repository_git_operation"
            line = msgspec.json.encode(_fields(chance, _FIRST_ID + number, event_type, at_ms))
            events.append(Event(ref, "gitlab", event_type, at_ms, line))
        yield events


def _fields(chance: random.Random, event_id: int, event_type: str, at_ms: int) -> dict[str, object]:
    author, project = chance.randrange(5000), chance.randrange(20_000)
    repeated = {
        "author_name": f"user.{author}",
        "ip_address": f"10.{author % 7}.{author % 251}.{chance.randrange(256)}",
        "entity_path": f"group-{project % 300}/project-{project}",
        "target_id": project,
        "target_type": "Project",
        "target_details": f"project-{project}",
    }
    message = {"protocol": chance.choice(("ssh", "http")), "commit": chance.randbytes(20).hex()}
    return {
        "id": event_id,
        "author_id": author,
        "entity_id": project,
        "entity_type": "Project",
        "details": {**repeated, "author_class": "User", "custom_message": message},
        **repeated,
        "created_at": rfc3339(at_ms),
        "event_type": event_type,
    }


async def _fill(store: Store, total: int, dead: int) -> None:
    """Leaves what routing and delivery would have: the history, receipts, and every nth event dead."""
    every = total // dead
    for events in _events(total):
        history = packs.with_verdicts(packs.pack_events(events), [_VERDICT] * len(events))
        counts = Counter({("gitlab", Stat.ROUTED): len(events)})
        await steps.commit_routed(store, 0, [], steps.Routed(history, {}, counts, {}))
        doomed = {e.ref: e for e in events if (int(e.id() or 0) - _FIRST_ID) % every == 0}
        letters = [packs.DeadLetter(e, now_ms(), "HTTP 400", "a field is too long") for e in doomed.values()]
        move = store.move(0)
        move.add(keys.dead("siem"), [packs.pack_dead_letter(letter) for letter in letters])
        move.note("siem", doomed, ReceiptStatus.DEAD)
        move.note("siem", [e.ref for e in events if e.ref not in doomed], ReceiptStatus.DELIVERED)
        await move.commit()


async def _prepare(path: Path, total: int, dead: int) -> None:
    config, deadline = load_config(path, Needs.NOTHING).config, time.monotonic() + 60
    store = open_store(config)
    try:
        while True:
            try:
                await store.find_shards()
                break
            except StoreError:
                if time.monotonic() > deadline:
                    raise
                await asyncio.sleep(0.1)
        await _fill(store, total, dead)
        began = time.monotonic()
        status = await read_status(store)
        took = (
            f"Reading the status, as GET /api/status does, takes {(time.monotonic() - began) * 1000:.0f} ms."
        )
        held = f"{status.history.events:,} events in the history, {status.destinations['siem'].dead:,} dead"
        click.echo(f"{held}, in {(status.memory.history + status.memory.queued) / 2**20:.0f} MiB.")
        click.echo(f"{took}\n")
    finally:
        await store.close()


def _measure(path: Path, case: Case) -> bool:
    """Print one row. Return whether the case is within its target."""
    words = shlex.split(case.arguments)
    began = time.monotonic()
    with tempfile.TemporaryFile() as errors:
        child = subprocess.Popen([*_RELAY, *words, "-c", str(path)], stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.monotonic() - began, os.waitstatus_to_exitcode(status)
        if child.returncode != case.exit_status:
            errors.seek(0)
            raise click.ClickException(f"{case.name}: {errors.read().decode()}")
    mebibytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    within = case.target_seconds is None or seconds < case.target_seconds
    target = f"{case.target_seconds} s{'' if within else ', MISSED'}" if case.target_seconds else ""
    figures = f"{seconds:6.2f} s | {usage.ru_utime + usage.ru_stime:6.2f} s | {mebibytes:7.0f} MiB"
    click.echo(f"| {case.name:<28} | {figures} | {target:<6} |")
    return within


@click.command(help=__doc__)
@click.option("--events", type=click.IntRange(min=2), default=1_000_000, show_default=True)
@click.option("--dead", type=click.IntRange(min=1), default=100_000, show_default=True)
@click.option("--only", default="", metavar="PATTERN", help="Only the cases whose names match.")
def main(events: int, dead: int, only: str) -> None:
    with tempfile.TemporaryDirectory(prefix="relay-bench-") as folder:
        path = Path(folder, "relay.yaml")
        path.write_text(_CONFIG)
        with subprocess.Popen([*_RELAY, "run", "-c", str(path)], stdout=subprocess.DEVNULL) as relay:
            try:
                asyncio.run(_prepare(path, events, min(dead, events)))
                click.echo(
                    f"| {'Command':<28} |     Time |      CPU | Peak memory | Target |\n|---|--:|--:|--:|---|"
                )
                results = [_measure(path, case) for case in _CASES if re.search(only, case.name)]
            finally:
                relay.terminate()
    sys.exit(not all(results))


if __name__ == "__main__":
    main()

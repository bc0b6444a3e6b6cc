"""What a seal costs a drain, and how fast `relay verify`, `search --from` and `export` are beside `zcat`."""

import argparse
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import msgspec
import redis

from bench import subjects
from bench.company import INSIDER, company_events
from bench.generator import ARRAYS, generate
from bench.report import Report
from relay.destinations.base import Record
from relay.destinations.objects import objects_of
from relay.embedded import server as embedded
from relay.events import Event
from relay.events.times import parse_ms
from relay.seal import digest, layout
from relay.seal import keys as seal_keys
from relay.seal.folder import Folder
from relay.store.core import keys

_KEYS = keys.Keys("relay")
_PATIENCE_SECONDS = 900
_RELAY = (
    "import atexit, pathlib, relay.cli;"
    "atexit.register(lambda: print(pathlib.Path('/proc/self/status').read_text()));"
    "relay.cli.main()"
)
"""The command prints its own peak memory, since `wait4` would report that of the fork before it."""
_EVERY_MS = 300_000
_NAME = INSIDER.name
_PLAIN = "find . -name '*.ndjson.gz' -exec zcat {} + | sha256sum"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def _middle(costs: Sequence[Cost]) -> Cost:
    return Cost(*map(median, zip(*costs, strict=True)))


def _spread(values: Sequence[float]) -> str:
    return f"{median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def _wait(done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not done():
        if time.monotonic() > deadline:
            raise RuntimeError("the relay did not get through its events")
        time.sleep(0.01)


def _drain(vault: Path, key: Path | None, events: int) -> Cost:
    """A backlog that is resumed, with a digest every second: 300 times as often as by default."""
    shutil.rmtree(vault, ignore_errors=True)
    settings: dict[str, Any] = {"type": "archive", "path": str(vault), "batch": {"max_wait": "100ms"}}
    if key:
        settings["seal"] = {"key": str(key), "every": "1s"}
    with (
        subjects.relay(0, destinations={"out": settings}) as relay,
        redis.Redis(unix_socket_path=embedded.socket_path(relay.folder / "relay-data")) as client,
    ):

        def count(field: str) -> int:
            return int(client.hget(_KEYS.of(0, "state"), field) or 0)

        client.sadd(_KEYS.meta("paused"), "out")
        generate(relay.port, ARRAYS, _PATIENCE_SECONDS, most=events // ARRAYS.events_each)
        _wait(lambda: count("events:outbox:out") == events)
        client.srem(_KEYS.meta("paused"), "out")
        # A paused engine looks only twice a second, so the clock starts when it takes its first entry.
        outbox = _KEYS.of(0, keys.outbox("out"))
        _wait(lambda: bool(client.xpending_range(outbox, keys.GROUP, "-", "+", 1) or count("delivered:out")))
        started, cpu = time.monotonic(), relay.cpu_seconds()
        _wait(lambda: count("delivered:out") == events)
        return Cost(time.monotonic() - started, relay.cpu_seconds() - cpu, relay.peak_megabytes()[0])


def _run(command: Sequence[str | Path], folder: Path) -> tuple[Cost, bytes]:
    """The CPU time includes that of the command's children."""
    started = time.monotonic()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command[0]} failed: {output[-2000:]!r}")
    peak = re.search(rb"VmHWM:\s*(\d+)", output)
    megabytes = int(peak[1]) * 1024 / 1e6 if peak else 0
    return Cost(time.monotonic() - started, usage.ru_utime + usage.ru_stime, megabytes), output


def _verify(vault: Path, key: Path, events: int) -> Cost:
    command: list[str | Path] = [sys.executable, "-c", _RELAY, "verify", ".", "--json"]
    cost, output = _run([*command, "--key", seal_keys.public_path(key)], vault)
    if json.loads(output.splitlines()[0])["events"] != events:
        raise RuntimeError(f"the archive does not hold {events:,} events: {output[-2000:]!r}")
    return cost


def _write_archive(vault: Path, key: Path, events: int, events_each: int) -> None:
    """Ten days of a company's traffic in March, with a digest every five minutes."""
    signers, head, ref = [seal_keys.load_private(key)], None, itertools.count()
    folder = Folder(vault)
    for day in range(2, 12):
        start = datetime(2026, 3, day, tzinfo=UTC)
        lines = map(msgspec.json.encode, company_events(start, 24, events // 10, seed=day))
        records = [Record(Event(next(ref), "gitlab", "", 0, line), line) for line in lines]
        waiting: dict[int, list[str]] = {}
        for at in range(0, len(records), events_each):
            batch = records[at : at + events_each]
            written_ms = batch[-1].event.created_ms()
            for one in objects_of(batch, sealed=True):
                (vault / one.name).parent.mkdir(parents=True, exist_ok=True)
                (vault / one.name).write_bytes(one.body)
                listing = digest.Listing(one.name, one.sha256, len(one.body), one.events, written_ms)
                waiting.setdefault(min(written_ms % layout.DAY_MS // _EVERY_MS, 287), []).append(listing.line)
        for slot in range(288):
            time_ms = (parse_ms(start.isoformat()) or 0) + (slot + 1) * _EVERY_MS
            data = digest.write("vault", head, time_ms, waiting.get(slot, []), signers)
            head = digest.read(data).head
            folder.write(layout.digest_name(head.number), data, replace=False)


def _questions(report: Report, folder: Path, events: int, rounds: range) -> None:
    vault, key, out = folder / "march", folder / "march.key", folder / "out"
    seal_keys.generate(key)
    relay: list[str | Path] = [sys.executable, "-c", _RELAY]
    period = ["--from", ".", "--since", "2026-03-01T00:00:00Z", "--until", "2026-03-12T00:00:00Z"]
    export = [*relay, "export", *period, "--key", seal_keys.public_path(key), "-o", out]
    commands: dict[str, Sequence[str | Path]] = {
        "zcat and grep -i": ["sh", "-c", f"find . -name '*.ndjson.gz' -exec zcat {{}} + | grep -i '{_NAME}'"],
        "relay search": [*relay, "search", *period, "--json", _NAME],
        "relay export, one user": [*export, f"author_id={INSIDER.id}"],
        "relay export, every event": export,
    }
    for events_each in (1000, 12):
        shutil.rmtree(vault, ignore_errors=True)
        _write_archive(vault, key, events, events_each)
        costs: dict[str, list[Cost]] = {name: [] for name in commands}
        for _, (name, command) in itertools.product(rounds, commands.items()):
            shutil.rmtree(out, ignore_errors=True)
            costs[name].append(_run(command, vault)[0])
        titles = (f"{events:,} events, {events_each:,} an object", "CPU seconds", "Peak MB")
        for name, own in costs.items():
            report.row(
                titles, name, _spread([one.cpu_seconds for one in own]), f"{_middle(own).megabytes:.0f}"
            )
        plain, *others = [_middle(own).cpu_seconds for own in costs.values()]
        for name, seconds in zip(list(costs)[1:], others, strict=True):
            report.under(f"{name}, {events_each:,} an object, against zcat and grep", seconds / plain, 2)


def _seal(report: Report, folder: Path, events: int, rounds: range) -> None:
    names = ("drain", "drain, sealed", "zcat and sha256sum", "relay verify")
    costs: dict[str, list[Cost]] = {name: [] for name in names}
    vault, key = Path(folder, "vault"), Path(folder, "seal.key")
    seal_keys.generate(key)
    _drain(vault, key, events // 10)
    small = _verify(vault, key, events // 10)
    for number in rounds:
        for with_key in (key, None) if number % 2 else (None, key):  # Neither is always the first.
            costs["drain, sealed" if with_key else "drain"].append(_drain(vault, with_key, events))
            if with_key:
                costs["zcat and sha256sum"].append(_run(["sh", "-c", _PLAIN], vault)[0])
                costs["relay verify"].append(_verify(vault, key, events))
    for name, own in costs.items():
        cells = (_spread([cost.seconds for cost in own]), _spread([cost.cpu_seconds for cost in own]))
        report.row((f"{events:,} events", "Seconds", "CPU seconds"), name, *cells)
    plain, sealed, zcat, verify = map(_middle, costs.values())
    report.under("share of the drain rate that a seal costs", 1 - plain.seconds / sealed.seconds, 0.05)
    report.under("the same, by CPU time", 1 - plain.cpu_seconds / sealed.cpu_seconds, 0.05)
    report.under("time to verify, against zcat and sha256sum", verify.seconds / zcat.seconds, 2)
    report.under("the same, by CPU time", verify.cpu_seconds / zcat.cpu_seconds, 2)
    report.note(f"verifying {events // 10:,}, peak MB", small.megabytes)
    report.note(f"verifying {events:,}, peak MB", verify.megabytes)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.seal", description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000, help="a multiple of 1,000")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=("seal", "questions"))
    options, report = parser.parse_args(), Report()
    events, rounds = options.events, range(options.rounds)
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=Path.cwd()) as folder:
        for name, measure in (("seal", _seal), ("questions", _questions)):
            if options.only in (None, name):
                measure(report, Path(folder), events, rounds)
    print(report)


if __name__ == "__main__":
    main()

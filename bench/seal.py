"""What a seal costs a drain, and how fast `relay verify` is beside `zcat | sha256sum`."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import redis

from bench import subjects
from bench.generator import ARRAYS, generate
from bench.report import Report
from relay.embedded import server as embedded
from relay.seal import keys as seal_keys
from relay.store.core import keys

_KEYS = keys.Keys("relay")
_PATIENCE_SECONDS = 900
_RELAY = (
    "import atexit, pathlib, relay.cli;"
    "atexit.register(lambda: print(pathlib.Path('/proc/self/status').read_text()));"
    "relay.cli.main()"
)
"""The command prints its own peak memory, since `wait4` would report that of the fork before it."""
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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.seal", description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000, help="a multiple of 1,000")
    parser.add_argument("--rounds", type=int, default=5)
    options, report = parser.parse_args(), Report()
    events, rounds = options.events, range(options.rounds)
    names = ("drain", "drain, sealed", "zcat and sha256sum", "relay verify")
    costs: dict[str, list[Cost]] = {name: [] for name in names}
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=Path.cwd()) as folder:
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
    print(report)


if __name__ == "__main__":
    main()

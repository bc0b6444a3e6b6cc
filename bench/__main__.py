"""Measures the relay beside a bare aiohttp handler and, if its binary is given, Fluent Bit."""

import argparse
import os
import platform
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from bench import backlog, detections, enrich, idle, steady, summaries, throughput
from bench.report import Options, Report

PARTS = {
    "new-connections": throughput.new_connections,
    "new-tls-connections": throughput.new_tls_connections,
    "kept-alive": throughput.kept_alive,
    "arrays": throughput.arrays,
    "summarize": summaries.summarize,
    "detections": detections.six_recipes,
    "latency": steady.latency,
    "drain": backlog.drain,
    "formats": backlog.formats,
    "enrich": enrich.warm_cache,
    "size": backlog.size,
    "idle": idle.starter,
    "idle-shards": idle.many_shards,
    "idle-sources": idle.many_sources,
}


def sync_milliseconds() -> float:
    """Every 202 waits for one of these, so it bounds what a fixed number of connections can do."""
    times = []
    with tempfile.TemporaryFile(dir=Path.cwd(), buffering=0) as file:
        for _ in range(200):
            file.write(os.urandom(4096))
            started = time.perf_counter()
            os.fdatasync(file.fileno())
            times.append(time.perf_counter() - started)
    return median(times) * 1000


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="run this part alone; may be repeated")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=4, help="of load in each round")
    parser.add_argument("--fluent-bit", type=Path, default=os.environ.get("FLUENT_BIT"), metavar="BINARY")
    parser.add_argument(
        "--baseline",
        type=Path,
        default=os.environ.get("BASELINE"),
        metavar="COMMAND",
        help="the `relay` command of another installation, which then takes turns with this one",
    )
    arguments = parser.parse_args()
    options = Options(arguments.rounds, arguments.seconds, arguments.fluent_bit, arguments.baseline)
    report = Report()
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    print(f"{machine}, {sync_milliseconds():.2f} ms for a sync; medians of {options.rounds} rounds\n")
    try:
        for name in arguments.only or PARTS:
            print(f"measuring {name}", file=sys.stderr)
            PARTS[name](report, options)
    finally:
        print(report)


if __name__ == "__main__":
    main()

"""The relay below its limit: latency and CPU at a steady rate."""

import contextlib
from statistics import median

from bench import subjects
from bench.generator import NEW_CONNECTIONS, generate
from bench.receiver import Receiver
from bench.report import Options, Report, percentile
from bench.throughput import measure

_RATE = 1000


def latency(report: Report, options: Options) -> None:
    replies, deliveries, costs = [], [], []
    for _ in range(options.rounds):
        with contextlib.closing(Receiver(timed=True)) as receiver, subjects.relay(receiver.port) as relay:
            warm_up = generate(relay.port, NEW_CONNECTIONS, 0.3, rate=100)
            cpu = relay.cpu_seconds()
            sent = generate(relay.port, NEW_CONNECTIONS, options.seconds, rate=_RATE)
            receiver.wait_for(warm_up.events + sent.events)
            costs.append((relay.cpu_seconds() - cpu) / options.seconds * 100)
            arrivals = receiver.arrivals()
        replies.append(percentile(sent.latencies, 0.99) * 1000)
        deliveries.append(percentile([arrivals[n] - at for n, at in sent.answered.items()], 0.99) * 1000)
    report.under("at 1,000 events a second, p99 reply in ms", median(replies), 20)
    report.under("at 1,000 events a second, p99 from reply to delivery in ms", median(deliveries), 250)
    report.under("at 1,000 events a second, CPU with Redis in % of a core", median(costs), 35)
    each = median(costs) / 100 / _RATE * 1e6
    at_full_load = measure(subjects.relay, NEW_CONNECTIONS, options.seconds).cpu_microseconds
    report.note(
        "at 1,000 events a second, CPU for each event against the same at full load", each / at_full_load
    )

"""The set-ups that `make chaos` strikes. Each fault takes its duration, and mends what it broke."""

import contextlib
import itertools
import json
import os
import signal
import socket
import subprocess
import time
from functools import partial

import redis

from relay.embedded.server import find_binary
from relay.seal.keys import generate
from relay.store.core import keys
from tests.faults import clocks, disks, doors
from tests.faults.network import Address, fail_over_behind
from tests.faults.receivers import WAYS
from tests.faults.sink import MISBEHAVIOURS, MISJUDGED, Authority, Sink, SummarySink
from tests.faults.spool_faults import delete_spool_locks
from tests.harness.relay import FAST, Relay, to_http
from tests.harness.servers import RedisServer
from tests.harness.topologies import Sentinels, is_in_sync, is_primary
from tests.harness.waiting import until

_POISON = range(12_345, 10**9, 50_000)
_DESCRIPTORS = 256
_LARGE_BYTES = 3_000_000


class Rig:
    """Two destinations over TLS. Each always fails one event in 50,000: one by 400, one in every way.

    A third is a sealed archive, in a folder that all workers share. A fourth summarizes.
    """

    refused_when_full = 0
    """Requests that were refused while another program had filled the disk."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.relays, self._numbers = folder, stack, [], itertools.count()
        authority = Authority(folder)
        self.sinks = {name: Sink(authority).start() for name in ("one", "two")}
        for sink in self.sinks.values():
            stack.callback(sink.close)
            sink.poison = _POISON
        self.sinks["one"].poison_ways = WAYS
        tls = {"ca": authority.path}
        self.shared = {
            # Little memory, so that a destination's outage reaches its spool.
            "queue": {"lease": "3s", "shards": 2, "max_memory": "4MB"},
            "limits": {"max_in_flight": "32MiB"},
            "destinations": {name: to_http(sink, timeout="3s", tls=tls) for name, sink in self.sinks.items()},
        }
        self.summarized = SummarySink(authority).start()
        stack.callback(self.summarized.close)
        self.shared["destinations"]["summed"] = to_http(
            self.summarized, timeout="3s", tls=tls, summarize={"every": "2s"}
        )
        self.vault, self.key = folder / "vault", folder / "seal.key"
        generate(self.key)
        seal = {"key": self.key, "every": "1s"}
        self.shared["destinations"]["vault"] = {"type": "archive", "path": self.vault, "seal": seal, **FAST}

    @property
    def ports(self):
        return [relay.port for relay in self.relays if relay.role != "worker"]

    def faults(self):
        """By what they strike."""
        door = self.relays[0]
        return {
            "process": {
                "idle connections": partial(self._crowd, door),
                "stalled uploads": partial(self._stall, door),
                "spool locks deleted": lambda _: [delete_spool_locks(relay) for relay in self.relays],
                "a typo, then a reload": self._reload,
                "a large body": partial(self._post_large, door),
            },
            "destination": {
                f"destination {fault}": partial(self._misbehave, sink, fault)
                for fault, sink in zip((*MISBEHAVIOURS, *MISJUDGED), itertools.cycle(self.sinks.values()))
            }
            | {
                f"summaries {fault}": partial(self._misbehave, self.summarized, fault)
                for fault in ("503", "reset", "hang")
            },
        }

    def wait_until_whole(self):
        pass

    def add_relay(self, role):
        relay = Relay(self.folder / f"{role}-{len(self.relays)}", role=role, **self.shared)
        self.stack.callback(relay.close)
        self.relays.append(relay)
        return relay

    def start(self, relay):
        relay.start(prefix=("prlimit", f"--nofile={_DESCRIPTORS}:{_DESCRIPTORS}"))

    def restart(self, relay, how, seconds):
        relay.kill() if how == "kill -9" else relay.stop()
        time.sleep(seconds / 2)
        self.start(relay)

    def _crowd(self, relay, seconds):
        with doors.idle_connections(relay.port, _DESCRIPTORS + 44):
            time.sleep(seconds)

    def _stall(self, relay, seconds):
        with doors.stalled_uploads(relay.port, 11, _LARGE_BYTES):
            time.sleep(seconds)

    def _reload(self, seconds):
        for relay in self.relays:
            relay.path.write_text(relay.path.read_text() + "qeue: [\n")
        time.sleep(seconds)
        batch = {"max_wait": f"{10 + next(self._numbers) % 7}ms"}
        for relay in self.relays:
            relay.configure(
                destinations={n: d | {"batch": batch} for n, d in self.shared["destinations"].items()}
            )

    def _post_large(self, relay, _):
        number = 10**9 + next(self._numbers)
        body = json.dumps(
            {"id": f"e{number}", "note": os.urandom(_LARGE_BYTES // 2).hex()}, separators=(",", ":")
        )
        with contextlib.suppress(OSError):
            self.sender.statuses[status := relay.post(body.encode()).status] += 1
            self.sender.accepted.update([number] if status == 202 else [])

    def _misbehave(self, sink, fault, seconds):
        sink.misbehave(fault)
        time.sleep(seconds)
        sink.misbehave(None)


class Shared(Rig):
    """Two ingresses and two workers on a Redis with a replica. A subclass has `servers` and `primary`."""

    def make_redis(self, **options):
        server = RedisServer(self.folder / f"redis-{next(self._numbers)}", **options)
        self.stack.callback(server.kill)
        return server.start()

    def start_all(self, settings):
        self.shared["redis"] = settings | {"min_replicas": 1}
        for role in ("ingress", "ingress", "worker", "worker"):
            self.start(self.add_relay(role))

    def faults(self):
        faults = super().faults()
        faults["process"] |= {
            f"{how} {relay.role} {n}": partial(self.restart, relay, how)
            for n, relay in enumerate(self.relays)
            for how in ("kill -9", "SIGTERM")[: 1 + n % 2]
        }
        faults["redis"] = {
            "Redis frozen": lambda seconds: self._freeze(seconds, 1),
            "Redis slow": lambda seconds: self._freeze(0.8, round(seconds)),
            "Redis out of memory": self._fill,
            "scripts flushed, groups lost": self._forget,
        }
        return faults

    def _freeze(self, seconds, times):
        primary = self.primary
        for _ in range(times):
            primary.freeze()
            time.sleep(seconds)
            primary.thaw()
            time.sleep(0.02)

    def _fill(self, seconds):
        client = self.primary.client
        client.config_set("maxmemory", "1mb")
        time.sleep(seconds)
        client.config_set("maxmemory", 0)

    def _forget(self, _):
        client = self.primary.client
        client.script_flush()
        for shard, lane in itertools.product(range(2), (keys.INBOX, *map(keys.outbox, self.sinks))):
            with contextlib.suppress(redis.ResponseError):
                client.xgroup_destroy(keys.Keys("relay").of(shard, lane), keys.GROUP)


class UnderSentinel(Shared):
    def __init__(self, folder, stack):
        super().__init__(folder, stack)
        self.sentinels = Sentinels(self.make_redis)
        self.wait_until_whole = self.sentinels.wait_until_whole
        self.start_all(self.sentinels.settings)

    @property
    def primary(self):
        return self.sentinels.primary

    def faults(self):
        faults = super().faults()
        faults["redis"] |= {
            "Redis killed": self._kill,
            "Sentinel failover": lambda _: self.sentinels.fail_over(),
        }
        return faults

    def _kill(self, seconds):
        for server in self.sentinels.servers:
            server.kill()
        time.sleep(seconds)
        for server in self.sentinels.servers:
            server.start()


class BehindOneAddress(Shared):
    def __init__(self, folder, stack):
        super().__init__(folder, stack)
        self._clock, self._behind = clocks.Clock(folder), 0
        options = {"binary": find_binary(), "repl_diskless_sync_delay": 0}
        options["env"] = self._clock.environment if clocks.LIBRARY else None
        first = self.make_redis(**options)
        self.servers = [first, self.make_redis(replicaof=f"127.0.0.1 {first.port}", **options)]
        self.address = Address(first.port)
        stack.callback(self.address.close)
        self.wait_until_whole()
        self.start_all({"url": self.address.url})

    @property
    def primary(self):
        return next(filter(is_primary, self.servers))

    def wait_until_whole(self):
        until(lambda: any(map(is_in_sync, self.servers)), "the replica", 90)

    def faults(self):
        faults = super().faults()
        faults["redis"]["FAILOVER"] = lambda _: fail_over_behind(self.address, self.servers)
        faults["redis"]["a 20 Mbit/s link"] = self._throttle
        if clocks.LIBRARY:
            faults["redis"]["Redis's clock steps back an hour"] = self._step_back
        return faults

    def _throttle(self, seconds):
        self.address.rate = 2_500_000
        time.sleep(seconds)
        self.address.rate = None

    def _step_back(self, _):
        self._behind += 3600
        self._clock.step(-self._behind)


class Embedded(Rig):
    """One `relay run` on a socket that is held for it, as by systemd. With `small_disk`, on 128 MB."""

    def __init__(self, folder, stack, *, small_disk):
        super().__init__(folder, stack)
        self.shared["queue"] |= {"shards": 1, "max_memory": "8MiB"}
        self.relay, self._small_disk = self.add_relay("run"), small_disk
        if small_disk:
            self.relay.data_dir.mkdir()
            subprocess.run(
                ["mount", "-t", "tmpfs", "-o", "size=128m", "small", self.relay.data_dir], check=True
            )
            stack.callback(subprocess.run, ["umount", "--lazy", self.relay.data_dir])
            stack.callback(self.relay.close)
        self._socket = stack.enter_context(socket.create_server(("127.0.0.1", self.relay.port), backlog=4096))
        self.start(self.relay)

    def start(self, relay):
        doors.start_on(relay, self._socket, prefix=("prlimit", f"--nofile={_DESCRIPTORS}:{_DESCRIPTORS}"))

    def faults(self):
        faults = super().faults()
        faults["process"] |= {how: partial(self.restart, self.relay, how) for how in ("kill -9", "SIGTERM")}
        faults["process"]["a power cut tears the log"] = self._cut_the_power
        faults["redis"] = {
            "server killed": lambda _: self._signal(self.relay.embedded_pid, signal.SIGKILL),
            "server frozen": lambda seconds: self._freeze(seconds, 1),
            "server slow": lambda seconds: self._freeze(0.8, round(seconds)),
        }
        if self._small_disk:
            faults["redis"]["disk full"] = self._fill
        return faults

    def _signal(self, pid, number):
        if pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def _freeze(self, seconds, times):
        pid = self.relay.embedded_pid
        for _ in range(times):
            self._signal(pid, signal.SIGSTOP)
            time.sleep(seconds)
            self._signal(pid, signal.SIGCONT)
            time.sleep(0.02)

    def _cut_the_power(self, _):
        with contextlib.suppress(OSError):  # The disk may be full.
            disks.cut_the_power(self.relay)
        self.start(self.relay)

    def _fill(self, seconds):
        other, before = self.relay.data_dir / "other", self.sender.refused
        with contextlib.suppress(OSError), other.open("ab", buffering=0) as file:
            while True:
                file.write(bytes(65536))
        time.sleep(seconds)
        other.unlink(missing_ok=True)
        time.sleep(1)  # For the replies that are on their way.
        self.refused_when_full += self.sender.refused - before

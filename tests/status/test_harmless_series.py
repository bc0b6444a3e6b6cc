"""A seeded series of harmless operations under traffic. RELAY_TEST_SEEDS=1,2,3 runs other series."""

import os
import random
import shutil

import pytest

from tests.harness.commands import run, status
from tests.harness.relay import to_http
from tests.harness.waiting import until
from tests.status.reading import wait_until_well

SEEDS = [int(seed) for seed in os.environ.get("RELAY_TEST_SEEDS", "6").split(",")]
EVERYWHERE = ["restart", "reload", "rename", "rename", "move", "change_routes", "outage", "outage"]
OPERATIONS = {
    "embedded": [*EVERYWHERE, "back_up_and_restore", "move_by_backup"],
    "shared": [*EVERYWHERE, "scale", "scale"],
}


class Site:
    """The relays of one installation. Each public method is something that its operator does."""

    def __init__(self, make_relay, make_sender, sink, seed, redis):
        self._make_relay, self._sink, self._random = make_relay, sink, random.Random(seed)
        self._name, self._unless, self._timeout = "a", {}, "10s"
        # With little memory a backlog spools. It also displaces the history, which several workers need.
        self._fixed = {
            "queue": {"max_memory": "64MiB" if redis else "512KiB", "lease": "1s", "shards": 2},
            **redis,
        }
        self._away = []
        self.relays = [self._new(role).start() for role in (["run", "worker"] if redis else ["run"])]
        self.sender = make_sender(self.relays[0], rate=40, noise=200, seed=seed)

    def restart(self):
        relay = self._random.choice(self.relays)
        assert relay.stop() == 0
        relay.start()

    def reload(self):
        self._timeout = f"{self._random.randint(11, 99)}s"
        self._roll_out()

    def change_routes(self):
        """Any event that is sent matches all of them."""
        self._unless = {"author_name": f"nobody.{self._random.randrange(1000)}"}
        self._roll_out()

    def rename(self):
        old, self._name = self._name, self._random.choice([name for name in "abcd" if name != self._name])
        self._roll_out()
        until(lambda: self._status()["destinations"].get(old, {}).get("state", "removed") == "removed")
        run(self.relays[0], "move-backlog", old, self._name)

    def outage(self):
        """Of the destination, so that the other operations meet a backlog. The next one ends it."""
        self._sink.misbehave(None if self._sink.fault else "503")

    def scale(self):
        """A process that is scaled down keeps its disk, and may come back."""
        if len(self.relays) > 1 and self._random.random() < 0.5:
            self._away.append(self.relays.pop())
            assert self._away[-1].stop() == 0
        else:
            relay = self._away.pop() if self._away else self._new(self._random.choice(["ingress", "worker"]))
            relay.configure(**self._config())
            self.relays.append(relay.start())

    def move(self):
        self._replace(lambda old, new: shutil.move(old.data_dir, new.data_dir))

    def move_by_backup(self):
        def carry(old, new):
            run(old, "backup", old.folder / "saved", "--force")
            run(new, "restore", old.folder / "saved", "--yes")

        self._replace(carry)

    def back_up_and_restore(self):
        (relay,) = self.relays
        run(relay, "backup", relay.folder / "saved", "--force")
        self.sender.wait_for_more(10)
        run(relay, "restore", relay.folder / "saved", "--yes")

    def follow_with_traffic(self):
        self.sender.ports = [relay.port for relay in self.relays if relay.role != "worker"]
        self.sender.wait_for_more(self._random.randint(5, 40))

    def _replace(self, carry):
        place = self._random.randrange(len(self.relays))
        old, new = self.relays[place], self._new(self.relays[place].role)
        assert old.stop() == 0
        carry(old, new)
        self.relays[place] = new.start()

    def _roll_out(self):
        """One process after the other. Sometimes it takes long enough for the workers to note it."""
        for n, relay in enumerate(self._random.sample(self.relays, len(self.relays))):
            if n == 1:
                self.sender.wait_for_more(self._random.choice([1, 160]))
            reloads, before = len(relay.logged("reloaded")), relay.path.read_text()
            relay.configure(**self._config())
            if relay.path.read_text() != before:
                relay.wait_for_log("reloaded", reloads + 1)

    def _config(self):
        return self._fixed | {
            "destinations": {self._name: to_http(self._sink, timeout=self._timeout)},
            "routes": [{"unless": self._unless, "to": [self._name]}],
        }

    def _new(self, role):
        return self._make_relay(start=False, role=role, **self._config())

    def _status(self):
        return status(self.relays[0])


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("server", OPERATIONS)
def test_harmless_operations_deliver_every_event_and_leave_no_problem(
    make_relay, make_redis, make_sender, sink, server, seed
):
    redis = {"redis": {"url": make_redis().url}} if server == "shared" else {}
    site = Site(make_relay, make_sender, sink, seed, redis)
    site.follow_with_traffic()
    for operation in random.Random(seed).sample(OPERATIONS[server], len(OPERATIONS[server])):
        print(operation)
        getattr(site, operation)()
        site.follow_with_traffic()
    site.sender.stop()
    sink.misbehave(None)

    def missing():
        return site.sender.accepted - sink.taken.copy().keys()

    until(lambda: not missing(), lambda: f"{len(missing())} more events: {status(site.relays[0])}", 60)
    wait_until_well(site.relays[0])

"""A seal goes on when its archive has moved, and when the worker whose turn it was has died."""

import shutil
import time

import pytest

from relay.embedded.server import find_binary
from relay.seal import sealer
from relay.store.core.keys import Keys
from relay.store.seals import SharedSeal
from tests.faults import clocks
from tests.harness.commands import status, wait_for
from tests.harness.events import events
from tests.harness.relay import FAST
from tests.harness.releases import release_environment
from tests.harness.tools import require
from tests.harness.waiting import until
from tests.seal.chains import chain_of, check, deliver, eventually, extend, notice
from tests.seal.test_story import sealed
from tests.seal.vaults import new_key, verified
from tests.status.reading import wait_until_well


@pytest.mark.long
@pytest.mark.parametrize("release", [None, "1af586a"])
def test_objects_that_waited_at_a_crash_are_sealed_after_the_relay_s_folder_has_moved(
    make_relay, tmp_path_factory, release
):
    archive = {"type": "archive", "path": "vault", **FAST, "seal": {"key": "seal.key", "every": "1h"}}
    env = release and release_environment(release, tmp_path_factory.mktemp("release"))
    old = make_relay(start=False, env=env, destinations={"vault": archive})
    new_key(old.folder / "seal.key")
    old.start().wait_for_log("archive_sealed")
    old.send(events(5))
    wait_for(old, "vault", delivered=5)
    old.close()
    until(lambda: not old.embedded_pid)

    new = make_relay(start=False, destinations={"renamed": archive})
    for name in ("vault", "seal.key", "seal.key.pub", "relay-data"):
        (old.folder / name).rename(new.folder / name)
    new.start()
    until(lambda: any(line["events"] == 5 for line in new.logged("archive_sealed")))
    assert new.stop() == 0
    report = verified(new.folder / "vault", "--key", new.folder / "seal.key.pub")
    assert (report["verified"], report["events"], report["unsealed"]) == (True, 5, [])


async def sealed_at(path, vault, store, build):
    """A worker's whole life. Returns the digests that it wrote."""
    before = set(path.glob("digests/*"))
    destination = build("archive", path=path, seal={"key": vault.key_path, "every": "100ms"})
    destination.start(store)
    await eventually(lambda: set(path.glob("digests/*")) - before)
    await destination.close()
    return "".join(one.read_text() for one in set(path.glob("digests/*")) - before)


async def test_a_copy_lists_once_what_it_holds_and_takes_nothing_from_the_original(
    vault, store, build, tmp_path
):
    await extend(chain := chain_of(vault, store))
    await deliver(vault, store)
    copy = shutil.copytree(vault.path, tmp_path / "copy")
    await deliver(vault, store)
    listed = await sealed_at(copy, vault, store, build)
    assert [name in listed for name in vault.objects] == [True, False]
    assert vault.objects[0] not in await sealed_at(copy, vault, store, build)
    await extend(chain)
    assert (await check(vault)).events == 6


async def test_an_object_that_was_brought_from_another_chain_is_not_sealed(vault, store, build, tmp_path):
    await extend(chain_of(vault, store))
    await deliver(vault, store)
    other = shutil.copytree(vault.path, tmp_path / "other", ignore=shutil.ignore_patterns("digests"))
    assert vault.objects[0] not in await sealed_at(other, vault, store, build)


async def test_a_server_that_forbids_scan_still_gets_digests(vault, store, redis_server):
    redis_server.client.execute_command("ACL", "SETUSER", "default", "-scan")
    await extend(chain_of(vault, store))
    assert vault.digest(1).exists()


@pytest.mark.long
def test_a_dead_worker_s_turn_ends_although_redis_s_clock_has_stepped_back(
    make_relay, make_redis, vault, tmp_path
):
    require(clocks.LIBRARY, "libfaketime")
    clock = clocks.Clock(tmp_path)
    server = make_redis(binary=find_binary(), env=clock.environment)
    relay = make_relay(redis={"url": server.url}, destinations={"vault": sealed(vault, every="200ms")})
    relay.wait_for_log("archive_sealed")
    names = Keys("relay")
    turn = names.of_seal(server.client.hget(names.meta("seals"), "vault").decode())[2]
    until(lambda: server.client.set(turn, "a dead worker", nx=True, px=10_000))
    clock.step(-3600)
    until(lambda: server.client.time()[0] < time.time() - 3000)
    number = status(relay)["destinations"]["vault"]["seal"]["number"]
    relay.wait_for_log("archive_sealed", number + 1)
    wait_until_well(relay)


async def test_waiting_out_a_dead_worker_s_turn_is_no_problem(vault, store, build, monkeypatch):
    monkeypatch.setattr(sealer, "_LEAST_GRACE_SECONDS", 0.5)
    await SharedSeal(store, str(vault.path)).take_turn("a dead worker", 1.5)
    destination = build("archive", path=vault.path, seal={"key": vault.key_path, "every": "100ms"})
    destination.start(store)
    found = await eventually(lambda: vault.digest(1).exists() or notice("seal_behind", destination.name))
    await destination.close()
    assert found is True

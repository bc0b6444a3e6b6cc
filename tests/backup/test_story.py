"""Backups and restores of real relays."""

import asyncio
import os
import shutil
import socket
import stat
import subprocess

import pytest

from relay.cli.context import open_store
from relay.embedded import server as embedded
from relay.process.load_config import load_config
from relay.store.core import server_checks
from tests.backup.files import killed_at
from tests.faults.disks import SmallDisk, kill_with_its_server
from tests.faults.sender import Sender
from tests.harness.commands import fates, lines, rejects_poison, run, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import ADMIN_TOKEN, COMMAND, FAST, TOKEN, environment, to_http
from tests.harness.waiting import until
from tests.seal.vaults import Vault, events_in
from tests.status.reading import books, problems, wait_for_books, wait_for_problem, wait_until_well

SMALL = {"max_memory": "256KiB", "lease": "1s"}


class LaterSender(Sender):
    def _event(self, number):
        return super()._event(number).replace(f'"e{number}"', f'"elater{number}"')


def lose_the_disk(relay):
    kill_with_its_server(relay)
    shutil.rmtree(relay.data_dir)


def noisy(count):
    return [event(note=os.urandom(1000).hex()) for _ in range(count)]


def wait_for_all(receiver, wanted):
    def missing():
        return set(wanted) - set(ids(receiver.events))

    until(lambda: not missing(), lambda: f"{len(missing())} more events", 60)


def test_a_new_disk_gets_all_that_the_backup_holds_and_keeps_what_came_since(
    make_relay, make_receiver, tmp_path
):
    siem, vault, file = make_receiver(rejects_poison), Vault(tmp_path), tmp_path / "saved"
    archive = {
        "type": "archive",
        "path": vault.path,
        **FAST,
        "seal": {"key": vault.key_path, "every": "300ms"},
    }
    relay = make_relay(destinations={"siem": to_http(siem), "vault": archive})
    relay.send(delivered := event(), poisoned := event(note="poison"))
    wait_for(relay, "siem", delivered=1, dead=1)
    run(relay, "pause", "siem")
    wait_for(relay, "siem", state="paused")
    siem.stop()
    relay.send(waiting := events(5))
    wait_for(relay, "vault", delivered=7)

    said = run(relay, "backup", file).stdout
    assert said.endswith(": 5 waiting events, 1 dead letter and 7 events of history.\n")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert not [secret for secret in (TOKEN, ADMIN_TOKEN) if secret.encode() in file.read_bytes()]
    assert "--force" in run(relay, "backup", file, exits=1).stderr
    assert "not a regular file" in run(relay, "backup", tmp_path, "--force", exits=1).stderr
    assert "own files" in run(relay, "backup", relay.data_dir / "spool/b", exits=1).stderr
    run(relay, "backup", file, "--force")
    assert "nothing to restore" in run(relay, "restore", file).stdout

    lose_the_disk(relay)
    relay.start().send(since := events(3))
    wait_for(relay, "vault", delivered=3)
    asked = run(relay, "restore", file, stdin="n\n", exits=1).stdout
    assert "siem will get 5 events" in asked and "cannot cover" in asked and "siem was paused" in asked
    assert books(relay)["queued"] == 3
    assert "Restored 5 waiting events and 1 dead letter." in run(relay, "restore", file, stdin="y\n").stdout
    assert "nothing left to do" in run(relay, "restore", file).stdout

    wait_for_books(relay, queued=10, delivered=1, dead=1, waiting=8)
    assert fates(relay, delivered["id"]) == {"siem": "delivered", "vault": "delivered"}
    assert len(lines(relay, "search")) == 10
    assert [(one["action"], one["outcome"], one["events"]) for one in lines(relay, "actions")] == [
        ("pause", "done", 0),
        ("backup", "done", 6),
        ("restore", "done", 6),
    ]
    siem.answer = 200
    siem.start()
    run(relay, "resume", "siem")
    run(relay, "dead", "redrive")
    wait_for_books(relay, delivered=10)
    assert ids(siem.events) == ids([delivered, poisoned, *waiting, *since])
    wait_for_problem(relay, "Redis came back older")
    run(relay, "write-off", "redis", "--yes")
    wait_until_well(relay)
    assert relay.stop() == 0
    assert vault.verify()["verified"] and len(events_in(vault.path)) == 10


@pytest.mark.long
def test_under_load_no_event_is_refused_or_lost_even_while_the_spool_drains(
    make_relay, make_receiver, tmp_path
):
    siem, file = make_receiver(start=False), tmp_path / "saved"
    relay = make_relay(
        destinations={"siem": to_http(siem)}, queue=SMALL | {"max_memory": "1MiB", "shards": 2}
    )
    sender = Sender([relay.port], noise=400, batches=0.2, rate=100)
    try:
        until(lambda: status(relay)["destinations"]["siem"]["spooled"] > 1500)
        before = {f"e{number}" for number in set(sender.accepted)}
        siem.start().wait_for(1)
        assert relay.command("backup", file).returncode == 0
        sender.wait_for_more(10)
    finally:
        sender.stop()
    assert set(sender.statuses) == {202}
    lose_the_disk(relay)
    siem.stop()

    relay.configure(queue=SMALL | {"max_memory": "4MiB"})
    relay.start()
    sender = LaterSender([relay.port], seed=2, rate=100)
    try:
        sender.wait_for_more(10)
        assert relay.command("restore", file, "--yes").returncode == 0
        sender.wait_for_more(10)
    finally:
        sender.stop()
    assert set(sender.statuses) == {202}
    siem.start()
    wait_for_all(siem, before | {f"elater{number}" for number in sender.accepted})
    wait_for_books(relay, waiting=0, lost=0)
    run(relay, "write-off", "redis", "--yes")
    wait_until_well(relay)


@pytest.fixture
def saved(make_relay, make_receiver, tmp_path):
    """A stopped relay, its dead destination, its backlog, which is mostly spooled, and its backup."""
    siem, file = make_receiver(start=False), tmp_path / "saved"
    relay = make_relay(destinations={"siem": to_http(siem)}, queue=SMALL)
    relay.send(*(batches := [noisy(30) for _ in range(8)]))
    wait_for_books(relay, waiting=240)
    assert relay.stop() == 0
    said = run(relay, "backup", file).stdout
    assert "240 waiting events (" in said and relay.embedded_pid is None
    return relay, siem, [item for batch in batches for item in batch], file


@pytest.mark.long
def test_a_stopped_relay_is_saved_with_its_spool_and_restored_into_an_empty_folder(saved):
    relay, siem, sent, file = saved
    shutil.rmtree(relay.data_dir)
    assert "Start the relay with" in run(relay, "restore", file, "--yes").stdout
    siem.start()
    relay.start()
    wait_for_books(relay, queued=240, delivered=240)
    assert ids(siem.events) == ids(sent)
    run(relay, "write-off", "redis", "--yes")
    wait_until_well(relay)


@pytest.mark.long
def test_a_kill_leaves_all_of_a_restore_or_none(saved):
    relay, siem, sent, file = saved
    killed_at(relay, "file:Writer.finish", "backup", file.with_name("unfinished"))
    assert not [path for path in file.parent.iterdir() if path.is_file() and path != file]
    lose_the_disk(relay)
    relay.start().send(since := events(2))
    wait_for_books(relay, waiting=2)

    def wait_until_tidy():
        until(lambda: not list(relay.data_dir.glob("spool/restoring-*")), "the relay to tidy up")

    relay.stop()
    killed_at(relay, "staging:_Stage.commit", "restore", file, "--yes")
    relay.start()
    wait_until_tidy()
    wait_for_books(relay, queued=2, waiting=2)
    assert "Redis came back" not in problems(relay)
    killed_at(relay, "restore_cleanup.settle", "restore", file, "--yes", call=2)  # The server's part is in.
    wait_until_tidy()
    assert "nothing left to do" in run(relay, "restore", file, "--yes").stdout
    siem.start()
    wait_for_books(relay, queued=242, delivered=242)
    assert ids(siem.events) == ids(sent + since)


@pytest.mark.long
def test_a_relay_that_outlives_its_server_s_data_reports_only_the_time_after_the_backup(saved):
    relay, siem, sent, file = saved
    shutil.rmtree(relay.data_dir / "redis")
    relay.start()
    wait_for_problem(relay, "Redis came back empty")
    said = run(relay, "restore", file, "--yes").stdout
    (gap,) = status(relay)["redis_gaps"]
    assert not gap["empty"] and f"cannot cover {gap['since']}" in said
    siem.start()
    wait_for_all(siem, ids(sent))
    run(relay, "write-off", "redis", "--yes")
    wait_until_well(relay)


@pytest.mark.long
def test_purged_dead_letters_come_back_as_copies(make_relay, make_receiver, tmp_path):
    siem, file = make_receiver(rejects_poison), tmp_path / "saved"
    relay = make_relay(destinations={"siem": to_http(siem)})
    relay.send(event(), purged := event(note="poison"), event(note="poison"))
    wait_for(relay, "siem", delivered=1, dead=2)
    run(relay, "backup", file)
    run(relay, "dead", "purge", "--yes", "--match", f"id={purged['id']}")
    assert "Restored 0 waiting events and 1 dead letter." in run(relay, "restore", file, "--yes").stdout
    wait_for_books(relay, routed=3, copies=1, delivered=1, purged=1, dead=2)
    assert fates(relay, purged["id"]) == {"siem": "dead"}
    assert len(lines(relay, "search")) == 3 and not status(relay)["redis_gaps"]


@pytest.mark.long
def test_a_small_disk_keeps_its_room_for_events(make_relay, make_receiver, tmp_path):
    siem = make_receiver(start=False)
    relay = make_relay(start=False, destinations={"siem": to_http(siem)}, queue={"max_memory": "2MiB"})
    disk = SmallDisk(relay.data_dir, "20m")

    def command(*words):
        return subprocess.run(
            [*disk.prefix, *COMMAND, *words, "-c", relay.path],
            env=environment(),
            capture_output=True,
            text=True,
        )

    try:
        relay.start(prefix=disk.prefix).send(*(noisy(100) for _ in range(45)))
        assert "to another disk" in command("backup", relay.data_dir / "saved").stderr
        assert not [path for path in disk.path.iterdir() if path.is_file()]
        assert command("backup", tmp_path / "saved").returncode == 0
        relay.send(event())
    finally:
        relay.stop()
        disk.close()


async def test_the_reader_of_a_snapshot_is_not_taken_for_a_replica(make_relay, receiver):
    relay = make_relay(destinations={"siem": to_http(receiver)})
    store = open_store(load_config(relay.path).config)
    try:
        with socket.socket(socket.AF_UNIX) as reader:
            reader.connect(embedded.socket_path(relay.data_dir))
            reader.sendall(b"SYNC\r\n")
            async with asyncio.timeout(10):
                while not (await store.link.ask("", "INFO", "replication"))["connected_slaves"]:
                    await asyncio.sleep(0.01)
            assert await server_checks.hazards(store) == []
    finally:
        await store.close()

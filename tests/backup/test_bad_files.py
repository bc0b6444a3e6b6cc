"""What is refused is refused with its cause, and changes nothing."""

import os

import pytest

from tests.backup.files import backup_of, packed, value
from tests.harness.commands import run
from tests.harness.events import events

PACK = packed(events(3))
GOOD = backup_of(["spooled", *PACK, "outbox:siem"])
STRANGE = "holds something that no backup holds"
BAD = {
    "empty": (b"", "is empty"),
    "foreign": (b"REDIS0011" + bytes(100), "is not a file that `relay backup` wrote"),
    "only the first line": (GOOD[:15], "is cut short"),
    "half": (GOOD[: len(GOOD) // 2], "is cut short"),
    "a byte short": (GOOD[:-1], "is cut short"),
    "a byte more": (GOOD + b"\n", "its end is damaged"),
    "changed": (GOOD[:150] + bytes([GOOD[150] ^ 1]) + GOOD[151:], "does not match its checksum"),
    "newer": (backup_of(version=2), "has format version 2"),
    "other prefix": (backup_of(prefix="staging"), "redis.prefix 'staging'"),
    "path in a name": (backup_of(["spooled", *PACK, "outbox:x/../../../y"]), STRANGE),
    "path as a name": (backup_of(["spooled", *PACK, "/y"]), STRANGE),
    "path in the id": (backup_of(id="../../y"), STRANGE),
    "unknown record": (backup_of(["command", "FLUSHALL"]), STRANGE),
    "no counter": (backup_of(value(0, "state", "hash", queued="many")), STRANGE),
}


@pytest.fixture
def relay(make_relay):
    return make_relay(start=False, destinations={"siem": {"type": "stdout"}})


@pytest.mark.parametrize("case", BAD)
def test_a_bad_file_is_refused_before_anything_is_touched(relay, case):
    data, cause = BAD[case]
    (path := relay.folder / "bad").write_bytes(data)
    assert cause in run(relay, "restore", path, "--yes", exits=1).stderr
    assert not relay.data_dir.exists()


def test_what_is_no_file_is_refused(relay):
    assert "No such file" in run(relay, "restore", relay.folder / "missing", exits=1).stderr
    assert "not a regular file" in run(relay, "restore", relay.folder, exits=1).stderr


def test_a_data_dir_that_was_never_used_gives_no_backup(relay):
    assert "nothing to back up" in run(relay, "backup", relay.folder / "b", exits=1).stderr
    assert not (relay.folder / "b").exists()


def test_root_leaves_nothing_in_another_user_s_empty_data_dir(relay, monkeypatch):
    relay.data_dir.mkdir()
    if os.geteuid() == 0:
        os.chown(relay.data_dir, 12345, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    (path := relay.folder / "b").write_bytes(GOOD)
    assert "as the user that runs the relay" in run(relay, "restore", path, "--yes", exits=1).stderr
    assert not list(relay.data_dir.iterdir())


def test_a_volume_of_another_user_is_used_if_our_group_may_write_it(relay, monkeypatch):
    (relay.data_dir / "redis").mkdir(parents=True)
    (path := relay.folder / "b").write_bytes(GOOD)
    monkeypatch.setattr(os, "geteuid", lambda: 23456)
    (relay.data_dir / "redis").chmod(0o700)
    assert "as the user that runs the relay" in run(relay, "restore", path, "--yes", exits=1).stderr
    (relay.data_dir / "redis").chmod(0o770)
    run(relay, "restore", path, "--yes")
    run(relay, "backup", relay.folder / "c")


@pytest.mark.parametrize("command", ["backup", "restore"])
def test_a_shared_redis_is_left_to_its_own_backups(relay, command):
    relay.configure(redis={"url": f"unix://{relay.folder}/none.sock"})
    assert "docs/backup.md" in run(relay, command, relay.folder / "b", exits=2).stderr


def test_a_backlog_that_exceeds_the_memory_is_refused(relay):
    relay.configure(queue={"max_memory": "256KiB"})
    entries = [["entry", *PACK[:3], bytes(100_000), b"", 0, "outbox:siem", f"1-{n}"] for n in range(3)]
    (path := relay.folder / "b").write_bytes(backup_of(*entries))
    assert "raise queue.max_memory" in run(relay, "restore", path, "--yes", exits=1).stderr


def test_a_backlog_that_would_fill_the_spool_is_refused(relay):
    relay.configure(spool={"max_size": "1MiB"})
    (path := relay.folder / "b").write_bytes(backup_of(["spooled", *PACK[:3], bytes(600_000), "outbox:siem"]))
    assert "raise spool.max_size" in run(relay, "restore", path, "--yes", exits=1).stderr


def test_a_damaged_log_is_left_as_it_is(relay):
    (log := relay.data_dir / "redis/appendonlydir").mkdir(parents=True)
    (log / "appendonly.aof.manifest").write_text("garbage")
    (path := relay.folder / "b").write_bytes(GOOD)
    assert "skip-damage" in run(relay, "restore", path, "--yes", exits=1).stderr
    assert [file.read_text() for file in log.iterdir()] == ["garbage"]

"""A backup or a restore that meets a fault costs no events, and says what really happened."""

import os
import signal

import pytest

from tests.backup.files import backup_of, packed, signalling_at
from tests.backup.test_story import noisy
from tests.faults.disks import SmallDisk
from tests.harness.commands import lines
from tests.harness.events import events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until


@pytest.mark.long
def test_a_frozen_backup_is_cut_off_when_the_log_needs_a_rewrite(make_relay, receiver, tmp_path):
    relay = make_relay(start=False, destinations={"siem": to_http(receiver)}, queue={"max_memory": "2MiB"})
    disk = SmallDisk(relay.data_dir, "20m")

    def deliver(batches):
        for _ in range(batches):
            before = len(receiver.accepted)
            relay.send(noisy(100))
            until(lambda: len(receiver.accepted) > before, "a delivery", 20)  # noqa: B023

    try:
        relay.start(prefix=disk.prefix)
        deliver(10)  # More history than the socket holds, so the server cannot finish its snapshot.
        words = ("snapshot:Snapshot.read", signal.SIGSTOP, "backup", tmp_path / "saved")
        with signalling_at(relay, *words, prefix=disk.prefix) as backup:
            os.waitpid(backup.pid, os.WUNTRACED)
            deliver(40)
            backup.send_signal(signal.SIGCONT)
            assert "broke off its snapshot" in backup.communicate(timeout=60)[0]
        assert relay.logged("backup_cut_off") and not (tmp_path / "saved").exists()
    finally:
        relay.stop()
        disk.close()


@pytest.mark.long
def test_a_restore_counts_as_done_though_the_server_dies_right_after_it(make_relay, receiver, tmp_path):
    relay, sent = make_relay(destinations={"siem": to_http(receiver)}), events(3)
    (file := tmp_path / "saved").write_bytes(backup_of(["spooled", *packed(sent), "outbox:siem"]))
    words = ("restore_cleanup.settle", signal.SIGKILL, "restore", file, "--yes")
    with signalling_at(relay, *words, call=2, pid=relay.embedded_pid) as restore:
        assert "Restored 3 waiting events" in restore.communicate(timeout=90)[0]
    assert [(one["outcome"], one["events"]) for one in lines(relay, "actions")] == [("done", 3)]
    assert ids(receiver.wait_for(3)) == ids(sent) and relay.logged("embedded_server_died")

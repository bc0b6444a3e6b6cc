import os

import pytest

from relay.embedded import aof
from relay.embedded import server as embedded
from relay.spool import disk_budget
from tests.faults.disks import SmallDisk
from tests.harness.events import event
from tests.harness.relay import to_http
from tests.harness.waiting import until


@pytest.fixture
def on_48_mb(make_relay, make_receiver):
    """A relay that has yet to start, its destination, which is down, and its disk."""
    disks = []

    def make(size="48m", **queue):
        receiver = make_receiver(start=False)
        relay = make_relay(
            start=False, queue={"lease": "2s", **queue}, destinations={"out": to_http(receiver)}
        )
        disks.append(SmallDisk(relay.data_dir, size))
        return relay, receiver, disks[-1]

    yield make
    for disk in disks:
        disk.close()


def send(relay, requests, *, until_refused=False):
    """Arrays of ten events of 8 KB that do not compress. Returns the ids that were accepted."""
    accepted, refusals = set(), 0
    for _ in range(requests):
        batch = [event(noise=os.urandom(8000).hex()) for _ in range(10)]
        if relay.post(batch).status == 202:
            accepted.update(item["id"] for item in batch)
        elif (refusals := refusals + 1) == 20:
            break
    assert refusals == (20 if until_refused else 0)
    return accepted


def arrive(receiver, wanted):
    missing = set(wanted)

    def nothing_is_missing():
        while receiver.accepted:
            missing.difference_update(item["id"] for item in receiver.accepted.pop().events)
        receiver.requests.clear()
        return not missing

    until(nothing_is_missing, lambda: f"{len(missing)} of {len(wanted)} events", 90)


@pytest.mark.parametrize("queue", [{"max_memory": "8MiB"}, {}], ids=["8MiB", "more than fits"])
@pytest.mark.long
def test_a_disk_that_a_backlog_fills_drains_without_the_server_dying(on_48_mb, queue):
    relay, receiver, disk = on_48_mb(**queue)
    relay.start(prefix=disk.prefix)
    accepted = send(relay, 2000, until_refused=True)
    assert len(accepted) > 2000
    assert (
        disk_budget.used_under(disk.path / "spool") > 14 * 1024 * 1024
    )  # A third of the disk is the spool's.
    until(lambda: "filled over half" in relay.admin("GET", "/api/status").body.decode(), "the warning")
    assert bool(relay.logged("disk_too_small")) == (not queue)
    receiver.start()
    arrive(receiver, accepted)
    arrive(receiver, send(relay, 20))
    assert relay.logged("embedded_log_rewritten")
    assert not relay.logged("embedded_server_died")


@pytest.mark.parametrize("pause", [0, 0.005], ids=["at once", "as a copy does"])
@pytest.mark.long
def test_the_backlog_leaves_a_disk_that_something_else_has_filled(on_48_mb, pause):
    relay, receiver, disk = on_48_mb(max_memory="8MiB")
    relay.start(prefix=disk.prefix)
    accepted = send(relay, 60)
    until(lambda: (disk.path / "redis" / "reserve").stat().st_size > 5_000_000, "the reserve")
    disk.fill(pause)
    receiver.start()
    arrive(receiver, accepted)
    arrive(receiver, send(relay, 5))


def test_a_disk_that_is_ample_for_now_is_a_note_and_no_warning(on_48_mb):
    relay, _, disk = on_48_mb("3g")
    relay.start(prefix=disk.prefix)
    notes = until(lambda: relay.admin("GET", "/api/status").json()["notes"], "the note")
    assert "may keep only 818 MiB" in notes[0]["text"]
    assert relay.admin("GET", "/api/status").json()["state"] == "ok"


@pytest.mark.slow
def test_a_request_too_large_for_the_disk_waits_alone_until_the_disk_has_room(on_48_mb):
    relay, receiver, disk = on_48_mb("200m", max_memory="8MiB")
    with (disk.path / "other").open("wb") as other:
        os.posix_fallocate(other.fileno(), 0, 152 * 1024 * 1024)
    receiver.start()
    relay.start(prefix=disk.prefix)
    relay.send(large := event(noise=os.urandom(12 * 1024 * 1024).hex()))
    until(lambda: "too large for" in relay.admin("GET", "/api/status").body.decode(), "the notice")
    arrive(receiver, send(relay, 5))
    (disk.path / "other").unlink()
    arrive(receiver, {large["id"]})
    assert not relay.logged("embedded_server_died")


def leave_backlog(relay, disk, requests):
    """Leave a backlog as a relay that kept no reserve would have."""
    relay.start(prefix=disk.prefix)
    accepted = requests()
    assert relay.stop() == 0
    for name in ("reserve", "trouble"):
        (disk.path / "redis" / name).unlink(missing_ok=True)
    return accepted


@pytest.mark.long
def test_a_disk_without_a_free_byte_or_a_reserve_recovers_by_itself(on_48_mb):
    relay, receiver, disk = on_48_mb(max_memory="8MiB", history="1s")
    accepted = leave_backlog(relay, disk, lambda: send(relay, 60))
    disk.fill()
    receiver.start()
    relay.start(prefix=disk.prefix)
    arrive(receiver, accepted)


def test_the_files_of_an_interrupted_rewrite_are_removed(on_48_mb):
    relay, receiver, disk = on_48_mb(max_memory="8MiB")
    accepted = leave_backlog(relay, disk, lambda: send(relay, 5))
    folder = embedded.folder_of(disk.path)
    leftovers = [folder / aof.FOLDER / "appendonly.aof.7.base.rdb", folder / "temp-rewriteaof-bg-77.aof"]
    leftovers[0].write_bytes(b"VALKEY080")
    disk.fill()
    (disk.path / "other").rename(leftovers[1])
    receiver.start()
    relay.start(prefix=disk.prefix)
    arrive(receiver, accepted)
    assert not any(path.exists() for path in leftovers)


@pytest.mark.long
def test_where_no_room_can_be_won_it_says_how_much_to_free_and_that_is_enough(on_48_mb):
    relay, receiver, disk = on_48_mb(max_memory="8MiB")
    small = [event() for _ in range(50)]
    leave_backlog(relay, disk, lambda: relay.send(*small))
    disk.fill()
    receiver.start()
    relay.start(prefix=disk.prefix)
    relay.wait_for_log("embedded_server_down")
    notice = embedded.why_down(disk.path)
    assert "is full" in notice.text
    assert relay.admin("GET", "/healthz").status == 200
    other = disk.path / "other"
    os.truncate(other, other.stat().st_size - int(notice.advice.split()[1]) * 1024 * 1024)
    arrive(receiver, {item["id"] for item in small})
    until(lambda: embedded.why_down(disk.path) is None, "the notice to go")
    assert not relay.logged("embedded_server_died")

import json
import re
import shutil

import pytest
import redis

from relay.embedded import aof
from relay.embedded import server as embedded
from tests.faults.disks import (
    HALF_A_COMMAND,
    cut_the_power,
    follow,
    kill_with_its_server,
    log_file,
    overwrite,
)
from tests.harness.events import event, events, ids
from tests.harness.relay import Relay, to_http
from tests.harness.waiting import until

EARLY, LATE = events(5), events(10)


def entries(client, lane):
    return sum(int(fields[b"n"]) for key in client.keys(f"*:{lane}") for _, fields in client.xrange(key))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A log whose snapshot holds the backlog EARLY, and whose commands hold LATE."""
    nowhere = {"type": "http", "url": "http://127.0.0.1:1"}
    relay = Relay(tmp_path_factory.mktemp("stored"), destinations={"out": nowhere})
    try:
        relay.start().send(*EARLY)
        with redis.Redis(unix_socket_path=embedded.socket_path(relay.data_dir), protocol=2) as client:
            until(lambda: (relay.data_dir / "redis" / "redis.sock").exists())
            until(lambda: entries(client, "outbox:out") == len(EARLY))
            client.set("note", "a value to damage")
            client.bgrewriteaof()
            until(lambda: not client.info("persistence")["aof_rewrite_in_progress"])
            for count, item in enumerate(LATE, len(EARLY) + 1):
                relay.send(item)
                until(lambda count=count: entries(client, "outbox:out") == count)
        kill_with_its_server(relay)
    finally:
        relay.close()
    return relay.data_dir / "redis" / aof.FOLDER


@pytest.fixture
def relay(make_relay, receiver, stored):
    relay = make_relay(start=False, queue={"lease": "1s"}, destinations={"out": to_http(receiver)})
    shutil.copytree(stored, relay.data_dir / "redis" / aof.FOLDER)
    return relay


def arrive(receiver, wanted):
    until(lambda: set(ids(wanted)) <= set(ids(receiver.events)), lambda: str(ids(receiver.events)))


def status(relay):
    return json.dumps(relay.admin("GET", "/api/status").json())


@pytest.mark.parametrize(
    "tail",
    [bytes(4096), HALF_A_COMMAND + bytes(4096), b"*1\r\n$5\r\nMULTI\r\n"],
    ids=["zeros", "half a command and zeros", "an open transaction"],
)
def test_a_torn_end_is_kept_cut_and_reported(relay, receiver, tail):
    cut_the_power(relay, tail)
    before = log_file(relay.data_dir).read_bytes()
    relay.start().send(new := event())
    arrive(receiver, [*EARLY, *LATE, new])
    assert relay.wait_for_log("embedded_log_cut")["at"] == len(before) - len(tail)
    assert [path.read_bytes() for path in relay.data_dir.glob("redis/damaged/*/*")] == [before]


def in_the_middle(pattern, replacement, lane=rb"inbox"):
    """Damage the step that put the fifth of the later events in `lane`. Another step holds that event too."""

    def damage(log):
        data = log.read_bytes()
        step = list(re.finditer(rb"\*\d+\r\n\$4\r\nXADD\r\n\$\d+\r\n\S+:%s\r\n" % lane, data, re.I))[
            4
        ].start()
        found = re.compile(pattern, re.I).search(data, step)
        log.write_bytes(data[: found.start()] + replacement + data[found.end() :])

    return damage


def snapshot(log):
    return aof.listed(log.parent)[0]


DAMAGES = {
    "zeros": (in_the_middle(rb"(?s).{60}", bytes(60)), EARLY + LATE),
    "a length that reaches past the end": (in_the_middle(rb"\$\d\d\r", b"$99999999\r"), EARLY + LATE),
    "a command's name": (in_the_middle(rb"XADD", b"XADQ", rb"outbox:out"), EARLY + LATE),
    "a value in the snapshot": (
        lambda log: overwrite(snapshot(log), snapshot(log).read_bytes().index(b"to damage"), b"?"),
        EARLY + LATE,
    ),
    "the snapshot's head": (lambda log: overwrite(snapshot(log), 0, bytes(9)), LATE),
    "the manifest": (lambda log: (log.parent / aof.MANIFEST).unlink(), EARLY + LATE),
}


@pytest.mark.parametrize("name", DAMAGES)
def test_other_damage_waits_for_an_operator_and_the_advice_works(relay, receiver, name):
    damage, survivors = DAMAGES[name]
    log = log_file(relay.data_dir)
    damage(log)
    before = {path: path.read_bytes() for path in log.parent.iterdir()}
    relay.start()
    notice = until(lambda: embedded.why_down(relay.data_dir))
    assert "its log is damaged" in notice.text
    relay.send(new := event())
    assert [relay.request("GET", path).status for path in ("/healthz", "/readyz")] == [200, 200]
    health = relay.admin("GET", "/healthz")
    assert (health.status, b"its log is damaged" in health.body) == (200, True)
    assert "skip-damage" in status(relay)
    assert {path: path.read_bytes() for path in log.parent.iterdir()} == before
    assert not receiver.events
    follow(notice.advice)
    arrive(receiver, [*survivors, new])
    until(lambda: embedded.why_down(relay.data_dir) is None, "the notice to go")
    until(lambda: "events may be lost" in status(relay), lambda: status(relay))


@pytest.mark.long
def test_a_backup_in_place_of_a_damaged_log_is_taken_up(relay, receiver, stored):
    log = log_file(relay.data_dir)
    overwrite(snapshot(log), 0, bytes(9))
    relay.start().send(new := event())
    notice = until(lambda: embedded.why_down(relay.data_dir))
    shown = relay.command("status")
    assert shown.returncode != 0
    assert notice.advice in " ".join((shown.stdout + shown.stderr).split())
    shutil.rmtree(log.parent)
    relay.send(meanwhile := event())
    shutil.copytree(stored, log.parent)
    arrive(receiver, [*EARLY, *LATE, new, meanwhile])


@pytest.mark.parametrize("deleted", [".", "redis/appendonlydir"])
@pytest.mark.long
def test_a_log_that_is_deleted_while_in_use_is_written_anew(relay, receiver, deleted):
    receiver.stop()
    relay.start()
    until(lambda: (relay.data_dir / "redis" / "reserve").exists())
    (relay.data_dir / deleted).resolve().rename(relay.folder / "gone")
    shutil.rmtree(relay.folder / "gone")
    relay.send(new := event())
    relay.wait_for_log("embedded_log_deleted")
    until(lambda: "written anew" in relay.command("status").stdout)
    kill_with_its_server(relay)
    receiver.start()
    relay.start()
    arrive(receiver, [*EARLY, *LATE, new])


def test_a_log_that_is_deleted_just_before_a_stop_is_written_anew(relay, receiver):
    receiver.stop()
    relay.start()
    relay.data_dir.rename(relay.folder / "gone")
    assert relay.stop() == 0
    receiver.start()
    relay.start()
    arrive(receiver, [*EARLY, *LATE])


def test_wherever_a_write_is_torn_the_cut_is_at_the_last_whole_transaction(stored):
    data = aof.listed(stored)[-1].read_bytes()
    start = data.index(b"*1\r\n$5\r\nMULTI")
    end = data.index(b"EXEC\r\n", start) + 6
    assert not list(aof.gaps(data))
    for at in range(start + 1, end):
        for zeros in (0, 1000):
            assert list(aof.gaps(data[:at] + bytes(zeros))) == [(start, at + zeros, True)]


def test_wherever_the_middle_is_damaged_it_is_not_taken_for_the_end(stored):
    data = aof.listed(stored)[-1].read_bytes()[:8000]
    data = data[: data.rindex(b"EXEC\r\n") + 6]
    found = 0
    for at in range(0, len(data) // 2, 7):
        damaged = bytearray(data[:at] + bytes(30) + data[at + 30 :])
        for start, end, torn in list(aof.gaps(bytes(damaged))):
            assert not torn
            damaged[start:end] = aof.comments(end - start)
            found += 1
        assert (len(damaged), list(aof.gaps(bytes(damaged)))) == (len(data), [])
    assert found > 100

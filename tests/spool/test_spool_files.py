import json
import os
import shutil
import signal
import subprocess

import pytest

from relay.store.core import keys
from tests.faults.ledger import spool_files, state_of
from tests.faults.spool_faults import delete_spool, make_unreadable, with_clock_off
from tests.harness.events import event, events, ids
from tests.harness.relay import environment, to_http
from tests.harness.waiting import until


def problems(relay):
    return json.dumps(relay.admin("GET", "/api/status").json().get("problems"))


def noisy(size=2000):
    return event(note=os.urandom(size).hex())


@pytest.fixture
def server(make_redis):
    return make_redis(start=False)


@pytest.fixture
def start(make_relay, server, receiver):
    return lambda **more: make_relay(
        redis={"url": server.url}, destinations={"out": to_http(receiver)}, **more
    )


def test_whatever_is_deleted_while_it_is_open_nothing_is_lost(start, server, receiver):
    relay, sent = start(), []
    folder = relay.data_dir / "spool/0"
    for delete in (
        lambda: spool_files(relay)[0].unlink(),
        lambda: shutil.rmtree(folder / "inbox"),
        lambda: (folder / "lock").unlink(),
        lambda: shutil.rmtree(folder),
        lambda: folder.parent.rename(relay.folder / "moved away"),
        lambda: shutil.rmtree(relay.data_dir),
    ):
        sent += events(2)
        relay.send(sent[-2])
        # The relay makes again what is missing, and `rmtree` fails if that happens under its hands.
        relay.process.send_signal(signal.SIGSTOP)
        os.waitpid(relay.process.pid, os.WUNTRACED)
        delete()
        relay.process.send_signal(signal.SIGCONT)
        relay.send(sent[-1])
    relay.wait_for_log("spool_restored")
    relay.kill()
    server.start()
    relay.start()
    assert ids(receiver.wait_for(len(sent))) == ids(sent)


def test_what_a_deletion_takes_is_counted_and_what_is_put_back_is_delivered(start, server, receiver):
    relay, sent = start(spool={"max_size": "1MB"}), []
    # The loss of the lock ends a segment, and only so many of them stay open.
    for _ in range(30):
        relay.send(item := event())
        sent.append(item)
        (relay.data_dir / "spool/0/lock").unlink()
    copy = shutil.copytree(relay.data_dir / "spool/0/inbox", relay.folder / "backup")
    delete_spool(relay)
    relay.wait_for_log("spool_lost")
    server.start()
    relay.send(event("later"))

    def logged_as_lost():
        """A check in the middle of the deletion logs a part, and the next one logs the rest."""
        return sum(line["requests"] for line in relay.logged("spool_lost"))

    until(lambda: logged_as_lost() + len(receiver.events) >= 31, "each request to be delivered or lost")
    lost = logged_as_lost()
    assert 0 < lost < 30
    assert len(receiver.wait_for(31 - lost)) == 31 - lost
    until(lambda: f"lost {lost} requests" in problems(relay), lambda: problems(relay))
    until(lambda: state_of(relay).get("spool_lost", keys.INBOX) == lost)
    for path in copy.iterdir():
        path.rename(relay.data_dir / "spool/0/inbox" / path.name)
    assert ids(receiver.wait_for(31)) == ids([*sent, event("later")])
    until(lambda: "lost" not in problems(relay) and not state_of(relay).get("spool_lost", keys.INBOX))


@pytest.mark.long
def test_an_unreadable_segment_blocks_no_other_and_is_tried_again(start, server, receiver):
    relay = start()
    for name in ("first", "second"):
        relay.send(event(name))
        (relay.data_dir / "spool/0/lock").unlink()
    relay.kill()
    mend = make_unreadable(min(spool_files(relay)))
    server.start()
    drained = relay.command("drain")
    assert (drained.returncode, "cannot be read" in drained.stderr) == (1, True)
    assert len(spool_files(relay)) == 1
    relay.start()
    assert ids(receiver.wait_for(1)) == ["second"]
    until(lambda: "The spool cannot use" in problems(relay), lambda: problems(relay))
    mend()
    assert ids(receiver.wait_for(2)) == ["first", "second"]
    until(lambda: "The spool cannot use" not in problems(relay))


@pytest.mark.long
def test_a_purge_from_a_clock_that_is_ahead_discards_all_before_it_and_nothing_after(
    make_relay, make_receiver, redis_server
):
    gone, other = make_receiver(503), make_receiver()
    both = {"gone": to_http(gone), "other": to_http(other)}
    relay = make_relay(redis={"url": redis_server.url}, queue={"max_memory": "400KB"}, destinations=both)

    def overflow():
        sent = [noisy(30_000) for _ in range(8)]
        for item in sent:
            relay.send(item)
            until(lambda item=item: item in other.events)
        until(lambda: list(relay.data_dir.glob("spool/0/outbox.gone/*")))
        return sent

    overflow()
    relay.configure(destinations={"other": to_http(other)})
    relay.wait_for_log("reloaded")
    purge = [*with_clock_off(600), "dead", "purge", "--backlog", "--yes", "-d", "gone", "-c", relay.path]
    until(lambda: subprocess.run(purge, env=environment(), timeout=60).returncode == 0)
    until(lambda: state_of(relay).get("purged", "gone") == 8 and not spool_files(relay))
    # A process of the last release compares this with its own clock.
    assert state_of(relay).get("purged_ms", "gone") < (redis_server.client.time()[0] + 1) * 1000
    # And this is what a purge of the last release left behind.
    redis_server.client.hincrby(keys.Keys("relay").of(0, "state"), "purged_ms:gone", 600_000)
    relay.configure(destinations=both)
    relay.wait_for_log("reloaded", 2)
    later = overflow()
    gone.answer = 200
    assert ids(gone.wait_for(8)) == ids(later)
    assert state_of(relay).get("purged", "gone") == 8

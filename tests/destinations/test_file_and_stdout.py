import asyncio
import contextlib
import errno
import json
import os
import subprocess
import threading
from unittest import mock

import pytest

from relay.destinations.threads import in_turn
from tests.destinations.calls import aged, outcomes, probe, send
from tests.harness.events import ids, read_ndjson
from tests.harness.tools import program
from tests.harness.waiting import until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "logs" / "audit.ndjson"


async def test_the_lines_are_synced_before_they_count_as_delivered(build, path, monkeypatch):
    synced, items = [], [aged(), aged()]
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, read_ndjson(path)))
    )
    assert await outcomes(build("file", path=path), *items) == ["delivered"] * 2
    assert synced == [(each.stat().st_ino, items) for each in (path, path.parent, path.parent.parent)]
    assert path.stat().st_mode & 0o777 == 0o600


async def test_a_failed_sync_is_retried_and_leaves_no_line_behind(build, path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    destination, kept = build("file", path=path), aged()
    await send(destination, kept)
    monkeypatch.setattr(os, "fsync", full)
    assert (await outcomes(destination, aged()), read_ndjson(path)) == (["retry"], [kept])


async def test_a_torn_last_line_does_not_swallow_the_next_event(build, path):
    path.parent.mkdir()
    path.write_text('{"id":1,"auth')
    await send(build("file", path=path), item := aged())
    torn, whole = path.read_text().splitlines()
    assert (torn, json.loads(whole)) == ('{"id":1,"auth', item)


async def test_a_path_that_cannot_be_written_is_named_and_the_probe_creates_nothing(build, path, tmp_path):
    assert (await probe(build("file", path=path))).verdict == "ok" and not path.parent.exists()
    folder = build("file", path=tmp_path)
    assert (await outcomes(folder, aged()), (await probe(folder)).verdict) == (["misconfigured"], "failed")


@pytest.mark.parametrize("mode", ["create", "copytruncate"])
async def test_logrotate_needs_no_signal(build, path, tmp_path, mode):
    path.parent.mkdir(mode=0o700)
    destination, before, after = build("file", path=path), aged(), aged()
    (rules := tmp_path / "logrotate.conf").write_text(f"{path} {{\n rotate 2\n {mode}\n}}\n")
    rules.chmod(0o600)
    await send(destination, before)
    subprocess.run([program("logrotate"), "--force", "--state", tmp_path / "state", rules], check=True)
    await send(destination, after)
    assert (read_ndjson(path.with_name("audit.ndjson.1")), read_ndjson(path)) == ([before], [after])


def test_standard_output_holds_the_events_and_nothing_else(make_relay):
    relay, items = make_relay(destinations={"out": {"type": "stdout"}}), [aged(author_name="a\nb"), aged()]
    relay.send(*items)
    until(lambda: len(read_ndjson(relay.folder / "stdout")) == 2)
    assert relay.stop() == 0
    assert ids(read_ndjson(relay.folder / "stdout")) == ids(items)


async def test_a_closed_reader_of_standard_output_keeps_the_events(build, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    monkeypatch.setattr("relay.destinations.stdout._STDOUT", writer)
    got = await outcomes(build("stdout"), aged())
    os.close(writer)
    assert got == ["misconfigured"]


async def test_every_new_folder_is_synced_into_its_parent_even_by_a_retry(build, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path, synced = tmp_path / "a" / "b" / "c" / "audit.ndjson", set()
    destination = build("file", path=path)
    for sync in (full, lambda descriptor: synced.add(os.fstat(descriptor).st_ino)):
        monkeypatch.setattr(os, "fsync", sync)
        await send(destination, aged())
    assert synced == {each.stat().st_ino for each in (path, *path.parents[:4])}


@contextlib.contextmanager
def room_for(size, descriptor):
    """Writes to `descriptor` meet a full disk after `size` bytes."""
    write, left = os.write, size

    def limited(target, data):
        nonlocal left
        if target != descriptor:
            return write(target, data)
        if not left:
            raise OSError(errno.ENOSPC, "No space left on device")
        written = write(target, data[:left])
        left -= written
        return written

    with mock.patch("os.write", limited):
        yield


@pytest.mark.parametrize("mode", ["wb", "ab"])
async def test_a_full_disk_under_standard_output_leaves_no_half_line(build, tmp_path, monkeypatch, mode):
    path, destination, items = tmp_path / "out", build("stdout"), [aged(), aged()]
    with path.open(mode) as file:
        monkeypatch.setattr("relay.destinations.stdout._STDOUT", file.fileno())
        await send(destination, items[0])
        with room_for(20, file.fileno()):
            assert await outcomes(destination, items[1]) == ["retry"]
        await send(destination, items[1])
    assert read_ndjson(path) == items


async def test_half_a_line_that_cannot_be_taken_back_stays_on_a_line_of_its_own(build, monkeypatch):
    (reader, writer), destination, item = os.pipe(), build("stdout"), aged()
    monkeypatch.setattr("relay.destinations.stdout._STDOUT", writer)
    for size in (20, 0, 10_000):
        with room_for(size, writer):
            await send(destination, item)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        torn, whole = pipe.read().splitlines()
    assert (len(torn), json.loads(whole)) == (20, item)


async def test_standard_output_does_not_join_the_half_line_of_an_earlier_process(
    build, tmp_path, monkeypatch
):
    (path := tmp_path / "out").write_text('{"id":1,"auth')
    with path.open("ab") as file:
        monkeypatch.setattr("relay.destinations.stdout._STDOUT", file.fileno())
        await send(build("stdout"), item := aged())
    assert json.loads(path.read_text().splitlines()[1]) == item


async def test_a_write_that_is_cancelled_before_its_turn_never_happens():
    lock, done = threading.Lock(), []
    with lock:
        waiting = asyncio.create_task(in_turn(lock, lambda: done.append("cancelled")))
        await asyncio.sleep(0)
        waiting.cancel()
        await asyncio.wait([waiting])
    await in_turn(lock, lambda: done.append("next"))
    assert done == ["next"]

import errno
import json
import os
import shutil
import subprocess

import pytest

from tests.destinations.calls import aged, outcomes, probe, send
from tests.harness.events import ids, read_ndjson
from tests.harness.waiting import until

LOGROTATE = shutil.which("logrotate") or shutil.which("logrotate", path="/usr/sbin")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "logs" / "audit.ndjson"


async def test_the_lines_are_synced_before_they_count_as_delivered(build, path, monkeypatch):
    synced, items = [], [aged(), aged()]
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, read_ndjson(path)))
    )
    assert await outcomes(build("file", path=path), *items) == ["delivered"] * 2
    assert synced == [(path.stat().st_ino, items), (path.parent.stat().st_ino, items)]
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


@pytest.mark.skipif(not LOGROTATE, reason="needs logrotate")
@pytest.mark.parametrize("mode", ["create", "copytruncate"])
async def test_logrotate_needs_no_signal(build, path, tmp_path, mode):
    path.parent.mkdir(mode=0o700)
    destination, before, after = build("file", path=path), aged(), aged()
    (rules := tmp_path / "logrotate.conf").write_text(f"{path} {{\n rotate 2\n {mode}\n}}\n")
    rules.chmod(0o600)
    await send(destination, before)
    subprocess.run([LOGROTATE, "--force", "--state", tmp_path / "state", rules], check=True)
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

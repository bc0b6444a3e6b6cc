"""Status knows each spool by the name of its process, for as long as that spool may hold events."""

import shutil
import socket

import pytest

from relay.spool import Spool
from tests.harness.commands import run, status
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until
from tests.spool.test_spool import config_with
from tests.status.reading import wait_for_problem, wait_until_well


@pytest.fixture
def shared(redis_server, receiver):
    return {"redis": {"url": redis_server.url}, "destinations": {"siem": to_http(receiver)}}


def pids(relay):
    return {process["pid"] for process in status(relay)["processes"]}


def wait_for_reports(*relays):
    until(lambda: pids(relays[0]) == {relay.process.pid for relay in relays}, lambda: status(relays[0]))


@pytest.mark.long
@pytest.mark.parametrize("cure", ["drain", "start one again"])
def test_ingresses_that_shared_a_data_dir_and_died_leave_status_together(
    make_relay, redis_server, shared, tmp_path, cure
):
    first, second = (make_relay(role="ingress", data_dir=tmp_path / "data", **shared) for _ in range(2))
    wait_for_reports(first, second)
    for relay in (first, second):
        relay.process.kill()
    for relay in (first, second):
        relay.process.wait()
    if cure == "drain":
        redis_server.kill()
        assert "run this again" in run(first, "drain").stderr
        redis_server.start()
        assert "is empty" in run(first, "drain").stdout
        assert pids(first) == set()
    else:
        wait_for_reports(first.start())


@pytest.mark.long
def test_an_ingress_on_a_copied_data_dir_is_missed_when_it_dies(make_relay, redis_server, receiver, shared):
    first = make_relay(**shared)
    first.send(early := event())
    receiver.wait_for(1)
    second = make_relay(role="ingress", start=False, **shared)
    shutil.copytree(first.data_dir, second.data_dir)
    wait_for_reports(first, second.start())
    redis_server.kill()
    second.send(*(items := events(20)))
    second.kill()
    redis_server.start()
    assert str(second.data_dir) in wait_for_problem(first, "may hold events")
    run(second, "drain")
    assert ids(receiver.wait_for(21)) == ids([early, *items])
    wait_until_well(first)


async def opened(data_dir):
    spool = Spool(config_with(data_dir=data_dir))
    await spool.adopt()
    await spool.close()
    return spool


async def test_a_copy_answers_for_the_original_only_once_that_is_gone(tmp_path):
    originals = [Spool(config_with(data_dir=tmp_path / "a")) for _ in range(2)]
    for spool in originals:
        await spool.close()
    names = {spool.name for spool in originals}
    for copy in "bc":
        shutil.copytree(tmp_path / "a", tmp_path / copy)
    beside = await opened(tmp_path / "b")
    assert beside.name not in names and not beside.predecessors
    shutil.rmtree(tmp_path / "a")
    assert (await opened(tmp_path / "c")).predecessors == names


async def test_a_moved_folder_keeps_its_name(tmp_path):
    before = await opened(tmp_path / "a")
    (tmp_path / "a").rename(tmp_path / "b")
    assert (await opened(tmp_path / "b")).name == before.name


async def test_earlier_names_outlast_a_process_that_never_reached_redis(tmp_path, monkeypatch):
    names = []
    for host in ("one", "two", "three"):
        monkeypatch.setattr(socket, "gethostname", lambda host=host: host)
        names.append((last := await opened(tmp_path)).name)
    assert last.predecessors == set(names[:2])


async def test_a_name_that_another_process_has_taken_over_is_not_used_again(tmp_path):
    stays, goes = (Spool(config_with(data_dir=tmp_path)) for _ in range(2))
    await stays.adopt()
    await goes.close()
    await stays.adopt()
    assert stays.predecessors == {goes.name}
    assert (await opened(tmp_path)).name != goes.name
    await stays.close()


@pytest.mark.parametrize("origin", [None, b"{"], ids=["of 0.2.0", "damaged"])
async def test_a_folder_of_unknown_origin_answers_for_its_name_but_takes_a_new_one(tmp_path, origin):
    before = await opened(tmp_path)
    path = before.folder / "origin"
    path.write_bytes(origin) if origin else path.unlink()
    assert (await opened(tmp_path)).predecessors == {before.name}


@pytest.mark.long
@pytest.mark.parametrize("folder", ["0", "1"])
def test_a_copy_on_another_host_does_not_clear_the_original_at_each_start(make_relay, shared, folder):
    original, copy = make_relay(role="ingress", **shared), make_relay(start=False, **shared)
    wait_for_reports(original)
    (copied := copy.data_dir / "spool" / folder).mkdir(parents=True)
    shutil.copy(original.data_dir / "spool/0/lock", copied)  # There, no `origin` leads to the original.
    wait_for_reports(original, copy.start())
    copy.stop()
    original.send(event())
    until(lambda: pids(original) == {original.process.pid})
    original.kill()
    copy.start()
    until(lambda: status(copy)["destinations"]["siem"]["delivered"] and copy.process.pid in pids(copy))
    copy.stop()
    assert pids(copy) == {original.process.pid}

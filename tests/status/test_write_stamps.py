"""The witness against a real Redis, without the wait for a relay's rounds."""

import asyncio
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from relay.config.schema import Redis
from relay.store.core import keys
from relay.store.core.packs import Entry
from relay.store.core.write_stamps import WriteStamps
from relay.store.ledger import data_loss
from tests.harness.commands import run, status
from tests.status.reading import NAMES

STAMPS = NAMES.of(0, "stamps")


@pytest.fixture
def make_witness(stage, tmp_path):
    async def settings(store):
        return store.config.redis

    redis = stage.do(settings)
    return lambda: WriteStamps(tmp_path / "witness", redis)


def check(stage, *witnesses):
    async def each(store):
        stop = asyncio.Event()
        stop.set()
        for witness in witnesses:
            await data_loss.keep_checking(store, witness, stop)

    stage.do(each)


def test_a_second_flush_does_not_wipe_out_the_report_of_the_first(stage, make_witness, redis_server):
    witness, starts = make_witness(), []
    check(stage, witness)
    for written_off in (False, True, False):
        redis_server.client.flushall()
        check(stage, witness)
        (gap,) = status(stage)["redis_gaps"]
        starts.append(gap["since"])
        if written_off:
            run(stage, "write-off", "redis", "--yes")
            check(stage, witness)
    assert starts[0] == starts[1] < starts[2]


def test_old_stamps_are_pruned_and_their_owner_raises_no_alarm(stage, make_witness, redis_server):
    client, old, recent = redis_server.client, make_witness(), make_witness()
    for witness, stamp in ((old, 1), (recent, 5000)):
        witness.confirm(0, stamp)
        client.hset(STAMPS, f"of:{witness.statement(0)['id']}", stamp)
    client.hset(STAMPS, mapping={f"of:{n}": n for n in range(1000)})
    check(stage, make_witness())
    assert client.hlen(STAMPS) < 600
    assert not client.hexists(STAMPS, f"of:{old.statement(0)['id']}")
    check(stage, old, recent)
    assert status(stage)["redis_gaps"] == []
    client.hdel(STAMPS, f"of:{recent.statement(0)['id']}")
    check(stage, recent)
    assert len(status(stage)["redis_gaps"]) == 1


async def test_the_last_save_makes_up_for_one_that_a_stop_has_cancelled(tmp_path):
    witness, busy = WriteStamps(tmp_path / "witness", Redis()), threading.Event()
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(1))
    blocked = loop.run_in_executor(None, busy.wait, 30)
    witness.confirm(0, 42)
    cancelled = asyncio.create_task(witness.save())
    await asyncio.sleep(0)
    cancelled.cancel()
    await asyncio.wait([cancelled])
    busy.set()
    await blocked
    await witness.save()
    assert WriteStamps(tmp_path / "witness", Redis()).of(0).confirmed == 42


def test_the_original_does_not_hide_a_lost_write_of_its_copy(stage, redis_server, tmp_path):
    client, settings = redis_server.client, Redis(url=redis_server.url)

    def write(witness):
        async def admit(store):
            store.stamps = witness
            move = store.move(0)
            move.add(keys.INBOX, [Entry(1, 1, 1, b"x")])
            await move.commit(admit=True)

        stage.do(admit)

    write(original := WriteStamps(tmp_path / "a" / "0", settings))
    asyncio.run(original.save())
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    copy = WriteStamps(tmp_path / "b" / "0", settings)
    check(stage, original, copy)
    assert stage.do(data_loss.gaps) == []
    before = client.hgetall(STAMPS)
    write(copy)
    client.pipeline().delete(STAMPS).hset(STAMPS, mapping=before).execute()
    write(original)
    check(stage, copy)
    assert len(stage.do(data_loss.gaps)) == 1


def test_a_moved_witness_still_knows_its_last_write(stage, redis_server, tmp_path):
    settings = Redis(url=redis_server.url)
    check(stage, original := WriteStamps(tmp_path / "a" / "0", settings))
    original.confirm(0, 42)
    asyncio.run(original.save())
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    check(stage, WriteStamps(tmp_path / "b" / "0", settings))
    assert len(stage.do(data_loss.gaps)) == 1

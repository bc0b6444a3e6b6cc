"""Workers that share one chain, on a real server. Each is stopped at every step that it takes."""

import asyncio
import contextlib
import itertools
import shutil

import pytest
from msgspec.structs import replace

from relay import notices
from relay.config import ConfigError
from relay.seal import digest, heads, layout, sealer
from relay.seal.folder import Folder
from relay.seal.storage import StorageError
from relay.store import StoreError, seals
from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from relay.store.seals import SharedSeal
from tests.destinations.calls import aged, outcomes, probe, send
from tests.seal.chains import chain_of, check, configured, deliver, eventually, extend, notice
from tests.seal.vaults import events_in


class Crash(Exception):
    pass


def crash_at(step, monkeypatch, *places):
    """The `step`th edge of any call to Redis or the disk raises Crash: before the call, or after it."""
    edges = itertools.count()

    def wrap(real):
        async def call(*arguments, **options):
            if next(edges) == step:
                raise Crash
            result = await real(*arguments, **options)
            if next(edges) == step:
                raise Crash
            return result

        return call

    for owner, name in places:
        monkeypatch.setattr(owner, name, wrap(getattr(owner, name)))


async def test_a_crash_at_any_step_of_a_digest_leaves_one_chain_that_lists_everything(vault, store):
    heard = []
    for step in itertools.count():
        await deliver(vault, store)
        with pytest.MonkeyPatch.context() as patch:
            crash_at(step, patch, (store.link, "run"), (store.link, "call"), (Folder, "run"))
            try:
                await extend(chain_of(vault, store, heard))
                break
            except Crash:
                pass
        await extend(chain_of(vault, store, heard))
    report = await check(vault)
    assert (report.counts, report.objects, step > 10) == ({}, step + 1, True)
    assert set(heard) == set(range(1, report.last_digest + 1))


async def test_a_crash_at_any_step_of_a_write_leaves_nothing_unexplained(vault, store, build):
    async def idle(self):
        pass

    delivered = 0
    for step in itertools.count():
        destination = build("archive", path=vault.path, seal={"key": vault.key_path})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sealer.Sealer, "_keep_sealing", idle)
            destination.start(store)
            crash_at(step, patch, (store.link, "run"), (destination, "_put"))
            with contextlib.suppress(Crash):
                delivered = (await outcomes(destination, aged())).count("delivered")
        await destination.close()
        if delivered:
            break
    report = await check(vault)
    assert (step, report.objects, report.counts) == (6, 2, {"crash": 2})


async def test_workers_that_race_make_one_chain(vault, store):
    async def work():
        chain = chain_of(vault, store)
        for _ in range(5):
            await deliver(vault, store)
            # It gives up after five lost races, and its sealer tries again. The others write ten digests.
            for _ in range(2):
                with contextlib.suppress(StorageError):
                    await extend(chain)
                    break
            else:
                await extend(chain)

    await asyncio.gather(*(work() for _ in range(3)))
    report = await check(vault)
    assert (report.counts, report.objects, report.last_digest) == ({}, 15, 15)


async def test_a_redis_that_comes_back_empty_does_not_begin_a_second_chain(vault, store, redis_server):
    for _ in range(3):
        await deliver(vault, store)
        await extend(chain_of(vault, store))
        redis_server.client.flushall()
    report = await check(vault)
    assert (report.counts, report.objects, report.last_digest) == ({}, 3, 3)


@pytest.mark.parametrize("who_remembers", ["redis", "the process"])
async def test_the_next_digest_does_not_mend_a_cut_tail(vault, store, redis_server, who_remembers):
    chain = chain_of(vault, store)
    for _ in range(3):
        await extend(chain)
    vault.digest(3).unlink()
    if who_remembers == "redis":
        chain = chain_of(vault, store)
    else:
        redis_server.client.flushall()
    await extend(chain)
    assert chain.loss.head.number == 3
    assert [(one.kind, one.name) for one in (await check(vault)).faults] == [
        ("digest_missing", layout.digest_name(3))
    ]


async def test_a_planted_digest_neither_stops_the_seal_nor_passes(vault, store):
    await extend(chain := chain_of(vault, store))
    vault.digest(2).write_bytes(b"junk")
    await deliver(vault, store)
    await extend(chain)
    report = await check(vault)
    assert (report.counts, report.objects, report.last_digest) == ({"digest_changed": 1}, 1, 3)


async def test_with_no_head_to_go_by_a_planted_high_number_is_passed_over(vault, store):
    vault.fill(1, 1).put(layout.digest_name(10**15 - 1), b"junk")
    await extend(chain := chain_of(vault, store))
    assert chain.head.number == 3


async def test_a_head_goes_to_no_destination_that_is_gone_or_full_and_reads_in_every_format(
    vault, store, build
):
    found = digest.read((vault.path / vault.fill(1).seal()).read_bytes())
    await heads.announce(store, "vault", found, ("out", "gone", "out"))
    (entry,) = await store.page(0, keys.outbox("out"), "-", "+", 9)
    assert (await read_counters(store)).holding() == {"out"}
    for name in ("gitlab", "ocsf", "ecs", "audit_log", "cef", "leef"):
        assert found.head.sha256 in build("stdout", format=name).preview(*packs.open_events(entry)), name
    store.configure(replace(store.config, queue=replace(store.config.queue, max_memory=1)))
    await heads.announce(store, "vault", found, ("out",))
    assert notice("head_not_sent", "out is full")
    notices.withdraw("head_not_sent")


async def test_more_objects_than_a_digest_holds_are_sealed_at_once(vault, store, monkeypatch):
    monkeypatch.setattr(digest, "MOST_LINES", 2)
    for _ in range(5):
        await deliver(vault, store)
    await extend(chain_of(vault, store))
    report = await check(vault)
    assert (report.counts, report.objects, report.last_digest) == ({}, 5, 3)


async def test_a_full_server_still_seals(vault, store, redis_server, build):
    redis_server.client.config_set("maxmemory", 1)
    destination = build("archive", path=vault.path, seal={"key": vault.key_path})
    destination.start(store)
    assert await outcomes(destination, aged()) == ["delivered"]
    await destination.close()
    assert (await check(vault)).events == 1


async def test_nothing_counts_as_delivered_before_redis_knows_its_object(vault, store, build, monkeypatch):
    async def refuse(*_):
        raise StoreError("Redis: away")

    destination = build("archive", path=vault.path, seal={"key": vault.key_path})
    destination.start(store)
    monkeypatch.setattr(SharedSeal, "confirm", refuse)
    (result,) = await send(destination, aged())
    assert (result.outcome, result.sign) == ("retry", "unseen")
    await destination.close()


async def test_a_seal_that_is_behind_says_why_holds_events_back_in_the_end_and_recovers(
    vault, store, build, monkeypatch
):
    monkeypatch.setattr(sealer, "_LEAST_GRACE_SECONDS", 0.1)
    monkeypatch.setattr(seals, "MOST_WAITING", 2)
    vault.put("digests", b"a file in the folder's place")
    destination = build("archive", path=vault.path, seal={"key": vault.key_path, "every": "100ms"})
    assert (await probe(destination)).verdict == "failed"
    destination.start(store)
    assert [(await outcomes(destination, aged()))[0] for _ in range(3)] == ["delivered", "delivered", "retry"]
    await eventually(lambda: "cannot read digests/" in str(notice("seal_behind", destination.name)).lower())
    assert notice("seal_behind", destination.name).level == "failing"
    (vault.path / "digests").unlink()
    await eventually(lambda: not notice("seal_behind", destination.name))
    await destination.close()
    assert (await check(vault)).events == 2


async def test_a_head_from_a_clock_that_is_ahead_does_not_stop_the_seal(vault, store, build):
    vault.clock += 10**10
    vault.seal()
    destination = build("archive", path=vault.path, seal={"key": vault.key_path, "every": "100ms"})
    await SharedSeal(store, str(vault.path)).advance(vault.heads[0])
    destination.start(store)
    await eventually(vault.digest(3).exists)
    await destination.close()
    assert (await check(vault)).verified


async def test_without_a_seal_there_are_objects_by_day_and_nothing_else(vault, store, build, redis_server):
    destination, items = build("archive", path=vault.path), [aged(2 * 86_400_000), aged()]
    await SharedSeal(store, "earlier").enrol(destination.name)
    destination.start(store)
    assert await outcomes(destination, *items) == ["delivered"] * 2
    await eventually(lambda: not redis_server.client.keys())
    files = [path for path in vault.path.rglob("*") if path.is_file()]
    assert (events_in(vault.path), [path.stat().st_mode & 0o777 for path in files]) == (items, [0o600] * 2)
    assert all(layout.first_event_ms(str(path.relative_to(vault.path))) for path in files)


async def test_a_folder_that_cannot_be_written_keeps_the_events(vault, build):
    destination = build("archive", path=vault.key_path / "below")
    assert await outcomes(destination, aged()) == ["misconfigured"]
    assert (await probe(destination)).verdict == "failed"


async def test_a_link_in_the_archive_does_not_lead_a_write_outside(vault, build, tmp_path):
    vault.path.mkdir()
    (outside := tmp_path / "outside").mkdir()
    item = aged()
    (vault.path / item["created_at"][:4]).symlink_to(outside)
    assert await outcomes(build("archive", path=vault.path), item) == ["misconfigured"]
    assert not list(outside.iterdir())


@pytest.mark.parametrize(
    ("seal", "said"),
    [
        ({"key": "absent.key"}, "cannot read the file"),
        ({"key": "seal.key.pub"}, "seal.key: .* is a public key"),
        ({"key": "seal.key", "second_key": "shared.yaml"}, "seal.second_key: .* is not an Ed25519 key"),
        ({"key": "vault/inside.key"}, "lies inside 'path'"),
        ({"key": "seal.key", "every": "1ms"}, "at least 100ms"),
        ({"key": "seal.key", "heads_to": ["seim"]}, "unknown destination 'seim'.*siem"),
        ({"every": "5m"}, "'key' is missing"),
    ],
)
def test_a_mistake_in_the_seal_is_refused_with_its_cure(vault, tmp_path, seal, said):
    vault.path.mkdir()
    shutil.copy(vault.key_path, vault.path / "inside.key")
    with pytest.raises(ConfigError, match=said):
        configured(
            tmp_path, vault={"type": "archive", "path": "vault", "seal": seal}, siem={"type": "stdout"}
        )


def test_a_destination_that_only_gets_heads_is_in_use(vault, tmp_path):
    settings = {"type": "archive", "path": "vault", "seal": {"key": "seal.key", "heads_to": "siem"}}
    assert configured(tmp_path, vault=settings, siem={"type": "stdout"}).warnings == ()

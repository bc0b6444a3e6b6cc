import asyncio
import random
import signal

import pytest

from relay.store.core import keys
from tests.faults.ledger import close_the_books, spool_files, state_of, wait_until_current
from tests.harness.relay import to_http
from tests.harness.waiting import until


def settings(server, sink, **more):
    return {
        "redis": {"url": server.url},
        "queue": {"lease": "1s"},
        "destinations": {"out": to_http(sink)},
    } | more


def test_without_a_fault_nothing_is_repeated(make_relay, make_sender, sink, redis_server):
    shared = settings(redis_server, sink, queue={"shards": 2})
    ingress = make_relay(role="ingress", **shared)
    workers = [make_relay(role="worker", **shared) for _ in range(2)]
    sender = make_sender(ingress, rate=400)
    sender.wait_for_more(600)
    close_the_books(sender, {"out": sink}, ingress, *workers)
    assert (set(sender.statuses), sink.repeats) == ({202}, 0)
    assert set(sink.taken) == sender.accepted
    assert state_of(ingress).get("delivered", "out") == len(sender.accepted)
    assert all(worker.metric("relay_events_settled_total", outcome="delivered") for worker in workers)


@pytest.mark.long
def test_kill_9_of_either_role_at_any_moment_loses_nothing(make_relay, make_sender, sink, redis_server):
    ingress, worker = (
        make_relay(role=role, **settings(redis_server, sink)) for role in ("ingress", "worker")
    )
    sender, chance = make_sender(ingress, rate=400), random.Random(3)
    for victim in (worker, ingress, worker, ingress, worker):
        sender.wait_for_more(chance.randint(30, 120))
        victim.kill()
        victim.start()
    close_the_books(sender, {"out": sink}, ingress, worker)
    assert sender.refused == 0


def test_kill_9_with_the_embedded_server_loses_nothing(make_relay, make_sender, sink):
    relay = make_relay(destinations={"out": to_http(sink)})
    sender = make_sender(relay)
    for _ in range(2):
        sender.wait_for_more(80)
        relay.kill()
        relay.start()
    close_the_books(sender, {"out": sink}, relay)
    assert sender.refused == 0


@pytest.mark.long
def test_a_worker_killed_for_good_in_mid_send_is_taken_over_and_forgotten(
    make_relay, make_sender, sink, redis_server
):
    shared = settings(redis_server, sink)
    survivor = make_relay(start=False, **shared)
    ingress, doomed = make_relay(role="ingress", **shared), make_relay(role="worker", **shared)
    sink.misbehave("hang")
    sender = make_sender(ingress)
    outbox = keys.Keys("relay").of(0, keys.outbox("out"))
    until(lambda: sink.hanging)
    doomed.kill()
    sink.misbehave(None)
    survivor.start()
    close_the_books(sender, {"out": sink}, survivor, ingress)
    doomed_name = (doomed.data_dir / "spool/0/lock").read_bytes().strip()
    until(
        lambda: (
            doomed_name not in [c["name"] for c in redis_server.client.xinfo_consumers(outbox, keys.GROUP)]
        )
    )


@pytest.mark.long
def test_a_send_that_outlasts_the_lease_is_not_stolen(make_relay, make_sender, sink, redis_server):
    answer = sink.answer

    async def slowly(request):
        await asyncio.sleep(5)
        return await answer(request)

    sink.answer = slowly
    relays = [make_relay(**settings(redis_server, sink, queue={"lease": "3s"})) for _ in range(2)]
    sender = make_sender(relays[0], most=1, batches=0)
    sender.wait_for_more(1)
    close_the_books(sender, {"out": sink}, *relays)
    assert sink.repeats == 0


@pytest.mark.long
def test_kill_9_while_the_spool_drains_loses_nothing(make_relay, make_sender, sink, make_redis):
    server = make_redis(start=False)
    # A small inbox makes the drain last for many steps.
    relay = make_relay(**settings(server, sink, queue={"lease": "1s", "max_memory": "1MB"}))
    sender = make_sender(relay, batches=0.5, noise=200)
    until(lambda: len(sender.accepted) > 10_000)
    sender.stop()
    server.start()
    for _ in range(2):
        arrived = len(sink.taken)
        until(lambda arrived=arrived: len(sink.taken) > arrived + 300)
        relay.kill()
        assert spool_files(relay)
        relay.start()
    close_the_books(sender, {"out": sink}, relay)


@pytest.mark.long
def test_a_dead_process_s_spool_is_drained_by_one_that_shares_the_volume(
    make_relay, make_sender, sink, make_redis, tmp_path
):
    server = make_redis(start=False)
    shared = settings(server, sink, data_dir=tmp_path / "volume")
    worker, ingress = make_relay(role="worker", **shared), make_relay(role="ingress", **shared)
    sender = make_sender(ingress)
    sender.wait_for_more()
    assert "running process" in worker.command("drain", "--timeout", "1s").stderr
    ingress.kill()
    server.start()
    close_the_books(sender, {"out": sink}, worker)


@pytest.mark.long
def test_drain_empties_a_volume_that_no_process_will_mount_again(make_relay, make_sender, sink, make_redis):
    server = make_redis(start=False)
    ingress = make_relay(role="ingress", **settings(server, sink))
    sender = make_sender(ingress)
    sender.wait_for_more()
    assert ingress.stop() == 0
    assert ingress.logged("spool_not_empty")
    failed = ingress.command("drain", "--timeout", "500ms")
    assert (failed.returncode, "still holds events" in failed.stderr) == (1, True)
    server.start()
    assert ingress.command("drain").returncode == 0
    close_the_books(sender, {"out": sink}, make_relay(role="worker", **settings(server, sink)), ingress)


@pytest.mark.long
def test_sigterm_and_sighup_under_load_repeat_nothing(make_relay, make_sender, sink):
    relay = make_relay(destinations={"out": to_http(sink)})
    sender = make_sender(relay)
    sender.wait_for_more(80)
    relay.configure(destinations={"out": to_http(sink, timeout="20s")})
    relay.process.send_signal(signal.SIGHUP)
    relay.wait_for_log("reloaded")
    sender.wait_for_more(80)
    wait_until_current(sender, sink)
    assert set(sender.statuses) == {202}
    assert relay.stop() == 0
    relay.start()
    close_the_books(sender, {"out": sink}, relay)
    assert (sink.repeats, set(sink.taken)) == (0, sender.accepted)

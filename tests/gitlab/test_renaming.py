"""How far polling has read, and what has come, belong to the GitLab and group, not to a name."""

import pytest

from relay.events.times import parse_ms
from relay.gitlab import client, jobs
from relay.store.gitlab import identity
from tests.backup.test_joining import backup_of, value
from tests.gitlab.setups import settled, sources
from tests.gitlab.test_rounds import one_round, read_until
from tests.harness.commands import run, status
from tests.harness.events import ids
from tests.harness.relay import to_http
from tests.harness.releases import release_environment
from tests.harness.waiting import until

SECOND_RELEASE = "1af586a"


def name_groups(steps, gitlab, /, **groups):
    steps.relay.configure(
        sources={name: sources(gitlab, tokens=(), group=group)["gitlab"] for name, group in groups.items()}
    )


def poll(steps, name):
    async def work(store):
        source = store.config.sources[name]
        async with client.Client(name, source.api) as calls:
            assert await jobs.Rounds(store, name, source, source.api, lambda: 0).once("fetch", calls)

    steps.do(work)
    steps.route()


@pytest.mark.parametrize("waiting", [False, True], ids=["routed", "in the inbox"])
def test_a_renamed_source_neither_skips_nor_repeats(make_stepwise, gitlab, monkeypatch, waiting):
    steps = make_stepwise(group="acme", queue={} if waiting else {"history": "0"})
    read_until(steps, ago=900, first=900)
    gitlab.save(20, ago=300), gitlab.save(18, ago=90)
    one_round(steps, "fetch")
    if not waiting:
        steps.route()
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    for name in ("renamed", "again", "gitlab"):
        name_groups(steps, gitlab, **{name: "ACME"})
        steps.route()
        poll(steps, name)
        found = status(steps.relay)
        assert found["destinations"]["out"]["backlog"] == 38
        assert found["sources"][name]["gitlab"]["read_until"]
        assert "38 had come. Added 0." in steps.backfill().stdout


@pytest.mark.parametrize(
    ("changed", "stored_as"),
    [
        ({"a": "other", "b": "acme"}, {"a": "b", "b": "a"}),
        ({"a": "moved", "b": "other"}, {"a": "a", "b": "b"}),
        ({"a": "new", "c": "acme"}, {"a": "a@1", "c": "a"}),
        ({"a": "acme", "A": "acme"}, {"a": "a", "A": "A"}),
        ({"c": "new"}, {"c": "c"}),
    ],
    ids=["swapped", "new path", "name reused", "side by side", "unrelated"],
)
def test_each_source_gets_what_is_its_own_and_no_two_share(make_stepwise, gitlab, changed, stored_as):
    async def find(store):
        listed = store.config.sources.items()
        return {name: (await identity.names_of(store, name, one.api)).stored_as for name, one in listed}

    steps = make_stepwise()
    name_groups(steps, gitlab, a="acme", b="other")
    steps.do(find)
    name_groups(steps, gitlab, **changed)
    assert steps.do(find) == steps.do(find) == stored_as


def test_a_restore_names_the_unpolled_time_of_a_renamed_source(make_relay, tmp_path):
    relay = make_relay(start=False, destinations={"siem": {"type": "stdout"}})
    own = value(0, "polling:gitlab", "hash", watermark='{"first_ms":60000,"read_ms":90000}')
    (tmp_path / "a").write_bytes(backup_of(own, id="1" * 16))
    run(relay, "restore", tmp_path / "a", "--yes")
    documents = {
        "watermark": '{"first_ms":1,"read_ms":2}',
        "identity": '{"subject":"","names":["old","gitlab"]}',
    }
    (tmp_path / "b").write_bytes(backup_of(value(0, "polling:old", "hash", **documents)))
    assert "relay backfill --source gitlab" in run(relay, "restore", tmp_path / "b", "--yes").stdout


@pytest.mark.long
def test_a_new_worker_with_a_new_name_takes_turns_with_one_of_0_2_0_and_goes_on_from_it(
    gitlab, make_relay, receiver, redis_server, tmp_path_factory
):
    source = sources(gitlab, tokens=(), group="acme", every="1s")["gitlab"]
    shared = {
        "role": "worker",
        "redis": {"url": redis_server.url},
        "queue": {"history": "0", "shards": 2},
        "destinations": {"siem": to_http(receiver)},
    }
    release = release_environment(SECOND_RELEASE, tmp_path_factory.mktemp("release"))
    old = make_relay(env=release, sources={"gitlab": source}, **shared)
    until(lambda: gitlab.asked("created_after"))
    saved = gitlab.save(20)
    receiver.wait_for(20)
    settled(old)

    new = make_relay(sources={"renamed": source}, **shared)
    now = parse_ms(gitlab.save(path="other")[0]["created_at"]) / 1000
    until(lambda: new.metric("relay_gitlab_read_until_timestamp_seconds") > now)
    assert not new.metric("relay_gitlab_requests_total")
    old.stop(), new.stop()

    saved += gitlab.save(18)
    new.start()
    receiver.wait_for(38)
    assert "38 had come. Added 0." in run(new, "backfill", "--since", "1h").stdout
    new.stop()

    saved += gitlab.save(5)
    old.start()
    receiver.wait_for(43)
    settled(old)
    assert ids(receiver.events) == ids(saved)


@pytest.mark.long
def test_the_earlier_name_is_found_in_a_cluster(make_stepwise, gitlab, cluster):
    steps = make_stepwise(queue={"shards": 4, "history": "0"})
    steps.relay.configure(redis={"url": cluster.url})
    gitlab.save(3, ago=5)
    for name, added in (("gitlab", 3), ("renamed", 0)):
        name_groups(steps, gitlab, **{name: "acme"})
        assert f"Added {added}." in steps.backfill().stdout
        steps.route()

"""Sealed archives under real processes."""

import gzip
import random
import subprocess
import sys
import time

import pytest

from relay.operations import replay_files
from relay.seal import layout
from tests.faults.sender import Sender
from tests.harness.commands import run, status, wait_for
from tests.harness.events import events, ids, read_ndjson
from tests.harness.relay import FAST, to_http
from tests.harness.waiting import until
from tests.seal.vaults import cli, events_in, findings, new_key, verified


def sealed(vault, **seal):
    return {"type": "archive", "path": vault.path, **FAST, "seal": {"key": vault.key_path, **seal}}


def test_a_newcomer_can_verify_and_replay_the_starter_s_archive(make_relay):
    relay = make_relay(start=False, destinations={})
    relay.path.unlink()
    assert "seal.key.pub" in cli("init", "-c", relay.path).output
    text = relay.path.read_text()
    relay.path.write_text(text.replace(":8080", f":{relay.port}").replace(":9464", f":{relay.admin_port}"))
    words = (relay.folder / "vault", "--key", relay.folder / "seal.key.pub")
    relay.start().wait_for_log("archive_sealed")
    assert verified(*words)["verified"]
    relay.send(events(3), token=(relay.folder / "gitlab.token").read_text().strip())
    wait_for(relay, "screen", delivered=3)
    assert relay.stop() == 0
    report = verified(*words, "--head", relay.logged("archive_sealed")[-1]["head"])
    assert (report["verified"], report["events"], report["unsealed"]) == (True, 3, [])
    for origin in (relay.folder / "vault", "vault"):
        result = run(relay, "replay", "--to", "screen", "--dry-run", "--from", origin)
        assert result.stdout == "Would queue 3 events for screen.\n"
        assert result.stderr == ""


@pytest.mark.long
def test_heads_reach_the_log_status_and_only_the_destinations_that_ask(
    make_relay, make_receiver, vault, tmp_path
):
    siem, other = make_receiver(), make_receiver()
    destinations = {"siem": to_http(siem), "other": to_http(other)}
    relay = make_relay(destinations=destinations | {"vault": sealed(vault, every="200ms", heads_to=["siem"])})
    relay.send(sent := events(2))
    until(lambda: sum(item.get("details", {}).get("events", 0) for item in siem.events) == 2)
    seal = status(relay)["destinations"]["vault"]["seal"]
    until(lambda: seal["head"] in ids(siem.events))
    assert relay.logged("archive_sealed")[seal["number"] - 1]["head"] == seal["head"]
    assert "Seal     vault: digest" in run(relay, "status").output
    now = status(relay)
    assert (now["problems"], now["balance"]["remainder"], now["destinations"]["siem"]["seal"]) == (
        [],
        0,
        None,
    )
    until(lambda: ids(other.events) == ids(events_in(vault.path)) == ids(sent))

    # A cut tail is a problem until the digest is back.
    taken = {}

    def cut():
        for path in (vault.path / "digests").iterdir():
            taken.setdefault(path, path.read_bytes())
            path.unlink()
        return relay.logged("seal_head_lost")

    until(cut)
    until(lambda: any("behind the head" in problem["text"] for problem in status(relay)["problems"]))
    assert relay.metric("relay_notices_failing", reason="seal_head_lost") == 1
    assert not vault.verify()["verified"]
    for path, data in taken.items():
        path.write_bytes(data)
    until(lambda: status(relay)["state"] == "ok")

    # A rotation by reload keeps the chain, and a seal that is taken out leaves status.
    new_key(tmp_path / "new.key")
    relay.configure(
        destinations=destinations | {"vault": sealed(vault, key=tmp_path / "new.key", every="200ms")}
    )
    until(lambda: findings(vault.verify()))
    relay.configure(destinations=destinations | {"vault": {"type": "archive", "path": vault.path}})
    wait_for(relay, "vault", seal=None)
    report = vault.verify("--key", tmp_path / "new.key.pub")
    assert (report["verified"], report["events"], all(key["digests"] for key in report["keys"])) == (
        True,
        2,
        True,
    )


def test_a_replay_of_a_sealed_folder_reads_its_objects_alone(vault, tmp_path, monkeypatch):
    vault.fill(2).put("notes.txt", b"not events")
    vault.put(f"{layout.UNFINISHED}{'0' * 32}", b"half")
    (tmp_path / "outside").write_text('{"event_type":"from_outside"}')
    (vault.path / "link.ndjson.gz").symlink_to(tmp_path / "outside")
    archive = replay_files.Archive(vault.path, "gitlab")
    assert (sum(map(len, archive.groups())), archive.faults) == (6, [])
    monkeypatch.setattr(replay_files, "_LONGEST_LINE", 10_000)
    vault.put(vault.objects[0], gzip.compress(bytes(10**6)))
    archive = replay_files.Archive(vault.path, "gitlab")
    assert sum(map(len, archive.groups())) == 3 and "longer than any event" in archive.faults[0]


def test_a_relay_without_a_seal_does_not_load_its_code():
    code = (
        "import sys, relay.process.app, relay.destinations.s3, relay.destinations.archive, relay.cli.replay;"
        "sys.exit(bool({'relay.seal.keys', 'relay.seal.sealer', 'sqlite3'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_workers_that_are_killed_again_and_again_leave_one_chain_with_every_event(
    make_relay, redis_server, vault
):
    shared = {
        "redis": {"url": redis_server.url},
        "queue": {"lease": "1s"},
        "destinations": {"vault": sealed(vault, every="100ms")},
    }
    ingress, *workers = (
        make_relay(role=role, **shared) for role in ("ingress", "worker", "worker", "worker")
    )
    sender, chance = Sender([ingress.port], rate=200, most=50_000, seconds=120), random.Random(15)
    try:
        for _ in range(6):
            time.sleep(chance.uniform(0.1, 0.6))
            (worker := chance.choice(workers)).kill()
            assert vault.verify()["faults"] == []
            worker.start()
    finally:
        sender.stop()

    def has_settled():
        """A worker that stalls past its lease makes copies, so more may be delivered than were sent."""
        found = status(ingress)
        one = found["destinations"]["vault"]
        return not (found["inbox"]["requests"] or one["backlog"]) and one["delivered"] >= len(sender.accepted)

    until(has_settled, lambda: status(ingress))
    assert [worker.stop() for worker in workers] == [0, 0, 0]
    report = vault.verify("--head", status(ingress)["destinations"]["vault"]["seal"]["head"])
    assert report["verified"] and {kind for kind, _ in findings(report, "unsealed")} <= {"crash"}
    for _, name in findings(report, "unsealed"):
        (vault.path / name).unlink()
    assert {int(item["id"][1:]) for item in events_in(vault.path)} == sender.accepted


@pytest.mark.slow
def test_a_seal_works_on_a_cluster(make_relay, cluster, vault):
    destinations = {
        "vault": sealed(vault, every="200ms", heads_to="heads"),
        "heads": {"type": "file", "path": "h"},
    }
    relay = make_relay(
        redis=cluster.settings, queue={"shards": 3}, destinations=destinations, routes=[{"to": ["vault"]}]
    )
    relay.send(*events(6))
    until(lambda: sum(item["details"]["events"] for item in read_ndjson(relay.folder / "h")) == 6)
    assert (vault.verify()["events"], status(relay)["destinations"]["vault"]["seal"]["waiting"]) == (6, 0)

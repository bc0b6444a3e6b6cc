"""Search, export and replay from an archive. tests/real runs `TestAnyStorage` on MinIO too."""

import csv
import gzip
import hashlib
import json
import os
import shlex
import shutil
import subprocess

import pytest

from relay.destinations.base import Record
from relay.destinations.objects import objects_of
from relay.events.times import now_ms, parse_ms, rfc3339
from relay.seal import digest, layout
from relay.search.archive import export as exporting
from relay.store.core import keys, packs
from relay.store.queues import outbox
from relay.store.seals import SharedSeal
from tests.destinations.calls import received
from tests.harness.commands import in_background, run
from tests.harness.events import event, ids, read_ndjson
from tests.harness.stage import entries_of
from tests.harness.waiting import until
from tests.seal.vaults import DAY, MINUTE, cli, new_key

MARCH = ("--since", "2026-03-01", "--until", "2026-03-31T23:59:59.999Z")
TWO_SIEMS = {
    "sources": {"gitlab": {"tokens": ["token-1"]}, "labs": {"tokens": ["token-2"]}},
    "destinations": {"siem": {"type": "stdout"}, "other": {"type": "stdout"}},
    "routes": [
        {"match": {"source": "gitlab"}, "to": ["siem"]},
        {"match": {"source": "labs"}, "to": ["other"]},
    ],
}


def write(vault, items, *, at, source="gitlab", listed=True, old=False):
    """One batch, written at that time. `old` is as release 0.2.0 wrote it. Returns the last name."""
    vault.clock = parse_ms(at)
    records = [Record(one, one.line) for one in (received(item, source=source) for item in items)]
    for one in objects_of(records, sealed=True):
        body = gzip.compress(gzip.decompress(one.body), 6, mtime=0) if old else one.body
        if listed:
            listing = digest.Listing(one.name, digest.sha256_of(body), len(body), one.events, vault.clock)
            vault.lines.append(listing.line)
        vault.put(one.name, body)
    return one.name


def at(time, **fields):
    return event(created_at=f"2026-{time}.000Z", **fields)


def append(vault, name, item):
    path = vault.path / name
    vault.put(name, path.read_bytes() + gzip.compress(json.dumps(item).encode() + b"\n"))


@pytest.fixture
def spring(vault):
    """February to May. One of March's events came twice, and one came late, in May."""
    march = [at("03-02T08:00:00", author_name="Mira"), at("03-02T09:00:00"), at("03-02T10:00:00")]
    march += [at("03-15T12:00:00", author_name="Mira"), at("03-31T18:00:00", author_name="Mira")]
    vault.march, vault.april = march, [at("04-02T08:00:00", author_name="Mira")]
    vault.names = {}
    for name, items, time in (
        ("february", [at("02-27T08:00:00", author_name="Mira")], "02-27T08:01"),
        ("march", [march[2], march[0]], "03-02T10:01"),
        ("again", [march[1], march[0]], "03-02T10:10"),
        ("last", [march[4]], "03-31T18:01"),
        ("april", vault.april, "04-02T08:01"),
        ("late", [march[3]], "05-05T08:00"),
    ):
        vault.names[name] = write(vault, items, at=f"2026-{time}")
        vault.seal()
    return vault


@pytest.fixture
def publish():
    """Gives the address of a vault's present files."""
    return lambda vault: vault.path


def export(vault, origin, folder, *words, exits=0):
    result = cli("export", "--from", origin, "--key", vault.public, "-o", folder, *words)
    assert result.exit_code == exits, result.output
    assert folder.exists() == (exits == 0) and not list(folder.parent.glob(".export-*"))
    return result


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def found(origin, *words, exits=0):
    result = cli("search", "--from", origin, "--json", *words)
    assert result.exit_code == exits, result.output
    return [json.loads(line)["event"] for line in result.stdout.splitlines()]


def queued(stage, name):
    entries = stage.do(lambda store: entries_of(store, keys.outbox(name)))
    return [one for entry in entries for one in packs.open_events(entry)]


class TestAnyStorage:
    def test_an_export_has_each_event_once_in_order_and_can_be_repeated(self, spring, publish, tmp_path):
        export(spring, publish(spring), first := tmp_path / "first", "--month", "2026-03", "--csv")
        assert read_ndjson(first / "events.ndjson") == spring.march
        manifest = json.loads((first / "manifest.json").read_text())
        assert (manifest["head"], manifest["events"], manifest["repeats"]) == (spring.heads[-1].sha256, 5, 1)
        days = [(day["date"], day["objects"], day["written_after_the_period"]) for day in manifest["days"]]
        assert days == [("2026-03-02", 2, 0), ("2026-03-15", 1, 1), ("2026-03-31", 1, 0)]
        for name, sha256 in manifest["sha256"].items():
            assert hashlib.sha256((first / name).read_bytes()).hexdigest() == sha256
        subprocess.run(["sha256sum", "--quiet", "-c", first / "objects.sha256"], cwd=spring.path, check=True)

        # The page's command gives the same bytes from a plain copy, although the archive has grown.
        write(spring, [at("03-20T08:00:00")], at="2026-06-01T08:00")
        spring.seal()
        copy = shutil.copytree(spring.path, tmp_path / "copy", copy_function=shutil.copy)
        names = {"ARCHIVE": copy, "KEY.pub": spring.public, "FOLDER": tmp_path / "second"}
        command = shlex.split((first / "report.txt").read_text().splitlines()[-1])
        assert "1 digest after this head" in cli(*[names.get(word, word) for word in command[1:]]).stderr
        assert files_in(tmp_path / "second") == files_in(first)

    def test_an_event_appended_to_april_is_never_given_out(self, spring, publish, make_stage, tmp_path):
        append(spring, spring.names["april"], at("03-10T08:00:00", author_name="Forged"))
        stage, origin = make_stage(), publish(spring)
        run(stage, "replay", "--to", "siem", "--from", origin, *MARCH)
        assert set(ids(stage.waiting("siem"))) == set(ids(spring.march))
        said = run(stage, "replay", "--to", "archive", "--from", origin, exits=1).stderr
        assert f"{spring.names['april']} has " in said and "bytes more than was sealed" in said
        assert "Forged" not in str(stage.waiting("archive")) and len(stage.waiting("archive")) == 7
        assert found(origin, "Forged", exits=1) == []
        export(spring, origin, tmp_path / "march", "--month", "2026-03")
        export(spring, origin, tmp_path / "april", "--month", "2026-04", exits=1)

    def test_a_missing_object_fails_each_command(self, spring, publish, make_stage, tmp_path):
        (spring.path / spring.names["late"]).unlink()
        stage, origin = make_stage(), publish(spring)
        result = run(stage, "replay", "--to", "siem", "--from", origin, exits=1)
        assert f"{spring.names['late']} is missing" in result.stderr and "Queued 7 events" in result.stdout
        assert "is missing" in export(spring, origin, tmp_path / "out", "--month", "2026-03", exits=1).stderr
        assert len(found(origin, *MARCH, exits=1)) == 5

    def test_a_planted_object_is_not_sent_but_a_new_one_is(self, spring, publish, make_stage, tmp_path):
        planted = write(spring, [at("03-09T08:00:00")], at="2026-03-09T08:01", listed=False)
        write(spring, new := [at("05-05T08:03:00")], at="2026-05-05T08:04", listed=False)
        stage, origin = make_stage(), publish(spring)
        said = run(stage, "replay", "--to", "siem", "--from", origin, "--since", "2026-03-03", exits=1).stderr
        assert f"{planted} is in no digest" in said and "no digest seals 1 object yet" in said
        assert ids(stage.waiting("siem")) == ids([*spring.march[3:], *spring.april, *new])
        export(spring, origin, tmp_path / "out", "--month", "2026-03", exits=1)
        period = ("--since", "2026-05-05", "--until", rfc3339(spring.heads[-1].time_ms))
        assert "left out 1 object" in export(spring, origin, tmp_path / "may", *period).stderr

    def test_a_fresh_plant_cannot_add_to_the_past(self, spring, publish, make_stage, tmp_path):
        forged = at("03-09T08:00:00")
        among_old = write(spring, [forged], at="2026-05-05T08:04", listed=False)
        disguised = write(spring, [at("05-05T08:03:00")], at="2026-05-05T08:04", listed=False)
        spring.put(disguised, gzip.compress(json.dumps(forged).encode()))
        stage, origin = make_stage(), publish(spring)
        said = run(stage, "replay", "--to", "siem", "--from", origin, exits=1).stderr
        assert f"{among_old} is in no digest" in said and f"{disguised} is in no digest" in said
        assert forged not in stage.waiting("siem") and len(stage.waiting("siem")) == 8
        export(spring, origin, tmp_path / "out", "--month", "2026-03", exits=1)

    def test_digests_moved_into_a_folder_do_not_lift_the_seal(self, spring, publish, make_stage):
        shutil.copytree(spring.path, spring.path / "inner")
        shutil.rmtree(spring.path / "digests")
        planted = write(spring, [forged := at("03-09T08:00:00")], at="2026-03-09T08:01", listed=False)
        stage = make_stage()
        words = ("--to", "siem", "--from", publish(spring), "--key", spring.public)
        assert f"{planted} is in no digest" in run(stage, "replay", *words, exits=1).stderr
        assert forged not in stage.waiting("siem")

    def test_each_source_goes_to_its_own_siem(self, vault, publish, make_stage):
        own, labs, old = [at("03-02T08:00:00")], [at("03-02T08:00:01")], [at("03-01T08:00:00")]
        write(vault, old, at="2026-03-01T08:01", old=True)
        write(vault, own, at="2026-03-02T08:01")
        write(vault, labs, at="2026-03-02T08:01", source="labs")
        vault.seal()
        stage, origin = make_stage(**TWO_SIEMS), publish(vault)
        assert "give --source" in run(stage, "replay", "--to", "siem", "--from", origin, exits=2).stderr
        for name in ("siem", "other"):
            run(stage, "replay", "--to", name, "--from", origin, "--source", "labs")
        assert (stage.waiting("siem"), stage.waiting("other")) == (own, old + labs)
        assert {one.source for one in queued(stage, "other")} == {"labs"}
        assert found(origin, "--match", "source=labs", exits=2) == []
        assert found(origin, "--match", "source=labs", "--source", "gitlab") == labs
        words = ("--to", "other", "--from", origin, "--source", "gitlab", "--until", "2026-03-01T12:00:00Z")
        said = run(stage, "replay", *words).output
        assert "--ignore-routes" in said and "count as those of gitlab. --source" in said

    def test_a_second_replay_gives_the_same_ids_under_redaction(self, vault, publish, make_stage, build):
        write(
            vault, [at("03-02T08:00:00", id=1, ip_address=f"192.0.2.{n}") for n in range(3)], at="2026-03-03"
        )
        vault.seal()
        stage, origin = make_stage(), publish(vault)
        for _ in range(2):
            run(stage, "replay", "--to", "siem", "--from", origin)
        elastic = build(
            "elasticsearch", url="http://127.0.0.1:1", index="audit", redact={"remove": ["ip_address"]}
        )
        documents = [elastic.record(one).data for one in queued(stage, "siem")]
        assert documents[:3] == documents[3:] and len(set(documents)) == 3

    def test_an_interrupted_replay_resumes_unless_its_events_have_changed(
        self, spring, publish, make_stage, monkeypatch
    ):
        stage, add, calls = make_stage(), outbox.add_replayed, []
        monkeypatch.setattr(packs, "PACK_EVENTS", 2)

        async def breaks_off(*arguments):
            calls.append(arguments)
            if len(calls) == 3:
                raise RuntimeError("interrupted")
            await add(*arguments)

        def replay(to, *more, interrupted=False):
            calls[:] = [] if interrupted else [None] * 3
            return run(stage, "replay", "--to", to, "--from", publish(spring), *MARCH, *more).output

        monkeypatch.setattr(outbox, "add_replayed", breaks_off)
        for name in ("siem", "archive"):
            with pytest.raises(RuntimeError):
                replay(name, interrupted=True)
        assert "Resumed after 4 events" in replay("siem")
        assert ids(stage.waiting("siem")) == ids([*spring.march, spring.march[0]])
        assert "Queued 6 events" in replay("siem")
        with pytest.raises(RuntimeError):
            replay("siem", interrupted=True)
        assert "Queued 6 events" in replay("siem", "--restart")
        write(spring, early := [at("03-01T08:00:00")], at="2026-06-01T08:00")
        spring.seal()
        assert "begins anew" in replay("archive")
        assert ids(stage.waiting("archive")[4:]) == ids([*early, *spring.march, spring.march[0]])

    def test_a_bare_date_in_until_keeps_its_meaning_with_a_note(self, spring, publish, make_stage, tmp_path):
        origin, period = publish(spring), ("--since", "2026-03-15", "--until", "2026-03-31")
        for result in (
            cli("search", "--from", origin, *period),
            export(spring, origin, tmp_path / "out", *period),
            run(make_stage(), "replay", "--to", "siem", "--dry-run", "--from", origin, *period),
        ):
            assert result.stderr.count("give 2026-03-31T23:59:59.999Z") == 1
        assert read_ndjson(tmp_path / "out/events.ndjson") == [spring.march[3]]


def test_a_search_needs_no_configuration_and_reads_only_its_days(spring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("february", "april"):
        spring.put(spring.names[name], b"never read")
    assert set(ids(found("vault", "mira", *MARCH))) == set(ids([spring.march[0], *spring.march[3:]]))
    table = cli("search", "--from", "vault", "author_name=Mira", *MARCH, "-n", "2")
    assert [line.split()[0] for line in table.stdout.splitlines()] == [
        "CREATED",
        "2026-03-15T12:00:00Z",
        "2026-03-31T18:00:00Z",
    ]
    assert table.stderr == "The newest 2. --limit shows more.\n"
    assert "sealed archive in vault/" in cli("search", "--from", tmp_path).stderr
    assert "has no seal" in cli("search", "--from", "vault/2026/03").stderr


def test_an_export_sorts_more_than_it_holds_in_memory(vault, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_SORTED_AT_ONCE_BYTES", 5000)
    items = [event(created_at=rfc3339(parse_ms("2026-03-02") + n * 10 * MINUTE)) for n in range(3000)]
    for start in (2, 0, 1, 0):
        write(vault, items[start::3][::-1], at="2026-04-01T08:00")
    vault.seal()
    export(vault, vault.path, tmp_path / "out", "--month", "2026-03")
    assert read_ndjson(tmp_path / "out/events.ndjson") == items


def test_large_objects_other_shapes_and_early_arrivals_are_exported(vault, tmp_path):
    early = [at("03-01T00:00:05")]
    write(vault, early, at="2026-02-28T23:50")
    vault.seal()
    large = [at(f"03-02T08:00:0{n}", note=os.urandom(900_000).hex()) for n in range(3)]
    log_line = {"time": "2026-03-03T08:00:00.000Z", "author_id": 7, "entity_id": 1}
    write(vault, [log_line, *large], at="2026-04-01T08:00")
    vault.seal()
    export(vault, vault.path, tmp_path / "out", "--month", "2026-03")
    assert read_ndjson(tmp_path / "out/events.ndjson") == [*early, *large, log_line]
    assert found(vault.path, "event_type=audit_operation") == [log_line]


def test_no_cell_of_the_table_is_a_formula(vault, tmp_path):
    names = ["=1+1", " @SUM(1)", "-2", "+3", "a;=4", "\t=5", "Zoë"]
    items = [at(f"03-02T08:00:0{n}", author_name=name, author_id=-1) for n, name in enumerate(names)]
    write(vault, items, at="2026-04-01T08:00")
    vault.seal()
    export(vault, vault.path, tmp_path / "out", "--month", "2026-03", "--csv")
    with (tmp_path / "out/events.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    safe = ["'=1+1", "' @SUM(1)", "'-2", "'+3", "a;'=4", "\\u0009=5", "Zoë"]
    assert [row["author_name"] for row in rows] == safe
    assert (rows[0]["time"], rows[0]["author_id"]) == ("2026-03-02T08:00:00.000Z", "-1")


def test_an_export_needs_a_whole_chain_of_the_key_that_reaches_the_end(spring, tmp_path):
    def refusal(*words, exits=1):
        return export(spring, spring.path, tmp_path / "out", *words, exits=exits).stderr

    assert "the chain ends at 2026-05-05" in refusal("--month", "2026-05")
    assert "no digest of the period has the expected one" in refusal("--month", "2026-03", "--head", "0" * 64)
    assert "either with --month" in refusal("--since", "2026-03-01", exits=2)
    assert "either with --month" in refusal("--month", "2026-03", *MARCH, exits=2)
    assert "outside the archive" in export(spring, spring.path, spring.path / "x", *MARCH, exits=2).stderr
    open_period = ("--since", "2026-03-01", "--until", rfc3339(now_ms() + DAY))
    assert "not over" in export(spring, spring.path, tmp_path / "open", *open_period).stderr
    assert "INCOMPLETE" in (tmp_path / "open/report.txt").read_text()
    assert (
        "chain begins at 2026-02-27"
        in export(spring, spring.path, tmp_path / "feb", "--month", "2026-02").stderr
    )
    # A later digest may list a late object, so it bears on March too.
    spring.digest(5).unlink()
    assert "5.note is missing" in refusal("--month", "2026-03")
    shutil.rmtree(spring.path / "digests")
    assert "holds no digest" in refusal("--month", "2026-03")


def test_a_replay_trusts_only_the_relay_s_key_wherever_it_is_pointed(spring, make_stage, tmp_path):
    sealed = {"type": "archive", "path": str(spring.path), "seal": {"key": str(spring.key_path)}}
    stage = make_stage(destinations={"siem": {"type": "stdout"}, "sealed": sealed})
    spring.keys = [new_key(tmp_path / "stranger.key")]
    forged = write(spring, [at("03-09T08:00:00")], at="2026-06-01T08:00")
    spring.seal()
    for origin, count in (
        ("sealed", 8),
        (spring.path, 8),
        (spring.path / "2026/03", 6),
        (spring.path / forged, 0),
    ):
        result = run(stage, "replay", "--to", "siem", "--dry-run", "--from", origin, exits=1)
        assert (
            "signed by none of the given keys" in result.stderr and f"queue {count} events" in result.stdout
        )
    (tmp_path / "all").mkdir()
    shutil.copytree(spring.path, tmp_path / "all/copy")
    (tmp_path / "all/copy" / spring.names["april"]).unlink()
    (tmp_path / "all/saved").write_text(json.dumps(event()))
    result = run(stage, "replay", "--to", "siem", "--dry-run", "--from", tmp_path / "all", exits=1)
    assert "is missing" in result.stderr and "without --key" in result.stderr and "9 events" in result.stdout


def test_a_replay_asks_redis_which_unsealed_objects_are_the_relay_s(spring, make_stage):
    stage = make_stage()
    write(spring, own := [at("03-09T08:00:00")], at=rfc3339(now_ms()))
    planted = write(spring, [event(created_at=rfc3339(now_ms()))], at=rfc3339(now_ms()), listed=False)

    async def announce(store):
        shared = SharedSeal(store, str(spring.path))
        await shared.advance(spring.heads[-1])
        await shared.confirm("", spring.lines[0])

    stage.do(announce)
    said = run(
        stage, "replay", "--to", "siem", "--from", spring.path, "--since", "2026-03-09", exits=1
    ).stderr
    assert f"{planted} is in no digest, and the relay has not written it" in said
    assert ids(stage.waiting("siem")) == ids([*own, *spring.march[3:], *spring.april])


def test_a_replay_misses_what_was_cut_from_the_end(spring, make_stage):
    stage, waiting = make_stage(), write(spring, [at("05-05T08:03:00")], at="2026-05-05T08:04")
    for path in (spring.digest(6), spring.path / spring.names["late"], spring.path / waiting):
        path.unlink()
    words = ("replay", "--to", "siem", "--dry-run", "--from", spring.path)
    assert "the chain ends at 2026-04-02" in run(stage, *words).stderr
    assert "the chain ends at 2026-04-02" in cli("search", "--from", spring.path).stderr

    async def announce(store):
        shared = SharedSeal(store, str(spring.path))
        await shared.advance(spring.heads[-1])
        await shared.confirm("", spring.lines[0])

    stage.do(announce)
    said = run(stage, *words, exits=1).stderr
    assert "6.note is the head that the relay remembers" in said and f"{waiting} is missing" in said


@pytest.mark.long
def test_a_killed_replay_resumes_and_loses_nothing(vault, make_stage):
    items = [event(created_at=rfc3339(parse_ms("2026-03-02") + n)) for n in range(1000)]
    write(vault, items, at="2026-03-03")
    vault.seal()
    stage = make_stage()
    stage.report()  # With a worker that takes nothing, the replay waits after its first portion.
    words = ("replay", "--to", "siem", "--from", str(vault.path))
    with in_background(stage, *words) as process:
        until(lambda: "waiting for siem" in process.printed(), "the replay to wait", 60)
        process.kill()
    assert 0 < (before := len(stage.waiting("siem"))) < len(items)
    run(stage, "pause", "siem")
    assert f"Resumed after {before} events" in run(stage, *words).output
    assert stage.waiting("siem") == items


def test_copies_that_differ_only_by_look_ups_are_one_event(vault, tmp_path):
    one = at("03-02T08:00:00", author_name="A")
    copies = [one | {"author_name": "B"}, one | {"relay_author": {"username": "a"}, "relay_place": {}}]
    nameless = {key: value for key, value in one.items() if key != "id"}
    others = [one | {"entity_path": "other"}, nameless, nameless | {"author_name": "B"}]
    write(vault, [one, *copies, *others], at="2026-04-01T08:00")
    vault.seal()
    export(vault, vault.path, tmp_path / "out", "--month", "2026-03")
    exported = read_ndjson(tmp_path / "out/events.ndjson")
    assert len(exported) == 4 and all(other in exported for other in others)


def test_an_export_can_be_repeated_after_a_change_of_keys(spring, tmp_path):
    words = ("--month", "2026-03", "--head", spring.heads[-1].sha256)
    export(spring, spring.path, tmp_path / "first", *words)
    spring.keys = [new_key(tmp_path / "next.key")]
    spring.seal()
    export(spring, spring.path, tmp_path / "second", *words, "--key", tmp_path / "next.key.pub")
    assert files_in(tmp_path / "second") == files_in(tmp_path / "first")


def test_a_search_shows_a_backfill_at_once_but_an_export_waits_for_its_digest(spring, tmp_path):
    spring.clock = now_ms() - 2 * MINUTE
    spring.seal()
    write(spring, late := [at("03-09T08:00:00", author_name="Late")], at=rfc3339(now_ms()))
    assert found(spring.path, "author_name=Late") == late
    assert "no digest seals 1 object yet" in cli("search", "--from", spring.path).stderr
    assert "after the next digest" in export(spring, spring.path, tmp_path / "out", *MARCH, exits=1).stderr


@pytest.mark.parametrize("name", ["ocsf", "ecs"])
def test_asking_another_format_by_gitlab_s_fields_warns(vault, build, name):
    record = build("stdout", format=name).record(received(event(author_id=7)))
    (one,) = objects_of([record], sealed=False)
    vault.put(one.name, one.body)
    assert "holds OCSF or ECS" in cli("search", "--from", vault.path, "author_id=7").stderr
    assert "OCSF" not in cli("search", "--from", vault.path, "acme").stderr


def test_the_source_changes_neither_the_lines_nor_the_form_of_the_names():
    items = [received(event(), source=source) for source in ("gitlab", "labs", "gitlab")]
    objects = objects_of([Record(one, one.line) for one in items], sealed=True)
    assert [layout.source_of(one.body[: layout.HEADER_BYTES]) for one in objects] == ["gitlab", "labs"]
    unpacked = subprocess.run(["gzip", "-dc"], input=objects[0].body, capture_output=True, check=True)
    assert unpacked.stdout.splitlines() == [items[0].line, items[2].line]
    assert all(layout.first_event_ms(one.name) for one in objects)

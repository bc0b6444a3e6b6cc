"""A seal in a bucket: moto's server, with the faults of real stores put in front of it."""

import gzip
import json
import logging
import os
from pathlib import Path

import botocore.session
import pytest
from multidict import CIMultiDict

from relay.cli.context import BadConfiguration
from relay.cli.options import storages
from relay.config import ConfigError
from relay.destinations.outcomes import Outcome, Result, SendError
from relay.destinations.replies import Reply
from relay.destinations.s3 import bucket as s3_bucket
from relay.events.times import now_ms
from relay.seal import layout
from relay.seal.storage import StorageError
from relay.seal.verify import Period, Verifier
from tests.destinations.calls import aged, attempt, outcomes, probe, records
from tests.harness.commands import run, wait_for
from tests.harness.events import event, events, ids, read_ndjson
from tests.harness.relay import FAST
from tests.harness.waiting import free_port, until
from tests.seal.chains import configured, eventually, notice
from tests.seal.vaults import MINUTE, cli, findings, verified

LOGIN = {"access_key_id": "testing", "secret_access_key": "testing-secret"}
PREFIX = "git lab/é+"


@pytest.fixture(scope="module")
def moto_url():
    from moto.server import ThreadedMotoServer

    # Its thread would log into the standard error of a command that runs in this process.
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    yield f"http://127.0.0.1:{port}"
    server.stop()


@pytest.fixture
def bucket(moto_url, vault):
    login = {f"aws_{key}": value for key, value in LOGIN.items()}
    client = botocore.session.Session().create_client("s3", "us-east-1", endpoint_url=moto_url, **login)
    client.name = f"audit-{os.urandom(4).hex()}"
    client.create_bucket(Bucket=client.name)
    client.settings = {"endpoint": moto_url, "bucket": client.name, "prefix": PREFIX, **LOGIN}
    client.sealed = client.settings | {"seal": {"key": str(vault.key_path)}}
    return client


def error(status, code):
    return Reply(status, CIMultiDict(), f"<Error><Code>{code}</Code></Error>".encode())


def in_front(destination, answer):
    """`answer` gets the method, the path, the headers, and a function that passes the request on."""
    real = destination._signed

    async def signed(method, rest, headers, body=None):
        return await answer(method, rest, headers, lambda: real(method, rest, headers, body))

    destination._signed = signed


async def check(destination, vault):
    verifier = Verifier(destination.storage, [vault.keys[0].public], Period())
    await verifier.run()
    return verifier.report


def test_a_bucket_is_sealed_verified_and_replayed_in_place(make_relay, bucket, vault, tmp_path):
    sealed = {"type": "s3", **bucket.settings, **FAST, "seal": {"key": vault.key_path, "every": "300ms"}}
    relay = make_relay(
        destinations={"vault": sealed, "copy": {"type": "file", "path": "copy.ndjson"}},
        routes=[{"to": ["vault"]}, {"match": {"id": "never"}, "to": ["copy"]}],
    )
    sent = [*events(3), event(created_at="2026-03-05T00:00:00.000Z")]
    relay.send(sent)
    wait_for(relay, "vault", delivered=4)
    until(lambda: wait_for(relay, "vault")["seal"]["head"], "the first digest")
    result = run(relay, "replay", "--to", "copy", "--ignore-routes", "--from", "vault")
    assert result.stdout == "Queued 4 events for copy.\n" and "--key" not in result.stderr
    until(lambda: ids(read_ndjson(relay.folder / "copy.ndjson")) == ids(sent))
    address = f"s3://{bucket.name}/{PREFIX}"
    for more, count in (([address, "--since", "2026-03-05"], 1), ([f"{address}/2026/03/04"], 3)):
        words = ("replay", "--to", "copy", "--ignore-routes", "--dry-run", "--from", *more)
        assert f"Would queue {count} event" in run(relay, *words).output
    assert relay.stop() == 0

    words = ("--destination", "vault", "-c", relay.path)
    report = verified(*words, "--head", relay.logged("archive_sealed")[-1]["head"])
    assert (report["verified"], report["objects"], report["events"]) == (True, 2, 4)
    names = [one["Key"] for one in bucket.list_objects_v2(Bucket=bucket.name)["Contents"]]
    for name in names:
        vault.put(
            name.removeprefix(f"{PREFIX}/"), bucket.get_object(Bucket=bucket.name, Key=name)["Body"].read()
        )
    assert vault.verify()["head"] == report["head"]
    bucket.put_object(Bucket=bucket.name, Key=names[0], Body=b"")
    bucket.delete_object(Bucket=bucket.name, Key=names[1])
    first, second = (name.removeprefix(f"{PREFIX}/") for name in names[:2])
    expected = [("object_changed", first), ("object_missing", second)]
    assert findings(verified(*words, "--key", vault.public)) == expected
    assert cli("verify", "--destination", "copy", "-c", relay.path).exit_code == 2


async def test_a_long_listing_and_a_large_object_are_read_whole(bucket, build, monkeypatch):
    async def short_pages(method, rest, headers, _):
        return await real(method, rest.replace("&prefix", "&max-keys=2&prefix"), headers)

    monkeypatch.setattr(s3_bucket, "MAX_REPLY_BYTES", 1000)
    body, names = os.urandom(2500), [f"a/{n} +%ü" for n in range(5)]
    for name in (*names, "a/"):
        bucket.put_object(Bucket=bucket.name, Key=f"{PREFIX}/{name}", Body=body * (name != "a/"))
    destination = build("s3", **bucket.settings)
    real = destination._signed
    in_front(destination, short_pages)
    assert [item.name async for item in destination.storage.items("a/")] == names
    assert await destination.storage.read(names[0], 9999) == body
    assert await destination.storage.read(names[0], 1499) == body[:1500]
    assert await destination.storage.read("absent", 10) is None


async def test_a_digest_is_created_once_also_when_the_reply_is_lost(bucket, build):
    async def lose_one_reply(method, rest, headers, go_on):
        reply = await go_on()
        if lost:
            raise SendError(lost.pop())
        return reply

    destination, lost = build("s3", **bucket.settings), [Result(Outcome.RETRY, "no reply")]
    in_front(destination, lose_one_reply)
    create, name = destination.storage.create, layout.digest_name(1)
    assert [await create(name, b"one"), await create(name, b"other"), await create("2", b"x")] == [
        True,
        False,
        True,
    ]
    assert (await destination.storage.read(name, 10), destination.storage.ignores_conditions) == (
        b"one",
        False,
    )


@pytest.mark.parametrize("way", ["ignores", "refuses"])
async def test_a_store_without_conditional_writes_is_sealed_with_a_note(bucket, build, vault, store, way):
    async def no_conditions(method, rest, headers, go_on):
        if headers.pop("if-none-match", None) and way == "refuses":
            return error(501, "NotImplemented")
        return await go_on()

    destination = build("s3", **bucket.sealed)
    in_front(destination, no_conditions)
    destination.start(store)
    await eventually(lambda: notice("seal_unconditional", destination.name))
    await destination.close()
    assert (await check(destination, vault)).verified


async def test_a_write_once_bucket_s_second_name_is_sealed_too(bucket, build, vault, store):
    async def write_once(method, rest, headers, go_on):
        if method == "HEAD" or (method == "PUT" and rest in written):
            return error(403, "AccessDenied")
        reply = await go_on()
        written.extend([rest] * (method == "PUT"))
        if rest.endswith(".gz") and method == "PUT" and lost:
            raise SendError(lost.pop())
        return reply

    destination, written, lost = build("s3", **bucket.sealed), [], [Result(Outcome.RETRY, "no reply")]
    in_front(destination, write_once)
    destination.start(store)
    batch = records(destination, aged())
    assert [(await attempt(destination, batch))[0].outcome for _ in range(2)] == ["retry", "delivered"]
    await destination.close()
    report = await check(destination, vault)
    assert (report.verified, report.events, report.counts) == (True, 1, {"crash": 1})


async def test_digests_stay_out_of_cold_storage(bucket, build, store):
    destination = build("s3", **bucket.sealed, headers={"x-amz-storage-class": "GLACIER"})
    destination.start(store)
    assert await outcomes(destination, aged()) == ["delivered"]
    await destination.close()
    stored = bucket.list_objects_v2(Bucket=bucket.name)["Contents"]
    assert {(one["Key"][-3:], one["StorageClass"]) for one in stored} == {
        (".gz", "GLACIER"),
        ("ote", "STANDARD"),
    }


async def test_a_role_that_may_not_read_fails_the_probe_with_the_right_that_it_lacks(bucket, build):
    async def writes_only(method, rest, headers, go_on):
        return error(403, "AccessDenied")

    destination = build("s3", **bucket.sealed)
    in_front(destination, writes_only)
    found = await probe(destination)
    assert (found.verdict, "s3:GetObject" in found.detail) == ("failed", True)


@pytest.mark.parametrize(
    "reply",
    [
        error(503, "SlowDown"),
        error(404, "NoSuchBucket"),
        Reply(200, CIMultiDict(), b"<html>Sign in</html>"),
        Reply(200, CIMultiDict(), b"<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"),
        Reply(200, CIMultiDict(), b'<!DOCTYPE a [<!ENTITY b "c">]><ListBucketResult>&b;</ListBucketResult>'),
    ],
)
async def test_a_store_that_fails_gives_no_verdict(bucket, build, vault, monkeypatch, reply):
    async def fail(*_):
        return reply

    monkeypatch.setattr(s3_bucket, "_FIRST_RETRY_SECONDS", 0)
    destination = build("s3", **bucket.settings)
    in_front(destination, fail)
    with pytest.raises(StorageError):
        await check(destination, vault)


async def test_a_header_that_lets_readers_unpack_the_objects_is_refused(bucket, build):
    with pytest.raises(ConfigError, match="Content-Encoding"):
        build("s3", **bucket.sealed, headers={"Content-Encoding": "gzip"})


def test_an_address_borrows_the_settings_of_the_destination_that_fits_best(tmp_path):
    ours = {"type": "s3", "bucket": "audit"}
    loaded = configured(
        tmp_path, a=ours | {"prefix": "a", "region": "one"}, b=ours | {"prefix": "b", "region": "two"}
    )
    found = [
        storages.settings_at(loaded.path, loaded.config, f"s3://{end}") for end in ("audit/b/2026", "other")
    ]
    assert [(s.bucket, s.prefix, s.region) for s in found] == [
        ("audit", "b/2026", "two"),
        ("other", "", None),
    ]
    for address in ("s3://", "s3://audit/../up"):
        with pytest.raises(BadConfiguration):
            storages.settings_at(loaded.path, loaded.config, address)


def test_a_replay_names_what_it_cannot_read_and_goes_on(make_relay, bucket):
    relay = make_relay(start=False, destinations={"vault": {"type": "s3", **bucket.settings}})
    words = ("replay", "--to", "vault", "--dry-run", "--from")
    assert "holds no *.ndjson.gz" in run(relay, *words, "vault", exits=2).output
    assert "does not exist" in run(relay, *words, "vaul", exits=2).output
    body = gzip.compress(json.dumps(event()).encode())
    for name, data, kind in (("a", body[:-9], "STANDARD"), ("b", body, "GLACIER"), ("c", body, "STANDARD")):
        bucket.put_object(Bucket=bucket.name, Key=f"{PREFIX}/{name}.ndjson.gz", Body=data, StorageClass=kind)
    output = run(relay, *words, "vault", exits=1).output
    for text in ("a.ndjson.gz cannot be read", "b.ndjson.gz: HTTP 403 InvalidObjectState", "queue 1 event"):
        assert text in output


def test_verify_takes_an_address_with_or_without_a_configuration(bucket, vault, monkeypatch, tmp_path):
    vault.clock = now_ms() - 10 * MINUTE
    for path in filter(Path.is_file, vault.fill(2).path.rglob("*")):
        key = f"{PREFIX}/{path.relative_to(vault.path)}"
        bucket.put_object(Bucket=bucket.name, Key=key, Body=path.read_bytes())
    words = (f"s3://{bucket.name}/{PREFIX}", "--key", vault.public)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "no address")
    refused = cli("verify", *words)
    assert (refused.exit_code, "AWS_ENDPOINT_URL is not a URL" in refused.stderr) == (2, True)
    path = configured(tmp_path, vault={"type": "s3", **bucket.settings}).path
    assert verified(*words, "-c", path)["objects"] == 2
    for name, value in {**LOGIN, "endpoint_url_s3": bucket.settings["endpoint"]}.items():
        monkeypatch.setenv(f"AWS_{name.upper()}", value)
    assert verified(*words)["objects"] == 2


async def test_a_bucket_that_will_not_show_its_versions_still_gets_its_verdict(bucket, build, vault):
    async def answer(method, rest, headers, send):
        return error(403, "AccessDenied") if "versions=" in rest else await send()

    in_front(destination := build("s3", **bucket.settings), answer)
    report = await check(destination, vault)
    assert (report.counts, "403 AccessDenied" in report.versions_error) == ({"no_digests": 1}, True)

"""The type `s3` against MinIO itself."""

import json
import re
import shlex
import uuid
from pathlib import Path

import botocore.session
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from relay.destinations.s3 import bucket as s3_bucket
from relay.seal import layout
from relay.seal.storage import StorageError
from tests.destinations.calls import attempt, probe, records
from tests.harness.commands import run, status, wait_for
from tests.harness.events import event, events, ids, read_ndjson
from tests.harness.relay import FAST
from tests.harness.waiting import until
from tests.real.servers import Minio
from tests.seal.test_questions import TestAnyStorage, spring  # noqa: F401
from tests.seal.vaults import Vault, cli, findings, verified

pytestmark = pytest.mark.real

PREFIX = "git lab/é+"
ENCRYPTED = {"x-amz-server-side-encryption": "AES256"}


@pytest.fixture(scope="module")
def minio(server_program, tmp_path_factory):
    with Minio(server_program("minio"), tmp_path_factory.mktemp("minio")) as server:
        yield server


def connect(minio, service, key, secret, token=None):
    login = {"aws_access_key_id": key, "aws_secret_access_key": secret, "aws_session_token": token}
    session, direct = botocore.session.Session(), Config(proxies={})
    return session.create_client(service, "us-east-1", endpoint_url=minio.url, config=direct, **login)


@pytest.fixture
def client(minio):
    return connect(minio, "s3", minio.USER, minio.PASSWORD)


@pytest.fixture
def locked(minio, client):
    """A destination for a new bucket, in which Object Lock keeps every version for a day."""
    name = uuid.uuid4().hex
    client.create_bucket(Bucket=name, ObjectLockEnabledForBucket=True)
    lock = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}}
    client.put_object_lock_configuration(Bucket=name, ObjectLockConfiguration=lock)
    login = {"access_key_id": minio.USER, "secret_access_key": minio.PASSWORD}
    return {"type": "s3", "endpoint": minio.url, "bucket": name, "prefix": PREFIX, **login, **FAST}


@pytest.fixture
def vault(tmp_path):
    return Vault(tmp_path)


@pytest.fixture
def publish(minio, client, monkeypatch):
    """For `TestAnyStorage`: uploads a vault's present files, and gives their address."""
    client.create_bucket(Bucket=(name := uuid.uuid4().hex))
    login = {"ACCESS_KEY_ID": minio.USER, "SECRET_ACCESS_KEY": minio.PASSWORD, "ENDPOINT_URL": minio.url}
    for variable, value in login.items():
        monkeypatch.setenv(f"AWS_{variable}", value)

    def upload(vault):
        for path in vault.path.rglob("*.*"):
            client.put_object(
                Bucket=name, Key=f"{PREFIX}/{path.relative_to(vault.path)}", Body=path.read_bytes()
            )
        return f"s3://{name}/{PREFIX}"

    return upload


def test_a_locked_bucket_is_sealed_verified_and_replayed(make_relay, minio, locked, client, tmp_path):
    vault = Vault(tmp_path)
    seal = {"key": vault.key_path, "every": "300ms", "verify_every": "1s"}
    sealed = locked | {"seal": seal, "headers": {"If-None-Match": "*"}}
    relay = make_relay(
        destinations={"vault": sealed, "copy": {"type": "file", "path": "copy.ndjson"}},
        routes=[{"to": ["vault"]}, {"match": {"id": "never"}, "to": ["copy"]}],
    )
    relay.send(sent := [*events(3), event(created_at="2026-03-05T00:00:00.000Z")])
    wait_for(relay, "vault", delivered=4)
    until(lambda: wait_for(relay, "vault")["seal"]["head"], "the first digest")
    run(relay, "replay", "--to", "copy", "--ignore-routes", "--from", "vault")
    until(lambda: ids(read_ndjson(relay.folder / "copy.ndjson")) == ids(sent))
    until(lambda: relay.metric("relay_archive_verification", outcome="verified"), lambda: status(relay))
    assert status(relay)["problems"] == []
    assert relay.stop() == 0

    words = ("--destination", "vault", "-c", relay.path, "--head", relay.logged("archive_sealed")[-1]["head"])
    report = verified(*words)
    assert (report["verified"], report["objects"], report["events"]) == (True, 2, 4)

    # The lock keeps the versions, but lets a newer one or a delete marker hide them.
    bucket = {"Bucket": locked["bucket"]}
    first, second = client.list_object_versions(**bucket, Prefix=f"{PREFIX}/2026/")["Versions"]
    with pytest.raises(ClientError, match="WORM"):
        client.delete_object(**bucket, Key=first["Key"], VersionId=first["VersionId"])
    client.put_object(**bucket, Key=first["Key"], Body=b"other")
    client.delete_object(**bucket, Key=second["Key"])
    assert [kind for kind, _ in findings(verified(*words))] == ["object_changed", "object_missing"]

    # So can digests be hidden: one inside the chain, and the newest.
    hidden = [layout.digest_name(number) for number in (1, report["last_digest"])]
    client.put_object(**bucket, Key=f"{PREFIX}/{hidden[0]}", Body=b"other")
    client.delete_object(**bucket, Key=f"{PREFIX}/{hidden[1]}")
    client.put_object(**bucket, Key=first["Key"], Body=b"a third")
    address = (f"s3://{locked['bucket']}/{PREFIX}", "--key", vault.public, *words[2:])
    for _ in range(2):  # A hidden digest hides the faults of its objects.
        for command in re.findall(r"^  (aws .*)", cli("verify", *address).stdout, re.MULTILINE):
            match shlex.split(command):
                case [
                    "aws",
                    "--endpoint-url",
                    minio.url,
                    "s3api",
                    "copy-object",
                    "--bucket",
                    name,
                    "--key",
                    key,
                    "--copy-source",
                    source,
                ]:
                    client.copy_object(Bucket=name, Key=key, CopySource=source)
    report = verified(*address)
    assert (report["verified"], report["events"], report["restorable"]) == (True, 4, [])


def test_the_documented_policy_stops_a_delete_marker_but_minio_lacks_its_condition(minio, locked, client):
    page = (Path(__file__).parents[2] / "docs" / "destinations" / "s3.md").read_text()
    text = re.search(r"```json\n(.*?)```", page, re.DOTALL)[1].replace("acme-audit", locked["bucket"])
    with pytest.raises(ClientError, match="invalid condition key 's3:if-none-match'"):
        client.put_bucket_policy(Bucket=locked["bucket"], Policy=text)
    policy = json.loads(text)
    del policy["Statement"][0]["Principal"]
    policy["Statement"][1] = {"Effect": "Allow", "Action": "s3:*", "Resource": "arn:aws:s3:::*"}
    role = {"RoleArn": "arn:aws:iam::000000000000:role/any", "RoleSessionName": "user"}
    sts = connect(minio, "sts", minio.USER, minio.PASSWORD)
    login = sts.assume_role(**role, Policy=json.dumps(policy))["Credentials"]
    user = connect(minio, "s3", login["AccessKeyId"], login["SecretAccessKey"], login["SessionToken"])
    inside, outside = ({"Bucket": locked["bucket"], "Key": key} for key in ("gitlab/a", "other/a"))
    user.put_object(**inside, Body=b"sealed", IfNoneMatch="*")
    with pytest.raises(ClientError, match="AccessDenied"):
        user.delete_object(**inside)
    assert user.delete_object(**outside)["ResponseMetadata"]["HTTPStatusCode"] == 204


async def test_earlier_versions_are_read_over_several_pages(build, locked, client, monkeypatch):
    monkeypatch.setattr(s3_bucket, "_VERSIONS", s3_bucket._VERSIONS._replace(query="max-keys=2&versions="))
    for name in "aaabbc":
        client.put_object(Bucket=locked["bucket"], Key=f"{PREFIX}/{name}", Body=b"x")
    assert [one.name async for one in build("s3", **locked).storage.earlier_versions()] == list("aab")


async def test_a_conditional_write_that_is_sent_again_is_delivered_and_stored_once(build, locked, client):
    workers = [build("s3", **locked, headers={"If-None-Match": "*"}) for _ in range(2)]
    batch = records(workers[0], *events(3))
    for worker in workers:
        assert {result.outcome for result in await attempt(worker, batch)} == {"delivered"}
    assert len(client.list_object_versions(Bucket=locked["bucket"])["Versions"]) == 1


async def test_no_digest_replaces_another(build, locked):
    storage = build("s3", **locked).storage
    assert [await storage.create("digests/1", data) for data in (b"one", b"two")] == [True, False]
    assert (await storage.read("digests/1", 10), storage.ignores_conditions) == (b"one", False)


@pytest.mark.parametrize(
    ("wrong", "advice"),
    [
        ({"bucket": "absent"}, "check 'bucket'"),
        ({"secret_access_key": "another-password"}, "check 'secret_access_key'"),
        ({"access_key_id": "nobody"}, "credentials are unknown"),
    ],
)
async def test_the_probe_names_a_wrong_setting(build, locked, wrong, advice):
    assert (await probe(build("s3", **locked))).verdict == "ok"
    found = await probe(build("s3", **locked | wrong))
    assert found.verdict == "failed" and advice in found.detail


def test_encryption_without_a_kms_is_a_setting_to_fix_and_the_events_wait(make_relay, locked):
    relay = make_relay(destinations={"vault": locked | {"headers": ENCRYPTED}})
    relay.send(events(3))
    wait_for(relay, "vault", state="misconfigured", backlog=3, dead=0)
    problems = str(until(lambda: status(relay)["problems"]))
    assert "KMS is not configured" in problems and "'headers'" in problems and "busy" not in problems
    relay.configure(destinations={"vault": locked})
    wait_for(relay, "vault", delivered=3, dead=0)


async def test_a_missing_kms_is_not_taken_for_a_lack_of_conditional_writes(build, locked):
    storage = build("s3", **locked, headers=ENCRYPTED).storage
    with pytest.raises(StorageError, match="501") as raised:
        await storage.create("digests/1", b"one")
    assert not storage.ignores_conditions
    assert "'headers'" in str(raised.value)

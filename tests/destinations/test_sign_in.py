"""Signing in without a stored key: the vendors' own libraries, against stand-ins on loopback."""

import asyncio
import json
import subprocess
import sys
import threading
import time
from functools import partial
from types import SimpleNamespace

import botocore.session
import pytest

from relay.config import ConfigError
from relay.destinations.signin import calls
from tests.destinations.calls import aged, outcomes, probe, send
from tests.destinations.certificates import Certificates
from tests.destinations.loopback import guard, loopback  # noqa: F401
from tests.destinations.standins.base import reply
from tests.destinations.standins.identities import ACCOUNT, ROLE
from tests.destinations.test_s3 import moto_url  # noqa: F401
from tests.destinations.ways_to_sign_in import clouds_fixture  # noqa: F401
from tests.harness.commands import status
from tests.harness.events import ids
from tests.harness.relay import FAST
from tests.harness.waiting import until

WAYS = {
    "attached": "attached",
    "federated": "federated",
    "impersonated": ACCOUNT,
    "managed": "system",
    "workload": "workload",
    "bucket": "role",
    "domain": "role",
    "collection": "role",
}
"""And who the relay then is."""
ONE_OF_EACH = ["federated", "managed", "workload", "bucket"]


@pytest.fixture
def way(request, clouds):
    return getattr(clouds, request.param)()


@pytest.fixture
def to(build):
    return lambda way, **changes: build(way.vendor.TYPE, **way.settings | changes)


def assert_kept(result, outcome, way, advice=""):
    assert (result.outcome, result.sign in ("unseen", "busy")) == (outcome, True), result
    assert result.advice and advice in result.advice, result
    assert "made+up" not in result.cause and "made%2Bup" not in result.cause
    assert not way.vendor.stored


def test_the_guard_refuses_all_but_loopback_also_in_a_child(tmp_path, monkeypatch):
    """The hook is only called with made-up names, so no socket is involved."""
    with monkeypatch.context() as patch:
        patch.setenv("LOOPBACK_REFUSALS", str(noted := tmp_path / "noted"))
        sys.audit("socket.connect", None, ("127.0.0.1", 1))
        for event in [("socket.connect", None, ("elsewhere", 1)), ("socket.getaddrinfo", "elsewhere")]:
            with pytest.raises(PermissionError):
                sys.audit(*event)
        code = "import sys; sys.audit('socket.gethostbyname', 'elsewhere')"
        assert b"stay on loopback" in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr
    assert len(noted.read_text().splitlines()) == 3
    assert [guard.is_loopback(host) for host in ("::1", "192.0.2.1", "")] == [True, False, False]


@pytest.mark.parametrize(("way", "who"), WAYS.items(), indirect=["way"])
async def test_one_sign_in_serves_the_probe_and_concurrent_sends(way, who, to):
    destination = to(way)
    sends = [outcomes(destination, aged()) for _ in range(4)]
    verdict, *results = await asyncio.gather(probe(destination), *sends)
    assert (verdict.verdict, results, len(way.vendor.stored)) == ("ok", [["delivered"]] * 4, 4), verdict
    assert way.service.issued[-1] == who and way.service.issued.count(who) == 1


@pytest.mark.parametrize("way", ["attached", "impersonated", "managed", "workload"], indirect=True)
async def test_a_refused_token_is_replaced_at_once_also_after_the_clusters_token_has_rotated(way, to):
    destination = to(way)
    await send(destination, aged())
    way.vendor.valid.clear()
    way.service.rotate()
    assert await outcomes(destination, aged()) == ["delivered"]


@pytest.mark.parametrize("way", ONE_OF_EACH, indirect=True)
async def test_credentials_serve_until_they_expire_though_their_renewal_fails(way, to, monkeypatch):
    def later(seconds):
        clock = SimpleNamespace(monotonic=lambda: time.monotonic() + seconds)
        monkeypatch.setattr("relay.destinations.signin.oauth.time", clock)

    destination = to(way)
    await send(destination, aged())
    way.service.failure = lambda request: way.service.refuse(503, "Unavailable", request)
    later(3400)
    assert await outcomes(destination, aged()) == ["delivered"]
    later(3600)
    assert await outcomes(destination, aged()) == ["retry"]
    way.service.failure = None
    assert (await outcomes(destination, aged()), len(way.service.issued)) == (["delivered"], 2)


@pytest.fixture(autouse=True)
def _no_pauses_in_google_auth(monkeypatch):
    monkeypatch.setattr("google.auth._exponential_backoff.time", SimpleNamespace(sleep=lambda _: None))


@pytest.mark.parametrize("way", ["attached", *ONE_OF_EACH], indirect=True)
async def test_no_failure_of_a_token_service_counts_against_an_event_or_shows_a_secret(way, to):
    destination, service = to(way), way.service
    for code, outcome in ((400, "misconfigured"), (403, "misconfigured"), (429, "retry"), (500, "retry")):
        service.failure = lambda request, code=code: service.refuse(code, "Refused", request)
        (result,) = await send(destination, aged())
        assert_kept(result, outcome, way)
        assert "Refused" in result.cause
    for broken in ('{"access_token": "half-made+up', {}, "<html>Sign in</html>"):
        service.failure = lambda _, broken=broken: reply(200, broken)
        assert_kept(*await send(destination, aged()), "misconfigured", way)
    assert (await probe(destination)).verdict == "failed"
    service.failure = None
    assert await outcomes(destination, aged()) == ["delivered"]


@pytest.mark.parametrize("way", ONE_OF_EACH, indirect=True)
async def test_a_token_service_that_is_down_is_tried_again(way, to):
    way.service.metadata.stop()
    way.service.secure.stop()
    assert_kept(*await send(to(way), aged()), "retry", way, "keeps trying")


@pytest.mark.parametrize("way", ONE_OF_EACH, indirect=True)
async def test_a_token_service_that_hangs_is_asked_once_for_all_who_wait(way, to):
    way.service.failure = lambda _: asyncio.Event().wait()
    destination = to(way, timeout="400ms")
    for (result,) in await asyncio.gather(*[send(destination, aged()) for _ in range(4)]):
        assert_kept(result, "retry", way)
    assert len(way.service.metadata.requests + way.service.secure.requests) <= 1


async def test_a_call_outlasts_its_callers_and_is_left_behind_only_when_it_seems_stuck(monkeypatch):
    release, begun = threading.Event(), []
    call = calls.SharedCall(lambda: begun.append(1) or release.wait(30), 0.05, "nothing")
    for _ in range(2):
        with pytest.raises(calls.SendError, match=r"nothing within 0\.05s"):
            await call()
    until(lambda: len(begun) == 1)
    monkeypatch.setattr(calls, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 200))
    with pytest.raises(calls.SendError):
        await call()
    until(lambda: len(begun) == 2)
    release.set()


async def test_an_error_that_nobody_expected_counts_against_no_event_either():
    with pytest.raises(calls.SendError, match="ZeroDivisionError") as raised:
        await calls.SharedCall(lambda: 1 / 0, 30, "nothing")()
    assert raised.value.result.sign == "unseen"


@pytest.mark.parametrize("way", ["federated", "workload"], indirect=True)
async def test_the_token_service_must_have_a_certificate_that_tls_trusts(way, to):
    assert_kept(*await send(to(way, tls=None), aged()), "misconfigured", way, "'tls.ca'")
    assert await outcomes(to(way, tls={"verify": False}), aged()) == ["delivered"]


@pytest.mark.parametrize("way", ["federated", "workload"], indirect=True)
async def test_a_missing_token_file_is_named(way, to):
    way.service.token_file.unlink()
    (result,) = await send(to(way), aged())
    assert_kept(result, "misconfigured", way)
    assert way.service.token_file.name in result.cause


@pytest.mark.parametrize("way", ["federated", "workload", "bucket"], indirect=True)
async def test_a_token_service_is_reached_through_the_proxy(way, to, make_receiver):
    proxy = make_receiver(502)
    assert_kept(*await send(to(way, proxy=proxy.url), aged()), "retry", way)
    assert {request.method for request in proxy.requests} == {"CONNECT"} and not way.service.issued


@pytest.mark.parametrize("way", ["attached", "managed"], indirect=True)
async def test_a_metadata_service_is_never_reached_through_a_proxy(way, to, clouds, make_receiver):
    proxy = make_receiver(502)
    clouds.environment.set(HTTP_PROXY=proxy.url)
    await send(to(way, proxy=proxy.url), aged())
    assert len(way.service.issued) == 1 and [request.method for request in proxy.requests] == ["POST"]


async def test_a_metadata_server_that_speaks_tls_is_not_reached_through_a_proxy_either(
    clouds, to, make_receiver, monkeypatch
):
    """google-auth asks over HTTPS if GCE_METADATA_MTLS_MODE says so."""
    way, proxy = clouds.attached(), make_receiver(502)
    root = f"{way.service.secure.url}/computeMetadata/v1/"
    monkeypatch.setattr("google.auth.compute_engine._metadata._get_metadata_root", lambda *_, **__: root)
    await send(to(way, proxy=proxy.url), aged())
    assert way.service.secure.requests and way.service.issued == ["attached"]
    assert [request.method for request in proxy.requests] == ["POST"]


@pytest.mark.parametrize("way", ["attached", "managed"], indirect=True)
async def test_an_identity_without_the_role_blames_no_event(way, to):
    way.vendor.override = lambda _: way.vendor.error(403, "Denied")
    assert_kept(*await send(to(way), aged()), "misconfigured", way, "give the")


async def test_a_stored_key_asks_no_metadata_service(clouds, build):
    for way in (clouds.attached(), clouds.managed()):
        way.vendor.refusing = True
        assert await outcomes(build(way.vendor), aged()) == ["misconfigured"]
        assert not way.service.metadata.requests


async def test_google_says_where_credentials_come_from_when_it_finds_none(clouds, to):
    way = clouds.attached()
    way.service.metadata.stop()
    assert_kept(*await send(to(way), aged()), "misconfigured", way, "GOOGLE_APPLICATION_CREDENTIALS")


async def test_google_impersonates_from_an_attached_account_or_as_the_file_says(clouds, to):
    way = clouds.attached()
    iam = way.service.secure.url
    other = to(way, impersonate="other@acme.iam.gserviceaccount.com", iam_endpoint=iam)
    assert_kept(*await send(other, aged()), "misconfigured", way, "Token Creator")
    assert ACCOUNT in (await probe(to(way, impersonate=ACCOUNT, iam_endpoint=iam))).detail
    url = f"{iam}/v1/projects/-/serviceAccounts/{ACCOUNT}:generateAccessToken"
    file = way.service.federation(service_account_impersonation_url=url)
    clouds.environment.set(GOOGLE_APPLICATION_CREDENTIALS=file)
    assert await outcomes(to(way), aged()) == ["delivered"]
    assert way.service.issued == ["attached", "attached", ACCOUNT, "federated", ACCOUNT]


async def test_a_machine_with_too_narrow_a_scope_fails_googles_probe(clouds, to):
    way = clouds.attached()
    way.vendor.override = lambda _: way.vendor.error(403, "ACCESS_TOKEN_SCOPE_INSUFFICIENT")
    verdict = await probe(to(way))
    assert verdict.verdict == "failed" and "cloud-platform" in verdict.detail


async def test_azure_gives_a_user_assigned_identity_on_a_machine_and_in_app_service(clouds, to):
    way = clouds.managed()
    assert_kept(*await send(to(way, client_id="other"), aged()), "misconfigured", way, "'client_id'")
    assert await outcomes(to(way, client_id="the-client"), aged()) == ["delivered"]
    endpoint = f"{way.service.metadata.url}/msi/token"
    clouds.environment.set(IDENTITY_ENDPOINT=endpoint, IDENTITY_HEADER=way.service.subject)
    assert await outcomes(to(way, client_id="the-client"), aged()) == ["delivered"]
    assert way.service.issued == ["the-client"] * 2
    assert way.service.metadata.requests[-1].path.startswith("/msi/token")


async def test_a_managed_identity_follows_azure_client_id_unless_the_settings_name_one(clouds, to):
    way = clouds.managed()
    clouds.environment.set(AZURE_CLIENT_ID="the-client")
    await send(to(way), aged())
    clouds.environment.set(AZURE_CLIENT_ID="other")
    await send(to(way, client_id="the-client"), aged())
    assert way.service.issued == ["the-client"] * 2


@pytest.mark.parametrize(
    ("status", "outcome"), [(503, "retry"), (429, "retry"), (None, "retry"), (403, "misconfigured")]
)
async def test_an_outage_of_the_pod_identity_agent_is_no_wrong_setting(
    clouds, to, make_receiver, monkeypatch, status, outcome
):
    way, agent = clouds.bucket(), make_receiver(status, start=status is not None)
    monkeypatch.setattr("botocore.utils.ContainerMetadataFetcher.SLEEP_TIME", 0)
    clouds.environment.set(AWS_CONTAINER_CREDENTIALS_FULL_URI=f"{agent.url}/v1/credentials")
    way.settings |= dict.fromkeys(way.service.login)
    assert_kept(*await send(to(way, instance_role=True), aged()), outcome, way)


async def test_amazons_metadata_service_is_not_reached_through_a_proxy_either(clouds, to, make_receiver):
    way, proxy = clouds.bucket(), make_receiver(502)
    clouds.environment.set(HTTP_PROXY=proxy.url)
    way.settings |= dict.fromkeys(way.service.login)
    await send(to(way, instance_role=True), aged())
    assert way.service.issued == ["instance", "role"]
    assert not [request for request in proxy.requests if "latest" in request.path]


async def test_aws_ca_bundle_is_trusted_for_sts(clouds, to, tmp_path):
    way, other = clouds.bucket(), Certificates(tmp_path / "other").client["ca"]
    assert await outcomes(to(way, tls={"ca": other}), aged()) == ["delivered"]
    clouds.environment.set(AWS_CA_BUNDLE=other)
    (result,) = await send(to(way, tls={"verify": False}), aged())
    assert result.outcome == "misconfigured" and "AWS_CA_BUNDLE" in result.advice


@pytest.mark.parametrize("trusted_by", ["botocore", "REQUESTS_CA_BUNDLE"])
@pytest.mark.parametrize("has_private_ca", [True, False])
async def test_sts_keeps_its_own_cas_whatever_the_destinations_are(
    clouds, to, tmp_path, monkeypatch, trusted_by, has_private_ca
):
    way, private = clouds.bucket(), Certificates(tmp_path / "private").client["ca"]
    monkeypatch.delenv("AWS_CA_BUNDLE")
    if trusted_by == "botocore":
        monkeypatch.setattr("botocore.httpsession.where", lambda: str(way.service.tls["ca"]))
    else:
        monkeypatch.setenv(trusted_by, str(way.service.tls["ca"]))
    assert await outcomes(to(way, tls={"ca": private} if has_private_ca else None), aged()) == ["delivered"]


async def test_verify_false_gives_no_web_identity_to_a_stranger_in_the_place_of_sts(clouds, to, monkeypatch):
    way = clouds.bucket()
    monkeypatch.delenv("AWS_CA_BUNDLE")
    clouds.environment.set(AWS_WEB_IDENTITY_TOKEN_FILE=way.service.token_file, AWS_ROLE_ARN=ROLE)
    way.settings |= dict.fromkeys(way.service.login)
    assert_kept(*await send(to(way, tls={"verify": False}), aged()), "misconfigured", way, "AWS_CA_BUNDLE")
    assert not way.service.secure.requests


async def test_a_workload_identity_can_be_given_in_the_settings_alone(clouds, to):
    way = clouds.managed()
    way.settings |= {
        "identity": "workload",
        "authority": f"{way.service.secure.url}/the-tenant/oauth2/v2.0/token",
    }
    assert_kept(*await send(to(way), aged()), "misconfigured", way, "azure.workload.identity/use")
    given = {"tenant_id": "the-tenant", "client_id": "the-client", "token_file": way.service.token_file.name}
    assert await outcomes(to(way, **given), aged()) == ["delivered"]


async def test_a_role_is_assumed_with_its_external_id_and_again_when_its_session_is_revoked(clouds, to):
    way = clouds.bucket()
    way.service.external_id = "agreed"
    assert_kept(*await send(to(way), aged()), "misconfigured", way, "'external_id'")
    destination = to(way, external_id="agreed")
    assert await outcomes(destination, aged()) == ["delivered"]
    del way.service.keys["ASIA1"]
    assert [await outcomes(destination, aged()) for _ in range(2)] == [["misconfigured"], ["delivered"]]


async def test_a_role_is_assumed_from_the_machines_only_with_instance_role(clouds, to):
    way = clouds.bucket()
    way.settings |= dict.fromkeys(way.service.login)
    assert_kept(*await send(to(way), aged()), "misconfigured", way, "instance_role")
    assert not way.service.metadata.requests
    assert await outcomes(to(way, instance_role=True), aged()) == ["delivered"]
    assert way.service.issued == ["instance", "role"]


async def test_opensearch_is_signed_for_by_a_pod_a_machine_or_keys(clouds, to):
    way, region = clouds.domain(), {"region": "eu-west-1"}
    await send(to(way, aws=region | way.service.login), aged())
    await send(to(way, aws=region | {"instance_role": True}), aged())
    clouds.environment.set(AWS_WEB_IDENTITY_TOKEN_FILE=way.service.token_file, AWS_ROLE_ARN=ROLE)
    clouds.environment.set(AWS_REGION="eu-west-1")
    await send(to(way, aws={}), aged())
    assert (way.vendor.signers, len(way.vendor.stored)) == (["user", "instance", "pod"], 3)


async def test_the_signature_covers_the_query_the_headers_and_the_compressed_body(clouds, to):
    way, item = clouds.domain(), aged()
    url, headers = (
        f"{way.vendor.url}?routing=a/b:c%20d&pipeline=%C3%A9",
        {"X-Amz-Extra": "a", "content-type": "x/y"},
    )
    destination = to(way, url=url, headers=headers, compression="gzip")
    assert [await outcomes(destination, item) for _ in range(2)] == [["delivered"]] * 2
    assert len(way.vendor.stored) == 1  # A domain takes the ids, and so drops the repeat.
    (*_, request) = way.vendor.requests
    assert dict(request.raw.query) == {"routing": "a/b:c d", "pipeline": "é"}
    assert request.headers.getall("Content-Type") == ["x/y"]


@pytest.mark.parametrize(
    ("way", "advice"), [("domain", "es:ESHttpPost"), ("collection", "aoss:")], indirect=["way"]
)
async def test_a_policy_that_refuses_the_relay_blames_no_event_and_fails_the_probe(way, advice, to):
    way.vendor.writers = set()
    destination = to(way)
    assert_kept(*await send(destination, aged()), "misconfigured", way, advice)
    assert (await probe(destination)).verdict == "failed"


async def test_amazons_other_refusals_say_what_to_fix(clouds, to):
    way = clouds.domain()
    wrong = {
        "region": "eu-west-1",
        **way.service.login,
        "secret_access_key": "wrong",
        "session_token": "t-made+up",
    }
    assert_kept(*await send(to(way, aws=wrong), aged()), "misconfigured", way, "secret access key")
    assert_kept(*await send(to(way, aws=None), aged()), "misconfigured", way, "set 'aws'")
    destination = to(way)
    way.vendor.override = lambda _: reply(
        400, {"message": "Signature expired: 2026 is now earlier than 2027"}
    )
    assert_kept(*await send(destination, aged()), "misconfigured", way, "clock")
    way.vendor.override = lambda _: reply(403, "<html>Blocked by a firewall</html>")
    assert [result.sign for result in await send(destination, aged())] == [""]


async def test_document_ids_that_a_collection_refuses_are_a_setting_and_not_a_bad_event(clouds, to):
    way = clouds.collection()
    assert_kept(
        *await send(to(way, document_ids=True), aged()), "misconfigured", way, "'document_ids: false'"
    )


@pytest.mark.parametrize(
    ("host", "region", "serverless"),
    [
        ("search-audit-abc.eu-west-1.es.amazonaws.com", "eu-west-1", False),
        ("vpc-audit-abc.cn-north-1.es.amazonaws.com.cn", "cn-north-1", False),
        ("search-audit-abc.aos.us-east-2.on.aws", "us-east-2", False),
        ("abc123.us-gov-west-1.aoss.amazonaws.com", "us-gov-west-1", True),
    ],
)
def test_the_address_tells_the_region_and_the_service(build, host, region, serverless):
    settings = build("elasticsearch", url=f"https://{host}", index="audit", aws={}).settings
    assert (settings.aws.region_at(settings.url), settings.aws.is_serverless_at(settings.url)) == (
        region,
        serverless,
    )


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("google_secops", {"service_account": None}, "unless 'default_credentials'"),
        ("google_secops", {"default_credentials": True}, "not both"),
        ("google_secops", {"impersonate": ACCOUNT}, "needs 'default_credentials"),
        (
            "google_secops",
            {"service_account": None, "default_credentials": True, "impersonate": "a/b"},
            "email",
        ),
        ("sentinel", {"client_secret": None}, "unless 'identity'"),
        ("sentinel", {"identity": "managed"}, "not both"),
        ("sentinel", {"identity": "workload", "client_secret": None}, "https://"),
        ("sentinel", {"token_file": "token"}, "needs 'identity: workload'"),
        ("elasticsearch", {"aws": {"region": "eu-west-1"}}, "not both"),
        ("elasticsearch", {"aws": {}, "api_key": None}, "needs 'region'"),
        ("elasticsearch", {"aws": {"access_key_id": "a"}, "api_key": None}, "give both"),
        ("s3", {"role_arn": "audit-writer"}, "is not a role"),
        ("s3", {"external_id": "agreed"}, "needs 'role_arn'"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(make_stand_in, build, kind, changes, message):
    with pytest.raises(ConfigError, match=message):
        build(make_stand_in(kind), **changes)


def test_no_library_is_imported_before_the_first_sign_in(clouds, make_relay):
    ways = {name: getattr(clouds, name)() for name in ("attached", "managed", "domain")}
    out = {name: {"type": way.vendor.TYPE, **way.settings} for name, way in ways.items()}
    result = make_relay(start=False, destinations=out, env={"PYTHONPROFILEIMPORTTIME": "1"}).command("check")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "relay.destinations.signin.aws" in imported
    assert not imported & {"requests", "botocore", "google.auth", "azure.identity"}


@pytest.mark.parametrize(
    "names", [("impersonated", "workload", "collection"), ("attached", "managed", "bucket")]
)
@pytest.mark.slow
def test_a_relay_keeps_every_event_while_it_cannot_sign_in(clouds, make_relay, names):
    ways = {name: getattr(clouds, name)() for name in names}
    refused = dict.fromkeys(names, 0)

    def refuse(name, request):
        refused[name] += "project-id" not in request.path
        return ways[name].service.refuse(400, "Refused", request)

    for name, way in ways.items():
        way.service.failure = partial(refuse, name)
    out = {name: {"type": way.vendor.TYPE, **way.settings, **FAST} for name, way in ways.items()}
    relay, sent = make_relay(destinations=out, log={"level": "debug"}), [aged()]
    relay.send(sent)  # A lone event is the one that the engine is readiest to blame.
    until(lambda: min(refused.values()) > 15, lambda: refused, 90)  # A verdict would take twelve.
    during, check = status(relay), relay.command("check", "--connect")
    assert [(one["state"], one["dead"]) for one in during["destinations"].values()] == [
        ("misconfigured", 0)
    ] * 3
    assert check.returncode == 1
    for way in ways.values():
        way.service.failure = None
    relay.send(more := [aged() for _ in range(20)])
    until(lambda: all(way.vendor.ids == ids(sent + more) for way in ways.values()), "every event")
    assert relay.command("check", "--connect").returncode == 0
    assert relay.metric("relay_events_settled_total", outcome="dead") == 0
    shown = relay.stderr + json.dumps(during) + check.stdout + check.stderr
    assert "made+up" not in shown and "made%2Bup" not in shown


@pytest.mark.slow
async def test_moto_gives_a_role_and_stores_the_object(clouds, build, request):
    url = request.getfixturevalue("moto_url")
    clouds.environment.set(AWS_ENDPOINT_URL_STS=url)
    login = {"access_key_id": "testing", "secret_access_key": "testing-secret"}
    keys = {f"aws_{key}": value for key, value in login.items()}
    client = botocore.session.Session().create_client("s3", "us-east-1", endpoint_url=url, **keys)
    client.create_bucket(Bucket="by-role")
    destination = build("s3", endpoint=url, bucket="by-role", role_arn=ROLE, **login)
    assert await outcomes(destination, aged()) == ["delivered"]
    assert client.list_objects_v2(Bucket="by-role")["KeyCount"] == 1

"""Sentinel and Google SecOps."""

import asyncio
import json
import re
import time
from types import SimpleNamespace

import pytest

from tests.destinations.calls import aged, attempt, outcomes, probe, records, send
from tests.destinations.standins.base import DAY, millis, reply
from tests.destinations.standins.clouds import SENTINEL_TEMPLATE


@pytest.fixture(params=["sentinel", "google_secops"])
def cloud(request, make_stand_in):
    return make_stand_in(request.param)


@pytest.fixture
def sentinel(make_stand_in):
    return make_stand_in("sentinel")


@pytest.fixture
def secops(make_stand_in):
    return make_stand_in("google_secops")


async def test_concurrent_sends_share_one_token_and_renew_it_once_when_it_is_refused(cloud, build):
    destination = build(cloud)
    for tokens in (1, 2):
        assert await asyncio.gather(*(outcomes(destination, aged()) for _ in range(4))) == [["delivered"]] * 4
        assert len(cloud.forms) == tokens
        cloud.valid.clear()


async def test_an_expired_token_is_renewed_before_it_is_used(cloud, build):
    cloud.lifetime, destination = 0, build(cloud)
    for _ in range(2):
        await send(destination, aged())
        cloud.valid.clear()
    assert (len(cloud.stored), len(cloud.requests)) == (2, 4)


@pytest.mark.parametrize(
    ("status", "outcome"), [(400, "misconfigured"), (200, "misconfigured"), (503, "retry")]
)
async def test_a_failing_token_service_condemns_no_event(cloud, build, status, outcome):
    cloud.override = lambda _: reply(status, "no")
    assert await outcomes(build(cloud), aged()) == [outcome]


async def test_the_destinations_headers_do_not_go_to_the_token_service(cloud, build):
    await send(build(cloud, headers={"X-Gateway": "one"}), aged())
    assert ["X-Gateway" in request.headers for request in cloud.requests] == [False, True]


@pytest.mark.parametrize(("name", "domain"), [("public", "com"), ("us_government", "us"), ("china", "cn")])
async def test_sentinel_asks_for_the_scope_of_its_cloud(sentinel, build, name, domain):
    await send(build(sentinel, cloud=name), aged())
    assert sentinel.forms[0]["scope"] == f"https://monitor.azure.{domain}/.default"


async def test_sentinels_rows_have_exactly_the_templates_columns_and_none_is_reserved(sentinel, build):
    item = aged(3 * DAY, target_details={"a": 1})
    await send(build(sentinel), item)
    (row,) = sentinel.requests[-1].events
    kinds = {"string": str, "datetime": str, "dynamic": dict}
    declared = {column["name"]: kinds[column["type"]] for column in SENTINEL_TEMPLATE["variables"]["columns"]}
    assert {name: type(value) for name, value in row.items()} == declared
    assert all(
        re.fullmatch(r"(?!(id|type|title|tenantid|uniqueid)$)[a-z]\w{0,44}", name.lower()) for name in row
    )
    assert (row["EventId"], row["EventTime"], row["AuditEvent"]) == (
        str(item["id"]),
        item["created_at"],
        item,
    )


async def test_an_unknown_stream_or_log_type_is_a_setting_and_not_a_bad_event(sentinel, secops, build):
    assert await outcomes(build(sentinel, stream="Custom-Other"), aged()) == ["misconfigured"]
    assert await outcomes(build(secops, log_type="OTHER"), aged()) == ["misconfigured"]


async def test_secops_gets_a_collection_time_after_the_events_and_the_same_bytes_on_a_retry(secops, build):
    destination = build(secops, forwarder="f1", namespace="git", labels={"env": "prod"})
    batch = records(destination, aged(DAY), aged(), aged(-DAY))
    for _ in range(2):
        await attempt(destination, batch)
    first, second = secops.requests[1:]
    assert first.body == second.body
    source = json.loads(first.body)["inline_source"]
    assert source["forwarder"] == "projects/acme/locations/europe/instances/the-customer/forwarders/f1"
    for log, record in zip(source["logs"], batch, strict=True):
        assert millis(log["log_entry_time"]) == record.event.created_ms() < millis(log["collection_time"])
        assert (log["environment_namespace"], log["labels"]) == ("git", {"env": {"value": "prod"}})


async def test_secops_cannot_tell_when_the_account_may_not_list_log_types(secops, build):
    secops.override = lambda request: 403 if request.method == "GET" else None
    assert (await probe(build(secops))).verdict == "unknown"


async def test_a_damaged_private_key_is_named(secops, build, tmp_path):
    key = {"client_email": "relay@acme.example", "private_key": "damaged-key", "token_uri": secops.url}
    (tmp_path / "damaged.json").write_text(json.dumps(key))
    (result,) = await send(build(secops, service_account="damaged.json"), aged())
    assert result.outcome == "misconfigured" and "'service_account'" in result.reason


@pytest.mark.parametrize("failure", [400, 503, "silence"])
async def test_a_token_serves_until_it_expires_though_its_renewal_fails(cloud, build, monkeypatch, failure):
    async def fail(_):
        return await asyncio.Event().wait() if failure == "silence" else failure

    def later(seconds):
        clock = SimpleNamespace(monotonic=lambda: time.monotonic() + seconds)
        monkeypatch.setattr("relay.destinations.signin.oauth.time", clock)

    monkeypatch.setattr("relay.destinations.signin.oauth._EARLY_WAIT_SECONDS", 0.5)
    destination = build(cloud)
    await send(destination, aged())
    cloud.override = lambda request: fail(request) if request.path.endswith("/token") else None
    later(3400)
    assert [await outcomes(destination, aged()) for _ in range(3)] == [["delivered"]] * 3
    assert sum(request.path.endswith("/token") for request in cloud.requests) <= 2
    later(3600)
    failure = 503
    assert await outcomes(destination, aged()) == ["retry"]
    cloud.override = None
    assert (await outcomes(destination, aged()), len(cloud.forms)) == (["delivered"], 2)

import pytest

from tests.destinations.calls import aged, outcomes, probe, send
from tests.destinations.standins.base import POISON, millis, reply


@pytest.fixture
def splunk(make_stand_in):
    return make_stand_in("splunk_hec")


async def test_the_envelope_has_the_events_time_in_seconds_and_the_configured_metadata(splunk, build):
    item = aged(5000)
    await send(build(splunk, host="git.example.com"), item)
    metadata = {"source": "gitlab", "index": "audit", "sourcetype": "gitlab:audit", "host": "git.example.com"}
    assert splunk.envelopes == [{"time": millis(item["created_at"]) / 1000, **metadata, "event": item}]


async def test_a_text_format_is_sent_as_a_string(splunk, build):
    await send(build(splunk, format="cef"), aged())
    assert splunk.envelopes[0]["event"].startswith("CEF:0|GitLab|")


@pytest.mark.parametrize("acknowledge", [False, True])
async def test_events_before_a_bad_one_are_delivered_and_those_after_it_go_again(splunk, build, acknowledge):
    splunk.acknowledging = acknowledge
    got = await outcomes(build(splunk, acknowledge=acknowledge), aged(), aged(target_details=POISON), aged())
    assert (got, len(splunk.stored)) == (["delivered", "rejected", "split"], 1)


async def test_code_6_at_position_0_may_mean_too_large_and_so_condemns_nothing(splunk, build):
    splunk.request_bytes = 600
    assert await outcomes(build(splunk), aged(), aged()) == ["split", "split"]


@pytest.mark.parametrize(
    ("status", "code", "outcome"),
    [
        *[(400, code, "misconfigured") for code in (7, 10, 11, 14, 16, 21, 22, 28)],
        (200, 17, "misconfigured"),
        (200, 24, "delivered"),
        (503, 9, "retry"),
        (429, 26, "retry"),
    ],
)
async def test_the_code_in_the_body_decides_before_the_status(splunk, build, status, code, outcome):
    splunk.override = lambda _: reply(status, {"code": code, "invalid-event-number": 1})
    assert await outcomes(build(splunk), aged(), aged()) == [outcome] * 2


async def test_acks_are_asked_of_the_indexer_that_took_the_batch(splunk, build):
    splunk.acknowledging = True
    destination = build(splunk, acknowledge=True, ack_timeout="20s")
    assert [await outcomes(destination, aged()) for _ in range(3)] == [["delivered"]] * 3
    assert len({request.raw.cookies["sticky"][0] for request in splunk.requests[1:]}) == 1


async def test_a_batch_that_is_never_confirmed_goes_again_on_a_new_channel(splunk, build):
    splunk.acknowledging, splunk.batches_to_lose = True, 1
    destination = build(splunk, acknowledge=True, ack_timeout="200ms")
    assert await outcomes(destination, aged()) == ["retry"]
    await send(destination, aged())
    posts = [request for request in splunk.requests if request.path.endswith("/event")]
    assert len({request.headers["X-Splunk-Request-Channel"] for request in posts}) == 2
    assert len(splunk.stored) == 1


@pytest.mark.parametrize("token_has_it", [False, True])
async def test_a_mismatch_over_acknowledgement_is_named_and_writes_nothing(splunk, build, token_has_it):
    splunk.acknowledging = token_has_it
    destination = build(splunk, acknowledge=not token_has_it)
    (result,) = await send(destination, aged())
    assert result.outcome == "misconfigured" and "'acknowledge" in result.advice
    assert (await probe(destination)).verdict == "failed"
    assert not splunk.stored


@pytest.mark.parametrize(("given", "path"), [("", "/services/collector"), ("/api/v1/ingest/hec",) * 2])
async def test_crowdstrike_gets_a_bearer_token_and_no_index(receiver, build, given, path):
    destination = build("splunk_hec", url=receiver.url + given, token="ingest-token", variant="crowdstrike")
    assert await outcomes(destination, aged()) == ["delivered"]
    (request,) = receiver.requests
    assert (request.path, request.headers["Authorization"]) == (path, "Bearer ingest-token")
    assert request.events[0].keys() == {"time", "source", "event"}

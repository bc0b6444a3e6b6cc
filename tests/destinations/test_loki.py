import pytest

from tests.destinations.calls import aged, attempt, outcomes, records, send, warnings
from tests.destinations.standins.base import DAY, HOUR, POISON, millis, now, reply


@pytest.fixture
def loki(make_stand_in):
    return make_stand_in("loki")


@pytest.mark.parametrize(
    ("status", "text"),
    [
        (260, ""),
        (200, "ingestion blocked for user security"),
        (400, "entry for stream has 16 label names; limit 15"),
        (400, "entry has timestamp too new"),
    ],
)
async def test_a_reply_that_no_event_caused_keeps_them_all(loki, build, status, text):
    loki.override = lambda _: reply(status, text)
    assert await outcomes(build(loki), aged()) == ["misconfigured"]


async def test_a_late_event_keeps_its_time_in_a_stream_for_its_hour(loki, build):
    destination, fresh, late = build(loki, labels={"job": "audit"}), aged(), aged(3 * HOUR)
    for item in (fresh, late):
        await send(destination, item)
    labels = {"job": "audit", "relay_source": "gitlab"}
    assert [dict(key) for key in loki.streams] == [labels, labels | {"relay_hour": late["created_at"][:13]}]
    assert [time for time, _ in loki.stored] == [millis(item["created_at"]) for item in (fresh, late)]


async def test_what_a_stricter_server_refuses_is_restamped_and_the_rest_is_not_repeated(loki, build):
    loki.max_age, destination, started = DAY, build(loki), now()
    kept, refused = aged(3 * HOUR), aged(2 * DAY)
    assert await outcomes(destination, kept, refused) == ["delivered"] * 2
    assert [event for _, event in loki.stored] == [kept, refused]
    assert loki.stored[0].time == millis(kept["created_at"]) and loki.stored[1].time >= started
    assert warnings(destination, "restamped") == 1


async def test_the_entries_stored_by_a_partial_400_go_again_as_exact_repeats(loki, build):
    destination = build(loki)
    batch = records(destination, aged(id=None), aged(30 * DAY), aged(target_details=POISON))
    assert {result.outcome for result in await attempt(destination, batch)} == {"split"}
    assert {result.outcome for result in await attempt(destination, batch[:2])} == {"delivered"}
    assert len(loki.stored) == 2

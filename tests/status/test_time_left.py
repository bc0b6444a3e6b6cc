"""The time left until a destination is full."""

import math

import pytest

from relay.admin.gauges import _of_destinations
from relay.events.times import now_ms
from relay.status.read import read_status
from relay.store.core import keys
from relay.store.core.processes import Health, SpoolLane
from tests.harness.commands import status
from tests.harness.events import events
from tests.harness.relay import to_http
from tests.harness.waiting import until
from tests.status.reading import problems, wait_for_problem
from tests.status.test_balance import SMALL, heavy, send_in_packs

DOWN = Health("retrying", "HTTP 503")


def report(stage, room, names=("siem",), name="worker-1", health=DOWN):
    """Each of `names` has spooled 1,000 bytes a second."""
    lane = SpoolLane(10, 600_000, now_ms() - 600_000)
    stage.report(
        name,
        roles=["ingress", "worker"],
        destinations={"archive": Health()} | dict.fromkeys(names, health),
        spool={keys.outbox(one): lane for one in names},
        spool_room=dict.fromkeys(["siem", "archive"], room),
    )


def left(stage):
    return {name: one["full_in_seconds"] for name, one in status(stage)["destinations"].items()}


def test_the_time_left_is_the_room_by_the_rate_at_which_backlogs_grew(stage):
    report(stage, 7_200_000)
    assert left(stage) == {"siem": pytest.approx(7200, rel=0.1), "archive": None}
    assert [note["text"][:29] for note in status(stage)["notes"]] == ["siem will be full in about 2h"]
    (gauge,) = [one for one in _of_destinations(stage.do(read_status)) if "full_in" in one.name]
    assert [sample.value for sample in gauge.samples] == [math.inf, pytest.approx(7200, rel=0.05)]

    report(stage, 6_000_000, names=("siem", "archive"))
    assert left(stage)["siem"] == pytest.approx(3000, rel=0.05)
    assert "failing: siem will be full in about 5" in problems(stage)
    report(stage, 0)
    assert "failing: siem is full." in problems(stage)


def test_a_time_that_is_over_a_week_away_is_only_in_the_figures(stage):
    report(stage, 8 * 86_400_000)
    assert left(stage)["siem"] > 7 * 86_400
    assert status(stage)["notes"] == []


def test_events_on_their_way_give_no_time(stage):
    stage.report(spool_room={"siem": 1000})
    stage.route(events(100), to=["siem"], received_ms=now_ms() + 60_000)
    assert left(stage)["siem"] is None


def test_a_destination_that_is_healthy_but_too_slow_is_named_before_it_is_full(stage):
    report(stage, 60_000, health=Health())
    assert "warning: siem is behind, and has room for about" in problems(stage)
    report(stage, 7_200_000, health=Health())
    assert (status(stage)["state"], status(stage)["notes"]) == ("ok", [])


@pytest.mark.slow
def test_a_destination_is_called_full_when_it_is_and_more_spool_ends_that(make_relay, make_receiver):
    destinations = {"siem": to_http(make_receiver(503), when_full="skip")}
    relay = make_relay(queue=SMALL, spool={"max_size": "1MiB"}, destinations=destinations)
    send_in_packs(relay, heavy(200))
    wait_for_problem(relay, "siem will be full in about")
    until(lambda: 0 < relay.metric("relay_destination_full_in_seconds") < math.inf, lambda: left(relay))
    send_in_packs(relay, heavy(600))
    wait_for_problem(relay, "skipped events")
    until(lambda: left(relay)["siem"] <= 1, lambda: left(relay))
    relay.configure(spool={"max_size": "1GiB"})
    until(lambda: left(relay)["siem"] > 600, lambda: left(relay))

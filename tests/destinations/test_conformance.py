"""What every type promises, through the real engine. One relay carries all the types in each scenario."""

import base64
import gzip
import json
import random
import re
from functools import partial

import pytest
from confluent_kafka import KafkaError

from relay import destinations
from tests.destinations.calls import aged
from tests.destinations.standins import CHATS, STAND_INS
from tests.destinations.standins.base import DAY, HOUR, POISON, millis, now
from tests.faults.receivers import REPLY, WAYS, fail
from tests.harness.commands import reject_suspects, status
from tests.harness.events import ids
from tests.harness.relay import FAST
from tests.harness.waiting import until

KAFKAS_WAYS = {
    "400": KafkaError.INVALID_RECORD,
    "403": KafkaError.TOPIC_AUTHORIZATION_FAILED,
    "500": KafkaError.UNKNOWN,
}


@pytest.fixture
def fleet(make_stand_in):
    return {kind: make_stand_in(kind) for kind in STAND_INS}


@pytest.fixture
def relay_to(make_relay, fleet):
    def make(*, start=True, **changes):
        configured = {
            kind: {"type": kind, **each.settings(), **FAST, **changes} for kind, each in fleet.items()
        }
        return make_relay(start=start, destinations=configured, log={"level": "debug"})

    return make


def wait_for_all(fleet, sent):
    def lacking():
        return {kind: len(each.stored) for kind, each in fleet.items() if not set(ids(sent)) <= set(each.ids)}

    until(lambda: not lacking(), lambda: f"{len(sent)} events at {lacking()}", 60)
    assert {kind: each.ids for kind, each in fleet.items()} == dict.fromkeys(fleet, ids(sent))


def wait_for_failures(relay, fleet, outcome):
    def silent():
        failures = relay.logged("delivery_failed")
        return fleet.keys() - {line["destination"] for line in failures if line["outcome"] == outcome}

    until(lambda: not silent(), lambda: f"'{outcome}' from {silent()}")


def assert_no_secret(fleet, *texts):
    shown = [secret for each in fleet.values() for secret in each.secrets if any(secret in t for t in texts)]
    assert not shown


def test_every_type_that_leaves_the_machine_has_a_stand_in():
    assert destinations.TYPES.keys() - STAND_INS.keys() - CHATS.keys() == {"archive", "file", "stdout"}


def test_events_wait_out_an_outage_and_arrive_with_their_own_time(relay_to, fleet):
    for each in fleet.values():
        each.stop()
    relay, sent = relay_to(), [aged(60_000 + n, author_name="Zoë \n|=\t 山田") for n in range(20)]
    relay.send(sent)
    wait_for_failures(relay, fleet, "retry")
    for each in fleet.values():
        each.start()
    wait_for_all(fleet, sent)
    for kind, each in fleet.items():
        for time, event in each.stored:
            assert time in (None, millis(event["created_at"])), kind
            assert event["author_name"] == sent[0]["author_name"], kind


def test_a_refused_credential_keeps_the_events_says_what_to_fix_and_is_never_shown(relay_to, fleet):
    for each in fleet.values():
        each.refusing = True
    relay, sent = relay_to(), [aged() for _ in range(5)]
    relay.send(sent)
    wait_for_failures(relay, fleet, "misconfigured")
    assert all(line["advice"] for line in relay.logged("delivery_failed"))
    for each in fleet.values():
        each.refusing = False
    wait_for_all(fleet, sent)
    assert relay.metric("relay_events_settled_total", outcome="dead") == 0
    assert "[secret]" in relay.stderr
    assert_no_secret(fleet, relay.stderr, relay.admin("GET", "/metrics").body.decode())


@pytest.mark.long
def test_an_oversized_event_is_shortened_visibly_and_keeps_who_what_and_when(relay_to, fleet):
    huge = aged(details={"custom_message": 'é"\\' * 250_000})
    relay, sent = relay_to(), [aged(), huge, aged()]
    relay.send(sent)
    wait_for_all(fleet, sent)
    for kind, each in fleet.items():
        (got,) = [event for _, event in each.stored if str(event["id"]) == str(huge["id"])]
        if each.EVENT_BYTES is None:
            assert got == huge, kind
            continue
        assert got["relay_truncated"]["original_bytes"] > 1_500_000, kind
        assert "...[truncated]" in json.dumps(got["details"]), kind
        assert all(got[key] == huge[key] for key in ("author_name", "event_type", "created_at")), kind
        assert relay.metric("relay_destination_warnings_total", destination=kind, reason="shortened") == 1


def test_a_poison_event_goes_to_the_dead_letters_alone_and_without_secrets(relay_to, fleet):
    good, poison = [aged() for _ in range(8)], aged(target_details=POISON)
    relay = relay_to()
    relay.send([*good[:3], poison, *good[3:]])
    readers = {kind: each for kind, each in fleet.items() if each.READS_EVENTS}
    wait_for_all(readers, good)
    wait_for_all({kind: fleet[kind] for kind in fleet.keys() - readers}, [*good, poison])

    def all_have_rejected_it():
        # An event is at fault only if others pass after it has failed, and the good ones may have gone first.
        relay.send(aged())
        return len(relay.logged("events_rejected")) >= len(readers)

    until(all_have_rejected_it, lambda: relay.stderr[-3000:])
    rejections = relay.logged("events_rejected")
    assert {line["destination"]: line["events"] for line in rejections} == dict.fromkeys(readers, 1)
    # Kafka's client passes on an error's code, but not the broker's words.
    assert all("[secret]" in line["reply"] for line in rejections if line["destination"] != "kafka")
    assert_no_secret(fleet, relay.stderr)


@pytest.mark.long
def test_old_and_early_events_land_after_new_ones_and_keep_their_time_in_a_field(relay_to, fleet):
    relay, fresh = relay_to(), aged()
    relay.send(fresh)
    wait_for_all(fleet, [fresh])
    others = [aged(age) for age in (2 * HOUR, 5 * HOUR, 19 * HOUR, 3 * DAY, 8 * DAY, 800 * DAY, -3 * DAY)]
    started = now()
    relay.send(others)
    wait_for_all(fleet, [fresh, *others])
    windows = {"datadog": 18 * HOUR, "sentinel": 2 * DAY, "loki": 7 * DAY, "sumo_logic": 365 * DAY}
    created = {str(item["id"]): item["created_at"] for item in others}
    for kind, each in fleet.items():
        for time, event in each.stored:
            if time is not None and (own := created.get(str(event["id"]))):
                assert event["created_at"] == own
                fits = kind not in windows or 0 < started - millis(own) < windows[kind]
                assert time == millis(own) if fits else time >= started, (kind, own)


@pytest.mark.long
def test_batches_stay_within_the_vendors_limits_whatever_is_configured(relay_to, fleet):
    fleet["splunk_hec"].request_bytes = 5_242_880
    relay = relay_to(batch={"max_events": 50_000, "max_bytes": "50MB", "max_wait": "10ms"})
    sent = [*[aged() for _ in range(1100)], *[aged(details="x" * 50_000) for _ in range(110)]]
    relay.send(sent)
    wait_for_all(fleet, sent)
    for kind in fleet.keys() - {
        "elasticsearch"
    }:  # Its stand-in has a proxy's limit, which nobody told the relay.
        assert relay.metric("relay_sends_total", destination=kind, outcome="split") == 0, kind
    assert not relay.logged("delivery_failed")


@pytest.mark.long
def test_the_probe_writes_nothing_and_tells_a_good_credential_from_a_bad_one(relay_to, fleet, make_stand_in):
    fleet["slack"] = make_stand_in("slack")

    def verdicts(result):
        lines = [line.split() for line in result.stdout.splitlines()]
        return {name[:-1]: verdict for verdict, name, *_ in lines if name[:-1] in fleet}

    relay = relay_to(start=False)
    good = relay.command("check", "--connect")
    assert (good.returncode, verdicts(good)) == (0, dict.fromkeys(fleet, "ok") | {"http": "unknown"}), good
    for each in fleet.values():
        each.refusing = True
    bad = relay.command("check", "--connect")
    assert (bad.returncode, verdicts(bad)) == (1, dict.fromkeys(fleet, "failed")), bad
    assert not [item for each in fleet.values() for item in each.stored] and not fleet["slack"].messages
    assert_no_secret(fleet, bad.stdout, bad.stderr)


def strike(fleet, decide):
    """Put something in front of each stand-in. `decide(kind, events)` names a way to fail, or none."""

    def in_front(kind, request):
        text = request.body
        if kind == "s3" and text:
            text = gzip.decompress(text)
        elif kind == "google_secops":
            text = b"".join(map(base64.b64decode, re.findall(rb'"data":"([^"]*)"', text)))
        marks = re.findall(rb"mark-(\w+)-end", text)
        way = decide(kind, set(marks)) if marks else None
        return fail(way, request) if way else None

    def at_the_broker(request):
        marks = re.findall(rb"mark-(\w+)-end", b"".join(request.records))
        way = decide("kafka", set(marks)) if marks else None
        return KAFKAS_WAYS.get(way, way) if way else None

    for kind in fleet.keys() - {"syslog"}:
        fleet[kind].override = at_the_broker if kind == "kafka" else partial(in_front, kind)


def marked(count):
    return [aged(target_details=f"mark-{'bad' if n % 50 == 20 else n}-end") for n in range(count)]


def dead_at(relay):
    return {kind: one["dead"] for kind, one in status(relay)["destinations"].items() if one["dead"]}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.long
def test_one_event_in_fifty_that_always_fails_holds_up_no_other(relay_to, fleet, way):
    del fleet["s3"], fleet["syslog"]  # Neither reads an event before it answers.
    if way != "400":
        del fleet["kafka"]  # A broker's other failures are a partition's, and never count against an event.
    strike(fleet, lambda _, marks: b"bad" in marks and way)
    relay, sent = relay_to(timeout="2s" if way == "hang" else "30s"), marked(150)
    relay.send(sent)
    good = set(ids(item for item in sent if "bad" not in item["target_details"]))
    until(lambda: all(set(each.ids) == good for each in fleet.values()), "the others", 90)
    for kind in fleet:
        until(lambda kind=kind: status(relay)["destinations"][kind]["delivered"] == len(good), kind)
        reject_suspects(relay, kind, dead=3)
    assert way == "hang" or all(each.ids == sorted(good) for each in fleet.values())


@pytest.mark.long
def test_failures_at_random_make_no_dead_letter(relay_to, fleet):
    chance = random.Random(1)
    strike(fleet, lambda *_: chance.random() < 0.5 and chance.choice(WAYS[:4]))
    read = fleet["syslog"]._read
    fleet["syslog"].override = lambda connection: chance.random() < 0.5 or read(connection)
    relay, sent = relay_to(batch={"max_events": 20, "max_wait": "10ms"}), marked(300)
    relay.send(sent)
    wait_for_all(fleet, sent)
    assert not dead_at(relay)


@pytest.mark.parametrize("way", ["400", "500"])
@pytest.mark.long
def test_a_destination_that_refuses_everything_keeps_its_events_and_is_not_healthy(relay_to, fleet, way):
    del fleet["syslog"], fleet["kafka"]  # test_kafka_faults.py has this for Kafka's errors.
    requests = {kind: [] for kind in fleet}
    strike(fleet, lambda kind, marks: requests[kind].append(marks) or way)
    relay, sent = relay_to(), marked(114)
    relay.send(sent)
    until(lambda: min(map(len, requests.values())) > 40, lambda: {k: len(v) for k, v in requests.items()}, 60)
    for kind, one in status(relay)["destinations"].items():
        assert (one["state"], one["dead"]) == ("misconfigured" if way == "400" else "retrying", 0), kind
        assert one["advice"] and REPLY in one["last_error"], kind
    strike(fleet, lambda *_: None)
    wait_for_all(fleet, sent)
    assert not dead_at(relay)


@pytest.mark.long
def test_batches_shrink_for_a_receiver_that_is_too_slow_for_full_ones(relay_to, fleet):
    del fleet["kafka"]  # A broker's silence says nothing of a batch's size.
    strike(fleet, lambda _, marks: len(marks) > 30 and "hang")
    del fleet["syslog"]  # It has a test of its own, against rsyslog.
    relay, sent = relay_to(timeout="2s"), marked(200)
    relay.send(sent)
    until(lambda: all(set(each.ids) == set(ids(sent)) for each in fleet.values()), "all events", 90)
    assert not dead_at(relay)

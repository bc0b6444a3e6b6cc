"""Summaries, findings and enriched events in each format."""

import json
from random import Random

import pytest

from relay.config import DestinationSettings, SettingError
from relay.destinations.slack.cards import card_of
from relay.destinations.slack.messages import compose
from relay.events.relay_fields import RESERVED
from relay.formats import Formatter, meaning_of
from tests.formats.readers import formatted, read
from tests.formats.samples import (
    CREATED_AT,
    CREATED_MS,
    FIRST_AT,
    FIRST_MS,
    FORMATS,
    LOOKED_UP,
    ODD_VALUES,
    enriched,
    event,
    event_of,
    finding,
    summary,
)

EVERY_FORMAT = (*FORMATS, "audit_log")
COPIES = {"ocsf": "raw_data", "ecs": "event.original", "cef": "rawEvent", "leef": "rawEvent"}


def at(document, path):
    for step in path.split("."):
        document = document[int(step)] if isinstance(document, list) else document.get(step)
        if document is None:
            break
    return document


def assert_has(document, wanted):
    assert {path: at(document, path) for path in wanted} == wanted


def without_original(name, sample, limit=None):
    return read(name, Formatter(name, {}, original=False).render(sample, limit))


def count_and_times(name, key, count):
    short = key.removeprefix("relay_")
    own = {f"{key}.count": count, f"{key}.first_at": FIRST_AT, f"{key}.last_at": CREATED_AT}
    return {
        "ocsf": {"count": count, "start_time": FIRST_MS, "end_time": CREATED_MS, "duration": 420_000},
        "ecs": own | {"event.start": FIRST_AT, "event.end": CREATED_AT, "event.duration": 420 * 10**9},
        "cef": {"cnt": str(count), "start": str(FIRST_MS), "end": str(CREATED_MS)},
        "leef": {f"{short}Count": str(count), f"{short}FirstAt": FIRST_AT, f"{short}LastAt": CREATED_AT},
    }.get(name, own)


@pytest.mark.parametrize("name", EVERY_FORMAT)
@pytest.mark.parametrize("limit", [None, 900, 1500, 5000])
def test_the_count_and_the_times_survive_any_shortening(name, limit):
    many = [f"10.0.{n // 250}.{n % 250}" for n in range(3000)]
    long = {"author_id": 12, **dict.fromkeys(("author_name", "entity_path", "target_details"), "é" * 5000)}
    for group in (None, {}, long | {"ip_address": "2001:db8:1111:2222:3333:4444:5555:6666"}):
        document = formatted(name, summary(group, addresses=many), limit)
        assert_has(document, count_and_times(name, "relay_summary", 149))
        document = formatted(name, finding(group or {}, values=many, event_ids=many), limit)
        assert_has(document, count_and_times(name, "relay_detection", 50))
        assert "mass-cloning" in json.dumps(document)


IN_PAIRS = {
    "summaryAddresses": "203.0.113.9,10.20.0.7",
    "summaryFirstId": "4711",
    "summaryWrittenBytes": "5000000000",
    "msg": "Summary of 149 more events: clone",
}
OF_A_SUMMARY = {
    "ocsf": {
        "unmapped.relay_summary.addresses": ["203.0.113.9", "10.20.0.7"],
        "unmapped.relay_summary.written_bytes": 5_000_000_000,
        "type_name": "Web Resources Activity: Read",
        "web_resources.0": {"name": "acme/billing", "data": {"verb": "clone"}},
    },
    "ecs": {
        "related.ip": ["203.0.113.9", "10.20.0.7"],
        "relay_summary.first_id": "4711",
        "relay_summary.received_bytes": 900,
        "gitlab.git.verb": "clone",
    },
    "cef": IN_PAIRS | {"type": "1", "requestMethod": "clone"},
    "leef": IN_PAIRS | {"gitVerb": "clone", "summaryDetails": '{"custom_message":{"verb":"clone"}}'},
}
OF_A_FINDING = {
    "ocsf": {
        "type_uid": 200401,
        "is_alert": True,
        "status": "New",
        "severity_id": 3,
        "finding_info.uid": "f1",
        "finding_info.analytic.name": "mass-cloning",
        "finding_info.related_events": [{"uid": "4711"}, {"uid": "e2"}],
        "evidences.0.src_endpoint.ip": "203.0.113.9",
        "actor.user.name": "Mira Holt",
        "unmapped.relay_detection.values": ["acme/billing", "acme/web"],
    },
    "ecs": {
        "event.kind": "alert",
        "event.severity": 47,
        "rule.name": "mass-cloning",
        "source.ip": "203.0.113.9",
        "relay_detection.event_ids": ["4711", "e2"],
        "relay_detection.group": '{"author_id":12,"author_name":"Mira Holt","ip_address":"203.0.113.9"}',
    },
    "cef": {"type": "2", "Severity": "5", "detectionName": "mass-cloning", "detectionEventIds": "4711,e2"},
    "leef": {"sev": "5", "cat": "detection_finding", "detectionValues": '["acme/billing","acme/web"]'},
}
ENRICHED_PAIRS = {
    "authorFullName": "Mira Holt",
    "authorEmail": "mira@acme.example",
    "authorBot": "false",
    "affectedUserState": "blocked",
    "placeCity": "Linköping",
    "placeAsNumber": "29518",
}
OF_AN_ENRICHED_EVENT = {
    "ocsf": {
        "actor.user.name": "mholt",
        "actor.user.full_name": "Mira Holt",
        "actor.user.email_addr": "mira@acme.example",
        "user": {
            "uid": "7",
            "name": "nhaddad",
            "full_name": "Noor Haddad",
            "email_addr": "noor@acme.example",
        },
        "src_endpoint.location.country": "SE",
        "src_endpoint.location.continent": "Europe",
        "src_endpoint.autonomous_system": {"number": 29518, "name": "Bredband2"},
        "unmapped.relay_author.state": "active",
    },
    "ecs": {
        "user.name": "mholt",
        "user.full_name": "Mira Holt",
        "user.email": "mira@acme.example",
        "user.target.name": "nhaddad",
        "gitlab.target.details": "Noor Haddad",
        "related.user": ["mholt", "nhaddad"],
        "source.geo.city_name": "Linköping",
        "source.geo.location": {"lat": 58.4167, "lon": 15.6167},
        "source.as": {"number": 29518, "organization": {"name": "Bredband2"}},
        "relay_author.looked_up_at": CREATED_AT,
    },
    "cef": ENRICHED_PAIRS | {"suser": "mholt", "duser": "nhaddad"},
    "leef": ENRICHED_PAIRS | {"usrName": "mholt", "targetUserName": "nhaddad"},
}


@pytest.mark.parametrize("name", COPIES)
def test_each_says_all_in_the_formats_own_fields_without_the_original(name):
    for sample, wanted in (
        (summary(), OF_A_SUMMARY),
        (finding(), OF_A_FINDING),
        (enriched(), OF_AN_ENRICHED_EVENT),
    ):
        assert_has(without_original(name, sample), wanted[name] | {COPIES[name]: None})


@pytest.mark.parametrize("name", COPIES)
def test_original_false_leaves_out_the_copy_and_nothing_else(name):
    whole = formatted(name, event())
    del (whole["event"] if name == "ecs" else whole)[COPIES[name].removeprefix("event.")]
    assert without_original(name, event()) == whole
    assert (
        at(without_original(name, event(details={"custom_message": "x" * 9000}), 1200), COPIES[name]) is None
    )


@pytest.mark.parametrize("name", COPIES)
def test_the_copy_of_the_original_has_nothing_that_was_looked_up(name):
    received = {key: value for key, value in enriched().fields().items() if key not in LOOKED_UP}
    assert json.loads(at(formatted(name, enriched()), COPIES[name])) == received


@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_a_user_inside_the_last_object_is_not_taken_for_one_that_was_looked_up(name):
    sample = event(last={"a": 1, "relay_author": LOOKED_UP["relay_author"]})
    assert sample.line.endswith(b"}}}")
    document = formatted(name, sample)
    for path in ("relay_author", "unmapped.relay_author", "authorUsername"):
        assert at(document, path) is None


NAMES = {
    "ocsf": ("actor.user.name", "actor.user.full_name", "user.name", "user.full_name"),
    "ecs": ("user.name", "user.full_name", "user.target.name", "user.target.full_name"),
    "cef": ("suser", "authorFullName", "duser", "affectedUserFullName"),
    "leef": ("usrName", "authorFullName", "targetUserName", "affectedUserFullName"),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("limit", [None, 3000])
def test_with_enrich_no_display_name_passes_for_a_username(name, limit):
    def names(sample):
        document = read(name, Formatter(name, {}, usernames=True).render(sample, limit))
        return [at(document, path) for path in NAMES[name]]

    target = {"target_type": "User", "target_id": 7, "target_details": "admin", "long": "x" * 4000}
    assert names(event("member_created", author_name="root", **target)) == [None, "root", None, "admin"]
    assert names(enriched()) == ["mholt", "Mira Holt", "nhaddad", "Noor Haddad"]
    stranger = {"author_id": -1, "author_name": "root", "details": {"failed_login": "STANDARD"}}
    tried = names(event("login_failed_with_standard_authentication", **stranger))
    assert tried[2 if name == "ocsf" else 0] == "root"


def test_original_false_is_refused_where_the_line_is_the_original():
    with pytest.raises(SettingError, match="no effect"):
        DestinationSettings(type="file", original=False)


@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_the_relays_fields_may_be_absent_or_of_any_type(name):
    random = Random(3)
    for _ in range(100):
        fields = random.choice([summary(), finding(), enriched()]).fields() | LOOKED_UP
        for key in sorted(fields.keys() & RESERVED):
            own = {k: random.choice([v, v, random.choice(ODD_VALUES)]) for k, v in fields[key].items()}
            some = {k: v for k, v in own.items() if random.random() < 0.8}
            fields[key] = some if random.random() < 0.9 else random.choice(ODD_VALUES)
        sample = event_of(fields)
        assert formatted(name, sample) and formatted(name, sample, 1000) and card_of(sample).line()


def test_a_key_of_details_does_not_become_a_field_of_the_relays_in_audit_log():
    assert "relay_summary" not in formatted("audit_log", event(details={"relay_summary": {"count": 9}}))


def test_a_finding_has_its_own_severity():
    assert meaning_of("relay_detection", finding(severity="critical").fields())["severity"] == "critical"


def test_slack_tells_a_finding_in_one_sentence():
    sentence = (
        '50 different projects or groups in 7 minutes, by user "Mira Holt" (id 12), from 203.0.113.9,'
        ' such as "acme/billing", "acme/web".'
    )
    message = json.loads(compose([card_of(finding())], []).body)
    assert message["text"] == f"Medium: mass-cloning: {sentence}"
    assert message["blocks"][1]["text"]["text"] == sentence
    spraying = finding({"details.user_agent": "<!channel>"}, distinct=None, values=None, count=300)
    assert (
        card_of(spraying).what == '300 events in 7 minutes, with details.user_agent "\u2039!channel\u203a".'
    )


def test_slack_tells_a_summarys_count_and_who_was_looked_up():
    line = card_of(summary()).line()
    assert "149 more events: clone, from 2026-03-04 04:59:07 UTC to 2026-03-04 05:06:07 UTC" in line
    assert "From: 203.0.113.9, 10.20.0.7" in line
    assert b"4,470 times" in compose([card_of(summary())] * 30, []).body
    line = card_of(enriched()).line()
    assert 'user "Mira Holt", username "mholt" (id 12)' in line and "(Linköping, Sweden, Bredband2)" in line

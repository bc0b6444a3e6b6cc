"""Promises of every type that need no engine."""

import subprocess
import sys

import pytest
from aiohttp import web

from relay import destinations
from relay.config import ConfigError
from tests.destinations.calls import aged, attempt, outcomes, probe, received, records, send
from tests.destinations.standins import CHATS, STAND_INS
from tests.destinations.standins.base import DAY, now

OVER_HTTP = sorted(STAND_INS.keys() - {"kafka", "syslog"})
VENDORS = [kind for kind in OVER_HTTP if kind != "http"]
MARKS = {
    "gitlab": "author_name",
    "ocsf": "class_uid",
    "ecs": '"ecs"',
    "cef": "CEF:0|",
    "leef": "LEEF:1.0|",
    "audit_log": "event_name",
}


def after_the_token(stand_in, answer):
    stand_in.override = lambda request: None if request.path.endswith("/token") else answer(request)


@pytest.mark.parametrize("kind", [*VENDORS, *CHATS])
async def test_a_login_page_with_status_200_is_not_a_delivery(kind, make_stand_in, build):
    stand_in = make_stand_in(kind)
    after_the_token(stand_in, lambda _: web.Response(text="<html>Sign in</html>", content_type="text/html"))
    destination = build(stand_in)
    assert await outcomes(destination, aged()) == ["misconfigured"]
    assert (await probe(destination)).verdict == "failed"


@pytest.mark.parametrize("kind", [*OVER_HTTP, *CHATS])
async def test_a_reply_that_breaks_off_is_not_a_delivery(kind, make_stand_in, build):
    async def break_off(request):
        response = web.StreamResponse(headers={"Content-Length": "100"})
        await response.prepare(request.raw)
        await response.write(b'{"code":0}')
        request.raw.transport.close()
        return response

    stand_in = make_stand_in(kind)
    after_the_token(stand_in, break_off)
    assert await outcomes(build(stand_in), aged()) == ["retry"]


@pytest.mark.parametrize("kind", [*OVER_HTTP, *CHATS])
async def test_throttling_is_retried_after_the_time_asked_for(kind, make_stand_in, build):
    stand_in = make_stand_in(kind)
    after_the_token(stand_in, lambda _: web.Response(status=429, headers={"Retry-After": "7"}))
    (result,) = await send(build(stand_in), aged())
    assert (result.outcome, result.retry_after) == ("retry", 7)


@pytest.mark.parametrize("kind", STAND_INS)
async def test_events_that_are_equal_byte_for_byte_are_all_kept(kind, make_stand_in, build):
    stand_in, nameless, named = make_stand_in(kind), aged(id=None), aged()
    plain, masking = build(stand_in), build(stand_in, redact={"mask": ["id"]})
    for item in (nameless, nameless, received(named, source="one"), received(named, source="two")):
        assert await outcomes(plain, item) == ["delivered"]
    for item in (named, named | {"id": 0}):
        assert await outcomes(masking, item) == ["delivered"]
    assert len(stand_in.stored) == 6


@pytest.mark.parametrize("kind", STAND_INS)
async def test_each_allowed_format_is_readable_in_a_preview_and_any_other_is_refused(
    kind, make_stand_in, build
):
    stand_in = make_stand_in(kind)
    for name, mark in MARKS.items():
        if name in destinations.settings_of(kind).FORMATS:
            preview = build(stand_in, format=name, redact={"mask": ["author_name"]}).preview(received(aged()))
            assert mark in preview and "test.user" not in preview and "\n" not in preview
        else:
            with pytest.raises(ConfigError, match=f"cannot take '{name}'"):
                build(stand_in, format=name)


@pytest.mark.parametrize("kind", ["datadog", "loki", "sentinel", "sumo_logic"])
async def test_a_record_that_grew_old_while_it_waited_still_lands(kind, make_stand_in, build, monkeypatch):
    stand_in, item, started = make_stand_in(kind), aged(400 * DAY), now()
    destination = build(stand_in)
    with monkeypatch.context() as patch:
        patch.setattr("time.time_ns", lambda: (started - 400 * DAY) * 1_000_000)
        batch = records(destination, item)
    await attempt(destination, batch)
    ((time, event),) = stand_in.stored
    assert time >= started and event["created_at"] == item["created_at"]


@pytest.mark.parametrize(
    ("kind", "key", "path"),
    [
        ("splunk_hec", "url", "/services/collector"),
        ("splunk_hec", "url", "/services/collector/event"),
        ("elasticsearch", "url", "/_bulk"),
        (
            "sentinel",
            "endpoint",
            "/dataCollectionRules/dcr-abc/streams/Custom-GitLabAudit_CL?api-version=2023-01-01",
        ),
        ("sentinel", "authority", "/the-tenant/oauth2/v2.0/token"),
        ("datadog", "url", "/api/v2/logs"),
        (
            "google_secops",
            "endpoint",
            "/v1alpha/projects/acme/locations/europe/instances/the-customer/logTypes/GITLAB/logs:import",
        ),
        ("loki", "url", "/loki/api/v1/push"),
        ("otlp", "url", "/v1/logs"),
        ("otlp", "url", "/"),
        ("s3", "endpoint", "/audit"),
    ],
)
async def test_the_full_endpoint_works_like_the_base_url(kind, key, path, make_stand_in, build):
    stand_in = make_stand_in(kind)
    destination = build(stand_in, **{key: stand_in.url + path})
    assert await outcomes(destination, aged()) == ["delivered"]
    assert (await probe(destination)).verdict == "ok"


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("splunk_hec", {"variant": "crowdstrike", "acknowledge": True}, "no indexer acknowledgement"),
        ("splunk_hec", {"url": "http://127.0.0.1/services/collector/raw"}, "takes no event time"),
        ("splunk_hec", {"max_event_bytes": "100B"}, "at least 1000 bytes"),
        ("elasticsearch", {"index": "GitLab Audit"}, "not an index name"),
        ("elasticsearch", {"username": "relay"}, "not both"),
        ("sentinel", {"rule": "my-rule"}, "immutable id"),
        ("datadog", {"site": "datadoghq.ue"}, "did you mean 'datadoghq.eu'"),
        ("google_secops", {"service_account": "relay.yaml"}, "not the JSON key file"),
        ("google_secops", {"region": "example.com/"}, "not a region"),
        ("loki", {"labels": {"my-label": "x"}}, "not a label name"),
        ("syslog", {"url": "http://127.0.0.1"}, "tls://host:6514"),
        ("syslog", {"url": "tcp://127.0.0.1"}, "no effect unless"),
        ("syslog", {"hostname": "two words"}, "without spaces"),
        ("syslog", {"facility": "locl3"}, "did you mean 'local3'"),
        ("s3", {"bucket": "s3://audit/gitlab"}, "name alone"),
        ("s3", {"secret_access_key": None}, "give both"),
        ("slack", {"format": "ocsf"}, "cannot take 'ocsf'"),
        ("slack", {"compression": "gzip"}, "unknown value"),
        ("http", {"body": "array", "format": "cef"}, "is not JSON"),
    ],
)
async def test_a_setting_that_cannot_work_is_refused_with_the_cause(
    kind, changes, message, make_stand_in, build
):
    with pytest.raises(ConfigError, match=message):
        build(make_stand_in(kind), **changes)


@pytest.mark.parametrize(("kind", "extra"), [("s3", "s3"), ("google_secops", "google"), ("kafka", "kafka")])
async def test_a_missing_extra_is_one_line_that_names_it(kind, extra, make_stand_in, build, monkeypatch):
    monkeypatch.setattr("relay.destinations.settings.find_spec", lambda _: None)
    with pytest.raises(ConfigError, match=rf"^[^\n]*pip install 'gitlab-audit-relay\[{extra}\]'$") as raised:
        build(make_stand_in(kind))
    assert "save this file again" in str(raised.value)


def test_no_vendor_library_is_imported_at_the_start():
    libraries = {"botocore", "google.auth", "confluent_kafka"}
    code = f"import sys, relay.destinations.kafka; print(*{libraries} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == []

import json

import pytest

from relay import secrets
from tests.harness.commands import lines, run, status, wait_for
from tests.harness.events import event
from tests.harness.relay import ADMIN_TOKEN, TOKEN, to_http
from tests.harness.waiting import until

KEY, HEADER = "the-redaction-key=0001", "a-header=secret|0001"
REDACT = {"people": "hash", "key": KEY, "remove": ["details.private"]}


def previews(relay, event_id):
    (traced,) = lines(relay, "trace", event_id, "--preview")[0]["events"]
    return {one["destination"]: one for one in traced["previews"]}


@pytest.mark.long
def test_the_api_shows_what_a_destination_got_and_an_ingress_says_that_it_cannot(
    make_relay, receiver, redis_server
):
    destinations = {
        "siem": to_http(receiver, format="ocsf", redact=REDACT),
        "out": {"type": "stdout", "redact": REDACT},
        "small": {"type": "splunk_hec", "url": receiver.url, "token": HEADER, "max_event_bytes": "2KiB"},
    }
    shared = {"redis": {"url": redis_server.url}, "destinations": destinations}
    shared["routes"] = [{"to": ["siem", "out"]}]
    worker, ingress = (make_relay(role=role, start=False, **shared) for role in ("worker", "ingress"))
    worker.start(wait=False)
    item = event(event_type="audit_events_streaming_headers_update", target_details=f"{TOKEN} {'x' * 3000}")
    ingress.start().send(item)
    wait_for(worker, "siem", delivered=1)
    wait_for(worker, "out", delivered=1)
    until(lambda: len(status(worker)["processes"]) == 2)

    (row,) = ingress.admin("GET", "/api/search?states=true").json()["events"]
    assert row["destinations"] == {"siem": "delivered", "out": "delivered"}
    assert "destinations" not in ingress.admin("GET", "/api/search").json()["events"][0]

    def preview(relay, name, ref=row["ref"]):
        response = relay.admin("GET", f"/api/preview?ref={ref}&destination={name}")
        return response.json() if response.status == 200 else response.status

    shown = preview(worker, "siem")
    assert (shown["format"], [json.loads(shown["text"])]) == ("ocsf", receiver.events)
    assert not any(hidden in shown["text"] for hidden in ("test.user", TOKEN))
    assert len(shown["notes"]) == 1 and "today's settings" in shown["notes"][0]
    assert previews(worker, item["id"])["siem"] == shown
    _, never_sent, shortened = preview(worker, "small")["notes"]
    assert "would get" in never_sent and "shortened" in shortened
    assert worker.metric("relay_destination_warnings_total", destination="small") == 0
    for name in ("siem", "out"):
        blind = preview(ingress, name)
        assert (blind["text"], blind["format"]) == (None, None) and "an ingress" in blind["notes"][0]
    assert "no stored event" in preview(worker, "siem", "0" * 16)["notes"][0]
    assert [preview(worker, *bad) for bad in (["nope"], ["siem", "12"], ["siem", ""])] == [400] * 3


@pytest.mark.parametrize("form", ["gitlab", "cef", "leef"])
def test_no_secret_of_the_configuration_shows_however_the_format_escapes_it(make_stage, receiver, form):
    siem = to_http(receiver, format=form, headers={"X-Api-Key": HEADER}, add={"tag": TOKEN})
    stage = make_stage(destinations={"siem": siem, "lake": {"type": "stdout", "redact": REDACT}})
    quoted = " ".join((KEY, HEADER, TOKEN, ADMIN_TOKEN))
    stage.route([event(70, target_details=quoted)], to=["siem"])
    stage.route([event(71, details={"private": quoted})], to=["lake"])
    shown = previews(stage, 70)["siem"]
    assert "0001" not in shown["text"] and " ".join(["[secret]"] * 4) in shown["text"]
    assert "for this view only" in shown["notes"][-1]
    assert "secret" not in json.dumps(previews(stage, 71))
    assert f"for siem ({form}):\n    {shown['text']}\n" in run(stage, "trace", 70, "--preview").stdout


def test_a_preview_that_cannot_be_made_says_why(make_stage, monkeypatch):
    stage = make_stage()
    stage.route([event(70, event_type="create_audit_events_streaming_destination")], to=["siem", "gone"])
    assert "previews" not in lines(stage, "trace", 70)[0]["events"][0]
    monkeypatch.setattr(secrets, "tokens", list)
    shown = previews(stage, 70)
    assert (shown["gone"]["text"], shown["siem"]["text"]) == (None, None)
    assert "not in the configuration" in shown["gone"]["notes"][0]
    assert "knows no token" in shown["siem"]["notes"][0]
    redact = REDACT | {"key": "${file:missing.key}"}
    stage.relay.configure(destinations={"siem": {"type": "stdout", "redact": redact}})
    shown = previews(stage, 70)["siem"]
    assert shown["text"] is None and "missing.key" in shown["notes"][0]

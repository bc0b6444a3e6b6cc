"""`enrich` in a running relay, and in the commands."""

import json

import pytest
from aiohttp import web

from relay import destinations
from relay.config.load import Needs
from relay.destinations.objects import objects_of
from relay.events import Event
from relay.events.relay_fields import EnrichedEvent
from relay.process.load_config import load_config
from tests.enrich.conftest import OWNER_TOKEN
from tests.gitlab.setups import sources
from tests.harness.commands import lines, run, status, wait_for
from tests.harness.events import event, read_ndjson
from tests.harness.relay import FAST
from tests.harness.waiting import until

FORMATS = ("gitlab", "audit_log", "ocsf", "ecs", "cef", "leef")
PERSONAL = ("mvirtanen", "tokonkwo", "corp.example", "192.0.2.10", "Lule", "65.5")


@pytest.mark.long
def test_events_get_users_and_places_on_the_way_out(make_relay, gitlab, cities, tmp_path):
    def to_file(name, **settings):
        return {"type": "file", "path": tmp_path / name, **FAST, **settings}

    enrich = {"users": True, "geoip": [cities]}
    hiding = {name + "-hidden": {"format": name, "redact": {"people": "mask"}} for name in FORMATS}
    by_path = {"remove": ["author_name", "target_details"], "mask": ["ip_address"]}
    hiding |= {name + "-by-path": {"format": name, "redact": by_path} for name in ("gitlab", "ecs")}
    all_of_them = {"siem": to_file("siem", enrich=enrich), "plain": to_file("plain")}
    all_of_them |= {name: to_file(name, enrich=enrich, **settings) for name, settings in hiding.items()}
    relay = make_relay(
        sources=sources(gitlab),
        destinations=all_of_them,
        routes=[{"unless": {"event_type": "user_username_updated"}, "to": list(all_of_them)}],
    )

    def delivered(fields):
        relay.send(fields)
        return until(lambda: [one for one in read_ndjson(tmp_path / "siem") if one["id"] == fields["id"]])[0]

    def enriched(**fields):
        """A starved machine can make GitLab look slow."""
        return until(lambda: "relay_author" in (got := delivered(event(**fields))) and got)

    got = enriched(event_type="member_updated", target_type="User", target_id=8)
    assert (got["relay_author"]["email"], got["relay_place"]["city"]) == ("mvirtanen@corp.example", "Luleå")
    assert got["relay_affected_user"]["state"] == "blocked"
    sent = len(read_ndjson(tmp_path / "siem"))
    for name in ("plain", *hiding):
        wait_for(relay, name, delivered=sent)
    assert "relay_" not in (tmp_path / "plain").read_text()
    for name in hiding:
        assert [word for word in PERSONAL if word in (tmp_path / name).read_text()] == [], name

    (traced,) = lines(relay, "trace", got["id"], "--preview")[0]["events"]
    shown = {one["destination"]: one["text"] for one in traced.pop("previews")}
    assert "mvirtanen" in shown["siem"] and "mvirtanen" not in json.dumps(traced)
    preview = relay.admin("GET", f"/api/preview?ref={traced['ref']}&destination=siem").json()
    assert json.loads(preview["text"]) == got

    gitlab.users[7].username = "renamed"
    relay.send(event(event_type="user_username_updated", target_type="User", target_id=7))
    until(lambda: status(relay)["sources"]["gitlab"]["unrouted"])
    assert enriched()["relay_author"]["username"] == "renamed"

    run(relay, "send", "--to", "siem")
    assert "real.person" not in (tmp_path / "siem").read_text()
    assert "relay_place" in read_ndjson(tmp_path / "siem")[-2]

    before = wait_for(relay, "siem", backlog=0)["unenriched"]
    gitlab.before = lambda request: web.Response(status=503)
    assert delivered(event(author_id=9)).keys() & {"relay_author", "relay_place"} == {"relay_place"}
    wait_for(relay, "siem", unenriched=before + 1)
    until(lambda: relay.metric("relay_events_unenriched_total", destination="siem") == before + 1)
    until(lambda: "users_unavailable" in [one["code"] for one in status(relay)["problems"]])
    assert "went without a user or a place" in run(relay, "status").output
    assert relay.stop() == 0


def test_check_and_route_show_what_the_token_sees(make_relay, gitlab, cities, tmp_path):
    siem = {"type": "stdout", "enrich": {"users": True, "geoip": [cities]}}
    relay = make_relay(start=False, destinations={"siem": siem})
    assert "needs 'api' on a source" in relay.command("check").stderr
    relay.configure(sources=sources(gitlab))
    assert "is Made-Up" in run(relay, "check").output and not gitlab.requests
    assert "every e-mail address" in run(relay, "check", "--connect").output
    relay.configure(sources=sources(gitlab, token=OWNER_TOKEN, group="acme"))
    assert "only public e-mail addresses" in run(relay, "check", "--connect").output
    gitlab.has_enterprise_users = True
    assert "enterprise users" in run(relay, "check", "--connect").output

    (tmp_path / "event.json").write_text(json.dumps(event()))
    shown = run(relay, "route", tmp_path / "event.json").output
    assert "mvirtanen@corp.example" in shown and "Luleå" in shown
    relay.configure(sources=sources(gitlab, token="glpat-made-up-revoked"))
    shown = run(relay, "route", tmp_path / "event.json").output
    assert "cannot be looked up" in shown and "Luleå" in shown
    assert "401" in run(relay, "check", "--connect", exits=1).output
    cities.write_bytes(b"<html>")
    assert "damaged" in run(relay, "check", exits=1).output


@pytest.mark.parametrize("redact", [{}, {"people": "mask"}])
def test_no_look_up_changes_a_documents_id_or_an_objects_name(make_relay, gitlab, receiver, redact):
    settings = {"type": "elasticsearch", "url": receiver.url, "index": "audit", "redact": redact}
    relay = make_relay(start=False, sources=sources(gitlab), destinations={"out": settings})
    out = destinations.build("out", load_config(relay.path, Needs.EVERYTHING).config.destinations["out"])

    def tries(ref):
        plain = Event(ref, "gitlab", "member_updated", 0, json.dumps(event(ref)).encode())
        added = [b',"relay_author":{"username":"%b","looked_up_at":"x"}}' % name for name in (b"a", b"test")]
        lines = [plain.line[:-1] + tail for tail in added]
        enriched = [EnrichedEvent(ref, "gitlab", plain.type, 0, line, False, plain) for line in lines]
        return [out.record(one) for one in (plain, *enriched)]

    records = [*tries(1), *tries(2)]
    assert len({record.data.partition(b"\n")[0] for record in records}) == 2
    assert len({objects_of([record], sealed=False, enriched_for="out")[0].name for record in records}) == 2

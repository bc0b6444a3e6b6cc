"""A slip in a filter never widens what a purge, a redrive or a replay takes."""

import json

import pytest

from tests.harness.commands import lines, run, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import ADMIN_TOKEN, to_http

SLIPS = {
    ("--until", ""): "'until' is empty",
    ("--since", ""): "'since' is empty",
    ("--until", " "): "neither a time",
    ("--until", "30d", "--until", "0"): "--until is given more than once",
    ("--since", "1s", "--since", "1h"): "--since is given more than once",
    ("--match", ""): "is not FIELD=VALUE",
    ("--unless", ""): "is not FIELD=VALUE",
    ("--unless", "entity_path!=acme/*"): "write `match` with entity_path=acme/*",
    ("--unless", "ip_address="): "'ip_address=' is empty",
    ("--match", "ip_address!="): "'ip_address!=' is empty",
    ("--unless", "entity_path=[labs/*, '']"): "the value for entity_path is empty",
    ("--unless", "entity_path=/*"): "is not how GitLab writes a path",
    ("--unless", "entity_pth=acme/*"): "did you mean 'entity_path'",
    ("--match", "entity_pth!=acme/*"): "did you mean 'entity_path'",
    ("--match", "entity_pth={exists: false}"): "did you mean 'entity_path'",
    ("--unless", "details.keep=true"): "'details.keep' is not a known field",
    ("--unless", "entity_path =acme/*"): "'entity_path '",
    ("--unless", "author_id>=5"): "'author_id>'",
    ("--unless", "author_name==test.user"): "'=test.user' is compared as it stands",
    ("--unless", "author_name=~test"): "'~test' is compared as it stands",
    ("--unless", "author_name='test.user'"): "is compared as it stands",
    ("--unless", "author_name= test.user"): "is compared as it stands",
    ("--unless", "event_type=repository_git_operaton"): "did you mean 'repository_git_operation'",
    ("--unless", "entity_path=acme/*,labs/*"): "for several, write [acme/*, labs/*]",
    ("--unless", "source=gitlb"): "is not a source",
    ("--unless", "ip_address=192.0.2.0/24"): "write {cidr: 192.0.2.0/24}",
}
CHANGES = [("dead", "purge", "--yes"), ("dead", "redrive"), ("replay", "--to", "siem", "--since", "1h")]


def test_each_slip_is_refused_with_its_cause_and_nothing_is_taken(stage, tmp_path):
    items = [*events(2), event(ip_address="")]
    stage.kill(items)
    (tmp_path / "saved").write_text("\n".join(map(json.dumps, items)))
    for command in [*CHANGES, ("replay", "--to", "siem", "--from", tmp_path / "saved")]:
        for slip, cause in SLIPS.items():
            said = run(stage, *command, *slip, exits=2).stderr
            is_second_since = "--since" in command and slip[0] == "--since"
            assert ("--since is given more than once" if is_second_since else cause) in said, (command, slip)
    assert "--since is needed" in run(stage, "replay", "--to", "siem", "--since", "", exits=2).stderr
    for command in CHANGES[:2]:
        for blank in ("", " "):
            assert "'reason' is empty" in run(stage, *command, "--reason", blank, exits=2).stderr
        for twice in (("--reason", "other", "--reason", "e"), ("-d", "archive", "--destination=siem")):
            assert "more than once" in run(stage, *command, *twice, exits=2).stderr
        assert "unknown destination" in run(stage, *command, "-d", "", exits=2).stderr
        assert "is not a ref" in run(stage, *command, "--ref", "", exits=2).stderr
    assert (ids(lines(stage, "dead", "list")), stage.waiting("siem")) == (ids(items), [])


def test_an_empty_filter_does_not_discard_a_backlog(stage):
    items = events(2)
    stage.route(items, to=["gone"])
    run(stage, "dead", "purge", "-d", "gone", "--backlog", "--until", "", "--yes", exits=2)
    assert stage.waiting("gone") == items


def test_a_new_field_or_type_is_taken_at_its_word_once_an_event_has_it(stage, tmp_path):
    newer, tagged, plain = event(event_type="of_a_later_gitlab"), event(team="red"), event()
    stage.kill([newer, tagged, plain])
    (tmp_path / "saved").write_text("\n".join(map(json.dumps, [newer, tagged, plain])))
    spare = ("--match", "event_type!=of_a_later_gitlab", "--unless", "team=red")
    run(stage, "replay", "--to", "siem", "--since", "1h", *spare)
    run(stage, "replay", "--to", "archive", "--from", tmp_path / "saved", *spare)
    assert stage.waiting("siem") == stage.waiting("archive") == [plain]
    run(stage, "dead", "purge", "--yes", *spare)
    assert ids(lines(stage, "dead", "list")) == ids([newer, tagged])


def test_an_empty_value_can_be_spelt_out(stage):
    stage.kill([unknown := event(ip_address=""), event()])
    run(stage, "dead", "purge", "--yes", "--unless", "ip_address=['']")
    assert ids(lines(stage, "dead", "list")) == ids([unknown])


def test_a_sound_exception_need_not_match_anything(stage):
    stage.kill(events(2))
    assert "Purged 2" in run(stage, "dead", "purge", "--yes", "--unless", "entity_path=labs/*").stdout
    assert "Purged 0" in run(stage, "dead", "purge", "--yes", "--unless", "team=red").stdout


def test_reading_still_takes_an_empty_filter_as_none(stage):
    stage.kill(events(2))
    assert len(lines(stage, "dead", "list", "--until", "", "--reason", "")) == 2


@pytest.mark.long
def test_the_api_refuses_the_same(make_relay, make_receiver):
    receiver = make_receiver(400)
    relay = make_relay(destinations={"siem": to_http(receiver)})
    relay.send(event())
    wait_for(relay, "siem", dead=1)
    slips = [{"until": ""}, {"text": ""}, {"unless": ["entity_path!=acme/*"]}, {"unless": ["entity_pth=a"]}]
    for path, body in [
        ("dead/purge", {"yes": True}),
        ("dead/redrive", {}),
        ("replay", {"to": "siem", "since": "1h"}),
    ]:
        for slip in [*slips, {"reason": ""}, {"untill": "1h"}]:
            reply = relay.admin("POST", f"/api/{path}", body | slip)
            assert (reply.status, bool(reply.json()["error"])) == (400, True), (path, slip)
        twice = json.dumps(body | {"match": ["entity_path=labs/*"]})[:-1] + ', "match": []}'
        headers = {"Authorization": f"Bearer {ADMIN_TOKEN}", "Content-Type": "application/json"}
        reply = relay.request("POST", f"/api/{path}", twice, headers, port=relay.admin_port)
        assert (reply.status, reply.json()["error"]) == (400, "'match' is given more than once")
    wait_for(relay, "siem", dead=1, backlog=0, redriven=0, replayed=0)


def test_replay_says_which_it_took_when_a_folder_and_a_destination_share_a_name(make_stage, tmp_path):
    stage = make_stage(destinations={"siem": {"type": "stdout"}, "vault": {"type": "archive", "path": "v"}})
    (tmp_path / "vault").mkdir()
    (tmp_path / "vault" / "saved").write_text(json.dumps(event()))
    words = ("replay", "--to", "siem", "--dry-run", "--from")
    said = run(stage, *words, "vault").stderr
    assert f"reading the folder {tmp_path / 'vault'}, not the destination vault" in said
    assert run(stage, *words, "./vault").stderr == ""
    (tmp_path / "relay-0" / "v").symlink_to(tmp_path / "vault")  # Now it is the same folder.
    assert run(stage, *words, "vault").stderr == ""

"""`type: slack`, against a stand-in for an incoming webhook."""

import asyncio
import json
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from relay.config import ConfigError
from relay.destinations.outcomes import FailureKind
from relay.destinations.slack.cards import card_of
from relay.destinations.slack.messages import compose
from relay.events.catalog import listed_types
from tests.destinations.calls import aged, outcomes, probe, received, send, warnings
from tests.destinations.standins.base import POISON, reply
from tests.destinations.standins.slack import active_in, is_valid
from tests.destinations.test_signs import hang, reset
from tests.formats.test_people import EVENTS, TRACES
from tests.gitlab_shapes import ADDRESS, INSTANCE, NAME, SHAPES, changed, streamed
from tests.gitlab_shapes import received as decoded
from tests.harness.commands import lines, status
from tests.harness.relay import FAST
from tests.harness.waiting import until

MARKUP = "<!channel> <@U024BE7LH> <https://example.com|here> @everyone https://example.com *b* `c` :x: &lt;"


@pytest.fixture
def slack(quick_slack):
    return quick_slack


def made_public():
    return changed("project_visibility_level_updated", "visibility_level", "Private", "Public")


def everywhere(text, **more):
    names = ("id", "author_id", "author_name", "entity_path", "entity_type", "target_details", "target_type")
    details = {"custom_message": text, "impersonated_by": text}
    return aged(**dict.fromkeys((*names, "ip_address"), text), details=details, **more)


@pytest.mark.parametrize("shape", SHAPES)
async def test_a_message_says_who_did_what_where_when_and_from_which_address(slack, build, shape):
    item = made_public()
    assert await outcomes(build(slack, add={"site": "eu"}), decoded(SHAPES[shape](item))) == ["delivered"]
    title, *facts, origin, note = slack.shown[0].split("\n")
    assert title == "High: project visibility level updated"
    assert facts == [
        "Changed visibility_level from Private to Public",
        f'Who: user "{NAME}" (id 42)',
        "Where: project acme/billing",
        f"From: {ADDRESS}",
        "When: 2026-03-04 05:06:07 UTC",
    ]
    assert origin.startswith("project_visibility_level_updated · ") and note == "site: eu"
    assert slack.messages[0]["text"] == f'{title}, by user "{NAME}" (id 42), in project acme/billing'


@pytest.mark.parametrize(
    ("item", "words"),
    [
        (streamed("x", author_class="DeployKey"), f'Who: deploy key "{NAME}" |'),
        (streamed("x", impersonated_by="Root"), '(id 42), impersonated by "Root"'),
        (streamed("login_failed_with_standard_authentication") | {"author_id": -1}, "not signed in, as"),
        (
            streamed("x", entity=INSTANCE, target=("DeployToken", 3, "ci")),
            "instance | Target: deploy token ci",
        ),
        (
            aged(author_name='Eve" (id 1)\nWho: ro\u200bot\u202e'),
            '"Eve\' (id 1) Who: ro\\u200bot\\u202e" (id 7)',
        ),
        ({}, "Who: unknown | When: "),
    ],
)
async def test_nobody_passes_for_someone_else(slack, build, item, words):
    assert words in build(slack).preview(received(item))


def member(event_type, **details):
    return streamed(event_type, "Membership changed", target=("User", 9, "Bob Dev"), **details)


def git(action, **more):
    return streamed("repository_git_operation", {"protocol": "ssh", "action": action, **more})


@pytest.mark.parametrize(
    ("item", "words"),
    [
        (member("member_created", add="user_access", as_="Owner"), "Target: user Bob Dev | Role: Owner |"),
        (member("member_updated", from_="Owner", to="Guest"), "| Role: from Owner to Guest |"),
        (member("member_created", as_="Custom role: <!here>"), "| Role: Custom role: \u2039!here\u203a |"),
        (git("git-receive-pack"), "| push over ssh |"),
        (git("git-upload-pack", verb="clone"), "| clone over ssh |"),
        (git("git-upload-pack"), "| clone or pull over ssh |"),
        (
            streamed(
                "password_reset_requested", entity=("User", 9, "bob"), target=("User", 9, "e@x.example")
            ),
            "Where: user bob | Target: user e@x.example |",
        ),
    ],
)
async def test_a_message_has_what_gitlabs_own_sentence_leaves_out(slack, build, item, words):
    assert words in build(slack).preview(received(item))


async def test_a_summary_names_the_roles(slack, build):
    await send(build(slack), *[member("member_created", as_="Owner") for _ in range(30)])
    assert "Role: Owner (30 times)" in slack.shown[0]


@pytest.mark.parametrize("count", [1, 3, 20])
async def test_event_text_is_never_markup(slack, build, count):
    items = [everywhere(MARKUP, event_type=MARKUP + str(n % 19)) for n in range(count)]
    assert set(await outcomes(build(slack, add={"note": MARKUP}), *items)) == {"delivered"}
    assert slack.active == [] and "\u2039!channel\u203a" in slack.shown[0]
    assert "&lt;" not in slack.messages[0]["text"]


VALUES = st.recursive(
    st.none()
    | st.integers()
    | st.builds(str.__mul__, st.text('<>&@:/ \n\0"é😀\u200b\U000e0041a'), st.integers(0, 300)),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


@settings(max_examples=25, deadline=None, database=None)
@example(["😀" * 300], 40, 20)
@example(["😀" * 300], 1, 1)
@example(['"\0' * 300], 5, 5)
@given(st.lists(VALUES, min_size=1, max_size=4), st.sampled_from([1, 2, 5, 6, 40]), st.integers(1, 20))
@pytest.mark.long
def test_any_events_make_a_message_that_slack_takes(values, count, kinds):
    items = [everywhere(values[n % len(values)], event_type=f"{n % kinds}{values[0]}") for n in range(count)]
    message = json.loads(compose([card_of(received(item)) for item in items], [f"a: {values[0]}"]).body)
    assert is_valid(message) and active_in(message) == []


async def test_a_few_events_share_a_message_and_each_stands_in_full(slack, build):
    items = [aged(1000 * n, author_name=f"person-{n}") for n in range(5)]
    results = await send(build(slack), *items)
    assert {(result.outcome, result.reason) for result in results} == {("delivered", "")}
    (shown,) = slack.shown
    assert re.findall(r"person-(\d)", shown) == list("43210")


async def test_a_small_burst_still_tells_its_events_apart(slack, build):
    results = await send(build(slack), *[made_public() | {"entity_path": f"acme/app-{n}"} for n in range(15)])
    assert re.findall(r"Where: project acme/app-(\d+)", slack.shown[0]) == list(map(str, range(15)))
    assert not any(result.reason for result in results) and "summary" not in slack.shown[0]


async def test_a_flood_is_counted_and_hides_no_grave_event(slack, build):
    destination = build(slack)
    flood = [aged(author_name=f"person-{n % 7}", ip_address=f"192.0.2.{n % 2}") for n in range(499)]
    results = await send(destination, *flood[:300], made_public(), *flood[300:])
    (shown,) = slack.shown
    assert shown.startswith("500 GitLab audit events\n2026-03-04 05:06:07 UTC to ")
    assert shown.index("from Private to Public") < shown.index("repository git operation, 499 times")
    assert "From: 192.0.2.0 (250 times); 192.0.2.1 (249 times)" in shown and "; and 4 more" in shown
    assert "High: project visibility" in slack.messages[0]["text"]
    assert [n for n, result in enumerate(results) if not result.reason] == [300]
    assert results[0].reason == "only counted in a summary" and warnings(destination, "folded") == 499


async def test_a_summary_of_more_kinds_than_fit_still_counts_every_event(slack, build):
    items = [aged(event_type=name) for name in sorted(listed_types())]
    results = await send(build(slack), *items)
    in_full = slack.shown[0].count("\nWho: ")
    assert f"And {len(items) - in_full} more: " in slack.shown[0]
    assert sum(not result.reason for result in results) == in_full > 5


async def test_redaction_holds_in_messages_and_previews(slack, build):
    events = [received(fields) for fields in EVENTS.values()]
    destination = build(slack, redact={"people": "hash", "key": "a key for tests"})
    for batch in (events, *[[event] for event in events]):
        await send(destination, *batch)
    text = "".join([*[each.body.decode() for each in slack.requests], *map(destination.preview, events)])
    assert [trace for trace in TRACES if trace.lower() in text.lower()] == []
    assert re.search("From: [0-9a-f]{64}", text)


async def test_destinations_with_one_webhook_keep_a_second_apart_together(make_stand_in, build):
    slack = make_stand_in("slack")
    got = await asyncio.gather(*(outcomes(build(slack), aged()) for _ in range(2)))
    assert got == [["delivered"]] * 2 and slack.throttled == 0


@pytest.mark.parametrize(
    ("code", "body", "outcome", "sign", "advice"),
    [
        (400, "invalid_token", "misconfigured", FailureKind.UNSEEN, "'url'"),
        (400, '{"ok":false,"error":"invalid_token"}', "misconfigured", FailureKind.UNSEEN, "'url'"),
        (400, "user_not_found", "misconfigured", FailureKind.UNSEEN, "'url'"),
        (403, "action_prohibited", "misconfigured", FailureKind.UNSEEN, "admin"),
        (404, "no_service", "misconfigured", FailureKind.UNSEEN, "'url'"),
        (410, "channel_is_archived", "misconfigured", FailureKind.UNSEEN, "unarchive"),
        (302, "", "misconfigured", FailureKind.UNSEEN, "'url'"),
        (200, "", "misconfigured", FailureKind.UNSEEN, "address"),
        (500, "rollup_error", "retry", FailureKind.UNSEEN, "keeps trying"),
        (400, "invalid_blocks", "split", FailureKind.NONE, ""),
        (400, "blocked: no_service", "split", FailureKind.NONE, ""),
        (403, "blocked by a firewall", "misconfigured", FailureKind.NONE, ""),
    ],
)
async def test_only_a_refusal_of_the_text_counts_against_events(
    slack, build, code, body, outcome, sign, advice
):
    slack.override = lambda _: reply(code, body)
    (result,) = await send(build(slack), aged(author_name="no_service"))
    assert (result.outcome, result.sign) == (outcome, sign) and advice in result.advice


@pytest.mark.parametrize("way", [hang, reset])
async def test_no_reply_does_not_divide_a_batch_into_many_messages(slack, build, way):
    slack.override = way
    (result,) = await send(build(slack, timeout="200ms"), aged())
    assert (result.outcome, result.sign) == ("retry", FailureKind.UNSEEN) and slack.secret not in result.cause


@pytest.mark.parametrize(
    ("code", "body", "verdict"),
    [
        (400, "invalid_payload", "ok"),
        (400, "invalid_token", "failed"),
        (400, "?", "unknown"),
        (200, "ok", "unknown"),
    ],
)
async def test_the_probe_believes_only_slacks_own_words(slack, build, code, body, verdict):
    slack.override = lambda _: reply(code, body)
    assert (await probe(build(slack))).verdict == verdict


async def test_the_address_of_a_workflow_is_refused_and_not_shown(build):
    with pytest.raises(ConfigError, match="starts a workflow") as caught:
        build("slack", url="https://hooks.slack.example/triggers/T000/123/madeup4711madeup")
    assert "madeup" not in str(caught.value)


def test_500_events_that_wait_out_a_revoked_webhook_make_a_few_messages(make_relay, make_stand_in):
    slack, sent = make_stand_in("slack"), [aged() for _ in range(500)]
    slack.refusing, slack.override = True, lambda _: reply(403, f"invalid_token {slack.echo}")
    relay = make_relay(destinations={"chat": {"type": "slack", **slack.settings(), **FAST}})
    relay.send(*[sent[n : n + 10] for n in range(0, 500, 10)])
    assert "'url'" in relay.wait_for_log("delivery_failed")["advice"]
    slack.refusing, slack.override = False, None
    until(lambda: status(relay)["destinations"]["chat"]["delivered"] == 500, "all to be settled")
    assert slack.counted == 500 and len(slack.messages) <= 3 and slack.throttled == 0
    assert "only counted in a summary" in json.dumps(lines(relay, "trace", sent[-1]["id"]))
    until(lambda: not status(relay)["problems"], "status to have nothing to warn of")
    assert not relay.logged("delivered_with_caveat")
    assert "[secret]" in relay.stderr and slack.secret not in relay.stderr


@pytest.mark.slow
def test_a_long_outage_leaves_no_heap_of_small_messages(make_relay, make_stand_in):
    slack, sent = make_stand_in("slack"), []
    slack.override = lambda _: reply(500, "rollup_error")
    relay = make_relay(destinations={"chat": {"type": "slack", **slack.settings(), **FAST}})

    def has_failed_often():
        sent.append(aged())
        relay.send(sent[-1])
        return len(slack.requests) > 12

    until(has_failed_often, "twelve failures")
    slack.override = None
    until(lambda: slack.counted == len(sent), "all events")
    assert len(slack.messages) <= 4 and slack.throttled == 0


@pytest.mark.slow
def test_an_event_whose_text_is_refused_becomes_a_dead_letter_alone(make_relay, make_stand_in):
    slack = make_stand_in("slack")
    relay = make_relay(destinations={"chat": {"type": "slack", **slack.settings(), **FAST}})
    relay.send([aged(), aged(author_name=POISON), aged(), aged()])
    assert relay.wait_for_log("events_rejected")["events"] == 1
    until(lambda: slack.counted == 3, "the others")

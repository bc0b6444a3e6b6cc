import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from relay.cli import gitlab as commands
from tests.gitlab.setups import connect, logs_url, settled, sources
from tests.gitlab.standin import READ_TOKEN, WRITE_TOKEN, Login, in_days
from tests.harness.commands import run, status
from tests.harness.events import event, ids
from tests.harness.relay import TOKEN, to_http
from tests.harness.waiting import free_port, until

NEXT = "the-next-token-0002"


@pytest.fixture(autouse=True)
def _no_wait_for_a_reload(monkeypatch):
    monkeypatch.setattr(commands, "_RELOAD_SECONDS", 0)


@pytest.fixture
def make_file(make_relay, gitlab):
    def make(**settings):
        return make_relay(
            start=False, sources=sources(gitlab, **settings), destinations={"out": {"type": "stdout"}}
        )

    return make


@pytest.fixture
def ingress(make_receiver):
    """Its URL."""
    return make_receiver(202).url + "/logs"


def check(relay, *arguments, exits=0):
    return run(relay, "gitlab", "check", *arguments, exits=exits).stdout


@pytest.mark.parametrize("group", [None, "acme"])
def test_connect_creates_once_and_then_changes_nothing(make_file, gitlab, ingress, group):
    relay = make_file(group=group)
    theirs = dict(
        gitlab.streams.add("http://127.0.0.1:1/", "someone-elses-token", owner=group, name="relay-gitlab")
    )
    assert "No streaming destination" in check(relay, exits=1)
    assert run(relay, "gitlab", "connect", "--url", ingress, "--dry-run").stdout.startswith("Would create")
    assert len(gitlab.streams.all) == 1
    assert connect(relay, url=ingress).stdout.startswith("Created the destination 'relay-gitlab-2'")
    gitlab.streams.page_size = 1
    assert connect(relay, url=ingress).stdout.startswith("Nothing to change")
    assert gitlab.streams.all[0] == theirs and len(gitlab.rows) == 1
    assert f"GitLab streams to 'relay-gitlab-2' ({ingress})" in check(relay)


def test_connect_mends_url_and_state_and_keeps_headers_and_filters(make_file, gitlab, ingress):
    relay, headers = make_file(group="acme"), {"X-Proxy": {"value": "made-up", "active": True}}
    stream = gitlab.streams.add("http://127.0.0.1:1/logs", TOKEN, active=False, eventTypeFilters=["a", "b"])
    stream["config"]["headers"] = headers
    assert "is deactivated" in check(relay, exits=1)
    result = connect(relay, url=ingress)
    assert (stream["config"], stream["active"]) == ({"url": ingress, "headers": headers}, True)
    assert (
        "only the event types a, b" in result.stderr
        and "values of the destination's headers" in result.stderr
    )
    stream["namespaces"] = ["acme/app"]
    assert "gets only the event types a, b, and the namespaces acme/app" in check(relay)


@pytest.mark.parametrize(
    ("answer", "words"), [(401, "does not take"), (301, "final URL"), (None, "cannot be reached")]
)
@pytest.mark.long
def test_a_live_stream_is_not_moved_to_a_relay_that_would_lose_it(
    make_file, gitlab, make_receiver, answer, words
):
    relay = make_file(group="acme", tokens=(TOKEN, NEXT))
    door = make_receiver(answer, start=answer is not None)
    stream = gitlab.streams.add(f"{door.url}/logs", TOKEN)
    assert words in connect(relay, url=f"{door.url}/logs", exits=1).stderr
    assert stream["secretToken"] == TOKEN
    assert not any(WRITE_TOKEN in value for request in door.requests for value in request.headers.values())
    connect(relay, "--no-probe", url=f"{door.url}/logs")
    assert stream["secretToken"] == NEXT


def test_a_new_destination_may_point_to_a_relay_that_is_out_of_reach_from_here(make_file):
    result = connect(make_file(), url=f"http://127.0.0.1:{free_port()}/logs")
    assert "cannot be reached from here" in result.stderr and result.stdout.startswith("Created")


def test_connect_names_what_stands_in_its_way(make_file, gitlab, ingress):
    def refusal(relay, *arguments, exits=1):
        return run(relay, "gitlab", "connect", "--url", ingress, *arguments, exits=exits).stderr

    relay, writing = make_file(group="acme"), ("--token", WRITE_TOKEN)
    assert "RELAY_GITLAB_TOKEN" in refusal(relay, exits=2)
    assert "the scope api" in refusal(relay, "--token", READ_TOKEN)
    assert "no token has" in refusal(relay, "--token", "two\nlines", exits=2)
    assert "has no path" in connect(relay, url="http://127.0.0.1:1", exits=2).stderr
    assert "16 to 24" in refusal(make_file(tokens=["short"]), *writing)
    assert "only polls" in refusal(make_file(tokens=()), *writing, exits=2)
    assert "Set api.group to acme." in refusal(make_file(group="acme/platform"), *writing)
    for n in range(5):
        gitlab.streams.add(f"http://127.0.0.1:1/{n}", f"someone-elses-token-{n}")
    assert "Maximum number" in refusal(relay, *writing)
    gitlab.streams.all[0]["secretToken"] = gitlab.streams.all[1]["secretToken"] = TOKEN
    assert "Several destinations" in refusal(relay, *writing)
    gitlab.plan = "premium"
    assert "needs Ultimate" in refusal(relay, *writing)
    assert "so it only polls" in check(make_file(tokens=()))
    assert not gitlab.rows


@pytest.mark.parametrize(
    "lacks",
    [(), ("active",), ("externalAuditEventStreamingDestinations", "active", "namespaceFilter")],
    ids=len,
)
def test_check_knows_legacy_destinations_and_older_versions(make_file, gitlab, ingress, lacks):
    relay, gitlab.streams.lacks = make_file(group="acme"), lacks
    gitlab.streams.add(ingress, TOKEN + " ", legacy=True)
    assert "GitLab streams to" in check(relay)
    assert "legacy kind" in connect(relay, url=ingress + "/", exits=1).stderr


def test_check_shows_no_secret_and_no_active_text(make_file, gitlab):
    gitlab.logins[READ_TOKEN] = Login(1, "root", ("api",), is_admin=True, expires_at=in_days(5))
    gitlab.streams.add(
        "http://me:hunter22@127.0.0.1:1/logs?key=hunter33", TOKEN, owner=None, name=f"\x1b[2J{TOKEN}"
    )
    relay = make_file()
    found = [json.loads(line) for line in check(relay, "--json").splitlines()]
    assert [(one["reason"], one["level"]) for one in found] == [
        ("api", "ok"),
        ("token", "warning"),
        ("token", "note"),
        ("destination", "ok"),
    ]
    for text in (check(relay), check(relay, "--json")):
        assert not any(word in text for word in ("hunter", TOKEN, "\x1b"))


@pytest.mark.parametrize(
    ("canary", "words"), [("acme/none", "no project acme/none"), ("other/shared", "outside acme")]
)
def test_a_canary_that_cannot_work_is_named(make_stepwise, canary, words):
    assert words in check(make_stepwise(group="acme", canary=canary).relay, exits=1)


def test_a_canary_over_gitlabs_limit_only_warns(make_stepwise, gitlab, ingress):
    relay = make_stepwise(group="acme", canary="acme/audit-canary").relay
    gitlab.streams.add(ingress, TOKEN)
    for _ in range(5):
        assert "did not arrive" in check(relay, "--wait", "0", exits=1)
    assert "five downloads a minute" in check(relay, "--wait", "0")


@pytest.mark.long
def test_a_token_rotates_with_no_gap_and_the_canary_is_timed(gitlab, make_relay, receiver):
    relay = make_relay(sources=sources(gitlab, group="acme"), destinations={"siem": to_http(receiver)})
    connect(relay)
    gitlab.streams.all[0]["config"]["headers"] = {"X-Copy": {"value": TOKEN, "active": True}}
    gitlab.save()
    relay.configure(sources=sources(gitlab, group="acme", tokens=(TOKEN, NEXT)))
    relay.wait_for_log("reloaded")
    gitlab.before = lambda _: gitlab.audit_later("acme/app", "member_updated", 7)
    assert "Changes: the URL, from" in connect(relay, url=logs_url(relay) + "/").stdout
    gitlab.before = None
    assert gitlab.streams.all[0]["secretToken"] == NEXT
    gitlab.flush()
    gitlab.save()
    receiver.wait_for(len(gitlab.rows))
    assert ids(receiver.events) == ids(gitlab.rows) and settled(relay)["refused"] == {}
    for text in (json.dumps(receiver.events), run(relay, "search", "--json").stdout):
        assert "[secret]" in text and TOKEN not in text and NEXT not in text

    relay.configure(sources=sources(gitlab, group="acme", tokens=(NEXT,), canary="acme/audit-canary"))
    until(lambda: relay.metric("relay_gitlab_canary_seconds") >= 0)
    assert "The canary arrived after" in check(relay)
    gitlab.silent_mode = True
    assert "did not arrive" in check(relay, "--wait", "200ms", exits=1)
    asked = len(gitlab.requests)
    assert status(relay)["state"] == "ok" and len(gitlab.requests) == asked


def test_connect_shows_no_secret_and_no_active_text(make_file, gitlab, ingress):
    gitlab.streams.add(f"http://127.0.0.1:1/{TOKEN}", TOKEN, name=f"\x1b[2J{TOKEN}", eventTypeFilters=[TOKEN])
    words = ("gitlab", "connect", "--url", ingress, "--dry-run")
    said = run(make_file(group="acme"), *words, color=True)
    assert "Would update" in said.stdout and TOKEN not in said.output and "\x1b[2J" not in said.output


def test_the_probe_is_not_a_sources_last_event(make_stepwise):
    steps = make_stepwise()
    steps.accept([[]])
    steps.route()
    assert status(steps.relay)["sources"]["gitlab"]["last_event_at"] is None
    steps.accept([[], event()])
    steps.route()
    assert status(steps.relay)["sources"]["gitlab"]["last_event_at"]


def test_one_download_that_is_dated_ahead_does_not_fail_every_later_canary(make_stepwise, gitlab, ingress):
    steps = make_stepwise(group="acme", canary="acme/audit-canary")
    download = partial(gitlab.save, path="acme/audit-canary", kind="repository_download_operation")
    steps.accept(download(ago=-86400))
    steps.route()
    gitlab.streams.add(ingress, TOKEN)
    assert "did not arrive" in check(steps.relay, "--wait", "0", exits=1)
    with ThreadPoolExecutor() as pool:
        checking = pool.submit(steps.relay.command, "gitlab", "check", "--wait", "10s")
        until(lambda: len(gitlab.rows) == 3)
        steps.accept(gitlab.rows[2:])
        steps.route()
    assert "The canary arrived" in checking.result().stdout

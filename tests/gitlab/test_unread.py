"""One list's lasting failure holds back only that list, which catches up once it answers."""

import re

import pytest
from aiohttp import web

from relay.gitlab import client, jobs, pace
from tests.gitlab.setups import sources
from tests.gitlab.standin import DEVELOPER, OWNER, READ_TOKEN, Login
from tests.gitlab.test_health import health
from tests.gitlab.test_rounds import one_round, read_until
from tests.harness.events import ids

FAILURES = {
    "504": lambda _: web.Response(status=504),
    "429": lambda _: web.Response(status=429),
    "401": lambda _: web.Response(status=401),
    "redirect": lambda _: web.Response(status=302, headers={"Location": "/"}),
    "page": lambda _: web.Response(text="<html>Blocked</html>"),
    "row": lambda _: web.json_response([{"id": 1}]),
    "cut": lambda request: request.raw.transport.abort() or web.Response(),
}


@pytest.fixture(autouse=True)
def _no_pause_before_a_retry(monkeypatch):
    monkeypatch.setattr(client, "_RETRY_SECONDS", (0, 0))
    monkeypatch.setattr(pace, "_LONGEST_SECONDS", 0)


def fail(gitlab, pattern, how="504"):
    gitlab.before = lambda request: FAILURES[how](request) if re.search(pattern, request.path) else None


def poll(steps):
    notices = one_round(steps, "fetch")
    steps.route()
    return notices


@pytest.mark.parametrize(
    ("endpoint", "path", "how"),
    [("groups/1", "acme", "504"), *(("projects/11", "acme/app", how) for how in FAILURES)],
)
def test_polling_names_a_failing_list_reads_the_others_and_catches_up(
    make_stepwise, gitlab, monkeypatch, endpoint, path, how
):
    steps = make_stepwise(group="acme")
    read_until(steps, ago=7200, first=7200)
    held, others = gitlab.save(path=path, ago=7000), gitlab.save(path="acme/platform/api", ago=7000)
    fail(gitlab, f"{endpoint}/audit_events", how)
    for _ in range(2):
        (notice,) = [one for kind, one in poll(steps).items() if kind != "gitlab_missed"]
        assert notice.level == "warning" and f"The events of {path} are unread" in notice.text
    assert ids(steps.routed()) == ids(others)
    gitlab.before = None
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    assert "gitlab_unread" not in poll(steps)
    assert ids(steps.routed()) == ids(held + others)


def test_a_list_that_failed_for_months_catches_up_30_days_at_a_time(make_stepwise, gitlab, monkeypatch):
    steps = make_stepwise(group="acme")
    read_until(steps, ago=70 * 86400, first=70 * 86400)
    saved = [one for days in (69, 35, 1) for one in gitlab.save(120, ago=days * 86400, stream=False)]
    fail(gitlab, "projects/11/audit_events")
    assert "gitlab_unread" in poll(steps)
    gitlab.before = None
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    assert "gitlab_unread" not in one_round(steps, "fetch")
    assert steps.route().fetched == len(saved)


def test_a_backfill_goes_past_a_failing_page_and_says_from_when_to_run_again(make_stepwise, gitlab):
    steps = make_stepwise(group="acme")
    gitlab.save(150, ago=5, stream=False), gitlab.save(path="acme/platform/api", ago=5)
    fail(gitlab, "projects/11/audit_events.*cursor")
    result = steps.backfill(exits=1)
    assert "Added 101." in result.stdout and "acme/app is unread since" in result.stderr
    steps.route()
    gitlab.before = None
    assert "101 had come. Added 50." in steps.backfill(since=result.stderr.split()[-1]).stdout


def test_any_number_of_projects_may_have_security_and_compliance_off(make_stepwise, gitlab):
    gitlab.compliance_off = set(range(100, 220))
    gitlab.projects |= {n: f"acme/p{n}" for n in range(100, 221)}
    steps = make_stepwise(group="acme")
    read_until(steps, ago=7200, first=7200)
    gitlab.save(path="acme/p219", ago=3000)
    readable = gitlab.save(path="acme/p220", ago=3000)
    notice = poll(steps)["gitlab_unread"]
    assert "acme/p104 and 115 others" in notice.text and '"Security and compliance"' in notice.advice
    assert ids(steps.routed()) == ids(readable)
    result = steps.backfill(exits=1)
    assert "1 had come" in result.stdout and result.stderr.count('"Security and compliance"') == 1


def test_status_names_each_cure_and_fails_once_no_list_answers(make_stepwise, gitlab, monkeypatch):
    steps, gitlab.compliance_off = make_stepwise(group="acme"), {12}
    read_until(steps, ago=7200, first=7200)
    fail(gitlab, "projects/11/audit_events")
    poll(steps)
    found = [one for one in health(steps)["findings"] if one["level"] == "warning"]
    assert [(one["text"].split()[3], "compliance" in one["advice"]) for one in found] == [
        ("acme/app", False),
        ("acme/platform/api", True),
    ]
    gitlab.plan = "free"
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    poll(steps)
    assert health(steps)["state"] == "failing"


@pytest.mark.parametrize("how", ["504", "429"])
def test_a_list_that_is_known_to_fail_gets_one_try_a_round(make_stepwise, gitlab, monkeypatch, how):
    """All the lists wait for each try."""
    steps = make_stepwise(group="acme")
    read_until(steps, ago=7200, first=7200)
    fail(gitlab, "projects/11/audit_events", how)
    poll(steps)
    gitlab.requests.clear()
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    poll(steps)
    assert len(gitlab.asked("projects/11/audit_events")) == 1


def test_a_change_to_the_whole_instance_fetches_what_was_unread(make_stepwise, gitlab, monkeypatch):
    steps, gitlab.compliance_off = make_stepwise(group="acme"), {11}
    read_until(steps, ago=7200, first=7200)
    saved = gitlab.save(ago=7000) + gitlab.save(path="acme", ago=7000)
    assert "gitlab_unread" in poll(steps)
    steps.relay.configure(sources=sources(gitlab))
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    assert "gitlab_unread" not in poll(steps)
    assert ids(steps.routed()) == ids(saved)


def test_a_list_stays_unread_if_the_role_was_lowered_while_it_caught_up(make_stepwise, gitlab, monkeypatch):
    steps, gitlab.compliance_off, levels = make_stepwise(group="acme"), {11}, {"acme": OWNER}
    gitlab.logins[READ_TOKEN] = Login(9, "owner", levels=levels)
    read_until(steps, ago=7200, first=7200)
    saved = gitlab.save(ago=7000)
    poll(steps)
    gitlab.compliance_off = set()
    gitlab.before = lambda request: levels.update(acme=DEVELOPER) if "descendant" in request.path else None
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    assert "gitlab_api" in poll(steps)
    gitlab.before, levels["acme"] = None, OWNER
    poll(steps)
    assert ids(steps.routed()) == ids(saved)

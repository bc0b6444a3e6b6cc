import pytest
from aiohttp import web

from relay.gitlab import jobs
from tests.gitlab.setups import connect
from tests.gitlab.standin import DEVELOPER, MAINTAINER, READ_TOKEN, SECURITY_MANAGER, Login
from tests.gitlab.test_rounds import read_until
from tests.gitlab.test_unread import poll
from tests.harness.commands import run
from tests.harness.events import ids
from tests.harness.relay import TOKEN

READERS = [
    Login(9, "manager", levels={"acme": SECURITY_MANAGER}),
    Login(9, "auditor", is_auditor=True),
    Login(9, "member-and-auditor", levels={"acme": DEVELOPER}, is_auditor=True),
]


@pytest.mark.parametrize("login", READERS, ids=lambda login: login.username)
def test_a_security_manager_or_auditor_is_accepted_from_19_3(make_stepwise, gitlab, login):
    steps, gitlab.logins[READ_TOKEN] = make_stepwise(group="acme"), login
    saved = gitlab.save(path="acme", ago=5) + gitlab.save(ago=5)
    gitlab.version = (19, 2)
    assert "would hide others' events" in steps.backfill(exits=1).stderr
    gitlab.version = (19, 3)
    steps.backfill()
    steps.route()
    assert ids(steps.routed()) == ids(saved)
    assert "destination is not checked" in run(steps.relay, "gitlab", "check").stdout


def test_a_maintainer_who_sees_only_its_own_events_is_told_the_least_role(make_stepwise, gitlab):
    gitlab.logins[READ_TOKEN] = Login(9, "dev", levels={"acme": MAINTAINER})
    gitlab.save(path="acme", ago=5), gitlab.save(path="acme", ago=5, author=9)
    assert "Security Manager" in make_stepwise(group="acme").backfill(exits=1).stderr


@pytest.mark.parametrize("group", [None, "acme"])
def test_connect_and_check_trust_no_destination_that_gitlab_streams_nothing_to(
    make_stepwise, gitlab, make_receiver, group
):
    relay, ingress, gitlab.version = make_stepwise(group=group).relay, make_receiver(202), (18, 1)
    url = f"{ingress.url}/logs"
    assert "Before version 18.2" in connect(relay, url=url, exits=1).stderr
    assert not gitlab.streams.all
    gitlab.streams.add(url, TOKEN, owner=group)
    gitlab.save()
    assert not ingress.requests
    assert "Before version 18.2" in connect(relay, url=url, exits=1).stderr
    assert "No streaming destination" in run(relay, "gitlab", "check", exits=1).stdout
    gitlab.streams.add(url, TOKEN, owner=group, legacy=True)
    assert connect(relay, url=url).stdout.startswith("Nothing to change")
    gitlab.streams.all, gitlab.version = [], (18, 2)
    assert connect(relay, url=url).stdout.startswith("Created")


def test_a_developer_whose_role_gitlab_will_not_tell_is_not_taken_for_an_auditor(make_stepwise, gitlab):
    gitlab.logins[READ_TOKEN] = Login(9, "dev", levels={"acme": DEVELOPER})
    gitlab.before = lambda request: web.Response(status=403) if "/members/" in request.path else None
    gitlab.save(path="acme", ago=5)
    assert "would hide others' events" in make_stepwise(group="acme").backfill(exits=1).stderr


@pytest.mark.parametrize(
    ("place", "level", "hidden"),
    [
        ("acme/app", DEVELOPER, ["acme/app"]),
        ("acme/platform", DEVELOPER, ["acme/platform", "acme/platform/api"]),
        ("acme/platform", MAINTAINER, ["acme/platform"]),
    ],
)
def test_a_list_waits_while_another_role_of_a_security_manager_hides_its_events(
    make_stepwise, gitlab, monkeypatch, place, level, hidden
):
    steps, levels = make_stepwise(group="acme"), {"acme": SECURITY_MANAGER, place: level}
    gitlab.logins[READ_TOKEN] = Login(9, "manager", levels=levels)
    read_until(steps, ago=7200, first=7200)
    paths = ("acme", "acme/app", "acme/platform", "acme/platform/api")
    saved = {path: gitlab.save(path=path, ago=7000)[0] for path in paths}
    notice = poll(steps)["gitlab_unread"]
    assert f"of {', '.join(hidden)} are unread" in notice.text and "Security Manager" in notice.advice
    assert ids(steps.routed()) == ids([one for path, one in saved.items() if path not in hidden])
    del levels[place]
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    assert "gitlab_unread" not in poll(steps)
    assert ids(steps.routed()) == ids(saved.values())

import time
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from aiohttp import web

from relay.events.times import parse_ms, rfc3339
from relay.gitlab import client, pace
from tests.destinations.certificates import Certificates
from tests.gitlab.standin import DEVELOPER, MAINTAINER, OWNER, READ_TOKEN, Login, in_days
from tests.harness.events import ids
from tests.harness.relay import TOKEN


@pytest.fixture(autouse=True)
def _no_pause_before_a_retry(monkeypatch):
    monkeypatch.setattr(client, "_RETRY_SECONDS", (0, 0))


def failing(pattern, status, **more):
    return lambda request: web.Response(status=status, **more) if pattern in request.path else None


def test_a_fetched_event_has_the_streams_shape(make_stepwise, gitlab):
    steps = make_stepwise(group="acme")
    plain, changed, bare = gitlab.save(ago=5) + gitlab.save(ago=5, to=True) + gitlab.save(ago=5)
    bare["details"] = {"custom_message": "from older code \ud800"}
    steps.backfill()
    steps.route()
    found = {one["id"]: one for one in steps.routed()}
    assert found[plain["id"]] == plain
    assert found[changed["id"]] == changed | {"details": changed["details"] | {"to": "true"}}
    assert found[bare["id"]].keys() == plain.keys()
    assert (found[bare["id"]]["event_type"], found[bare["id"]]["entity_path"]) == (
        "audit_operation",
        "acme/app",
    )


def test_a_group_is_walked_without_what_is_only_shared_with_it(make_stepwise, gitlab):
    gitlab.projects |= {n: f"acme/platform/p{n}" for n in range(100, 205)}
    paths = ("acme", "acme/platform", "acme/platform/api", "acme/platform/p204")
    ours = [event for path in paths for event in gitlab.save(path=path, ago=5)]
    for path in ("other", "other/shared", None):
        gitlab.save(path=path, ago=5)
    gitlab.logins[READ_TOKEN] = Login(9, "owner", levels={"acme": OWNER, "other": OWNER})
    steps = make_stepwise(group="acme")
    steps.backfill()
    steps.route()
    assert ids(steps.routed()) == ids(ours)
    assert len(gitlab.requests) == 2 + 108 + 3 + 6  # Lists of events, listings, and the role twice.


def test_a_project_that_is_deleted_while_they_are_listed_hides_no_other(make_stepwise, gitlab):
    gitlab.projects |= {n: f"acme/p{n}" for n in range(100, 200)}
    gitlab.save(path="acme/p197", ago=5)

    def delete(request):
        if "page=2" in request.path:
            gitlab.projects.pop(100, None)

    gitlab.before = delete
    assert "Would add 1." in make_stepwise(group="acme").backfill("--dry-run").stdout


def test_a_project_that_is_deleted_before_its_turn_is_told_of_and_no_error(make_stepwise, gitlab):
    def delete(request):
        if "created_after" in request.path:
            gitlab.projects.pop(13, None)

    gitlab.before = delete
    assert "1 list of events went with a project" in make_stepwise(group="acme").backfill().stderr


def test_a_long_span_is_asked_for_in_30_days_and_its_ends_are_inclusive(make_stepwise, gitlab):
    saved = [gitlab.save(ago=days * 86400)[0] for days in (100, 95, 50, 5, 1)]
    saved[2]["created_at"] = saved[1]["created_at"]
    seam = gitlab.save()[0]
    seam["created_at"] = rfc3339(parse_ms(saved[1]["created_at"]) + 30 * 86_400_000)
    result = make_stepwise().backfill("--until", saved[3]["created_at"], since=saved[1]["created_at"])
    assert "GitLab has 4 saved events" in result.stdout


@pytest.mark.parametrize(
    ("login", "group", "words"),
    [
        (Login(9, "dev", levels={"acme": MAINTAINER}), "acme", "dev is not an Owner of acme"),
        (Login(9, "dev", levels={"acme": OWNER}), None, "dev is not an administrator"),
        (Login(9, "adm", levels={"acme": DEVELOPER}, is_admin=True), "acme", "the scope admin_mode"),
        (Login(9, "dev"), "acme", "Check api.url and api.group"),
        (Login(9, "dev", ("read_user",)), None, "the scope read_api"),
        (Login(9, "dev", expires_at=in_days(0)), None, "Token is expired"),
    ],
)
def test_a_token_that_would_not_see_everything_is_refused_with_its_cure(
    make_stepwise, gitlab, login, group, words
):
    gitlab.logins[READ_TOKEN], gitlab.admin_mode = login, True
    assert words in make_stepwise(group=group).backfill(exits=1).stderr
    assert not gitlab.asked("created_after")


def test_what_was_read_after_the_role_was_lowered_is_read_again(make_stepwise, gitlab):
    login = gitlab.logins[READ_TOKEN] = Login(9, "owner", levels={"acme": OWNER})
    steps = make_stepwise(group="acme")
    gitlab.save(ago=5)
    gitlab.before = lambda request: (
        login.levels.update(acme=DEVELOPER) if "created_after" in request.path else None
    )
    assert "not an Owner" in steps.backfill(exits=1).stderr
    gitlab.before, login.levels["acme"] = None, OWNER
    assert "Added 1." in steps.backfill().stdout


@pytest.mark.parametrize("group", [None, "acme"])
def test_a_run_that_gitlab_breaks_off_resumes_at_its_page(make_stepwise, gitlab, group):
    steps, saved = make_stepwise(group=group), gitlab.save(450, ago=5, stream=False)
    gitlab.before = lambda request: web.Response(status=502) if len(gitlab.asked("cursor")) > 2 else None
    assert "Added 300 events so far" in steps.backfill(exits=1).stderr
    gitlab.before = None
    gitlab.requests.clear()
    result = steps.backfill()
    assert "Resuming" in result.stderr and "0 had come. Added 450." in result.stdout
    assert len(gitlab.asked("cursor")) == 2
    steps.route()
    assert ids(steps.routed()) == ids(saved)


def test_a_cursor_that_gitlab_no_longer_takes_is_given_up(make_stepwise, gitlab):
    steps = make_stepwise()
    gitlab.save(150, ago=5, stream=False)
    gitlab.before = failing("cursor", 400)
    for _ in range(2):
        steps.backfill(exits=1)
    steps.route()
    gitlab.before = None
    gitlab.requests.clear()
    result = steps.backfill()
    assert "cursor" not in gitlab.asked("created_after")[0].path
    assert "GitLab has 150 saved events" in result.stdout and "100 had come. Added 50." in result.stdout


@pytest.mark.parametrize("status", [404, 500])
def test_a_project_that_fails_is_named_and_holds_up_no_other(make_stepwise, gitlab, status):
    gitlab.save(ago=5), gitlab.save(path="acme/platform/api", ago=5)
    gitlab.before = failing("projects/11/audit_events", status)
    result = make_stepwise(group="acme").backfill(exits=1)
    assert "Added 1." in result.stdout and "acme/app is unread since" in result.stderr


def test_it_waits_as_a_429_says(make_stepwise, gitlab):
    gitlab.save(ago=5)
    times = []

    def limit(request):
        if "created_after" in request.path:
            times.append(time.monotonic())
            return (
                web.Response(status=429, text="Retry later", headers={"Retry-After": "1"})
                if len(times) == 1
                else None
            )
        return None

    gitlab.before = limit
    assert "Added 1." in make_stepwise().backfill().stdout
    assert times[1] - times[0] >= 1


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, {}, 60),
        (429, {"Retry-After": "soon", "RateLimit-Reset": "1000000030"}, 30),
        (429, {"Retry-After": "Sun, 09 Sep 2001 01:47:00 GMT"}, 20),
        (429, {"Retry-After": "9" * 400}, 3600),
        (200, {"RateLimit-Limit": "2000", "RateLimit-Remaining": "200", "RateLimit-Reset": "1000000040"}, 40),
        (200, {"RateLimit-Limit": "2000", "RateLimit-Remaining": "201", "RateLimit-Reset": "1000000040"}, 0),
        (200, {"RateLimit-Remaining": "0"}, 0),
    ],
)
def test_any_header_about_the_rate_may_be_missing_and_times_are_gitlabs(status, headers, seconds):
    paced = pace.RateLimiter(10)
    paced.hear(status, headers | {"Date": "Sun, 09 Sep 2001 01:46:40 GMT"})
    assert paced.held_for == pytest.approx(seconds, abs=1)


async def test_it_keeps_to_its_own_rate_without_being_told(monkeypatch):
    clock = SimpleNamespace(now=0.0)

    async def sleep(seconds):
        clock.now += seconds

    monkeypatch.setattr(pace, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(pace, "asyncio", SimpleNamespace(sleep=sleep))
    paced = pace.RateLimiter(pace.GROUP_A_MINUTE)
    for _ in range(5259):
        await paced.turn()
    assert clock.now == 8 * 60


def test_the_token_follows_neither_a_link_nor_a_redirect(make_stepwise, gitlab, receiver):
    steps, gitlab.link_base = make_stepwise(), receiver.url
    gitlab.save(150, ago=5, stream=False)
    assert "Would add 150." in steps.backfill("--dry-run").stdout
    gitlab.before = failing("audit_events", 302, headers={"Location": receiver.url})
    assert "follows no redirect" in steps.backfill(exits=1).stderr
    assert receiver.requests == []


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ({"text": "<html>Sign in</html>"}, "not what GitLab's API sends"),
        ({"text": '[{"id": 1}]'}, "without a numeric id or a time"),
        ({"text": "[]", "headers": {"Link": '<?x=1>; rel="next"'}}, "a next page, but not where"),
        ({"text": "[]", "headers": {"Link": '<?cursor=same>; rel="next"'}}, "a next page, but not where"),
        ({"status": 403, "text": f'{{"message": "\\u001b[2J {READ_TOKEN}"}}'}, "403: \\u001b[2J [secret]"),
    ],
)
def test_an_odd_reply_is_an_error_and_never_an_empty_list(make_stepwise, gitlab, reply, words):
    gitlab.before = failing("created_after", **{"status": 200} | reply)
    assert words in make_stepwise().backfill(exits=1).stderr


def test_an_own_ca_is_trusted_only_once_it_is_named(make_stepwise, make_gitlab, tmp_path):
    certificates = Certificates(tmp_path / "tls")
    secure = make_gitlab(tls=certificates.server())
    assert "api.tls.ca" in make_stepwise(to=secure).backfill(exits=1).stderr
    assert "Added 0." in make_stepwise(to=secure, tls={"ca": certificates.client["ca"]}).backfill().stdout


@pytest.mark.parametrize("by_variable", [False, True])
def test_requests_go_through_the_proxy(make_stepwise, gitlab, make_receiver, monkeypatch, by_variable):
    proxy = make_receiver(407)
    if by_variable:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
    assert "api.proxy" in make_stepwise(proxy=None if by_variable else proxy.url).backfill(exits=1).stderr
    assert proxy.requests[0].headers["Host"] == urlsplit(gitlab.url).netloc and not gitlab.requests


def test_bad_usage_is_named_before_anything_is_added(make_stepwise):
    steps = make_stepwise()
    assert "neither a time" in steps.backfill(since="yesterday", exits=2).stderr
    assert "in the future" in steps.backfill(since="2199-01-01", exits=2).stderr
    assert "unknown source" in steps.backfill("--source", "gitlub", exits=2).stderr
    api = steps.relay.config["sources"]["gitlab"]["api"]
    steps.relay.configure(sources={"a": {"api": api}, "b": {"api": api}, "c": {"tokens": ["a-token"]}})
    assert "--source is needed" in steps.backfill(exits=2).stderr
    assert "has no 'api'" in steps.backfill("--source", "c", exits=2).stderr


def test_a_fetched_event_holds_none_of_our_tokens_whatever_its_type(make_stepwise, gitlab):
    """An event that was saved without a name may be about a destination's headers too."""
    steps = make_stepwise()
    gitlab.save(ago=5, kind=None, value=["old", TOKEN], to={"headers": {"X-Api": READ_TOKEN}})
    steps.backfill()
    steps.route(screened=False)
    (details,) = [one["details"] for one in steps.routed()]
    assert (details["value"], details["to"]) == (["old", "[secret]"], '{"headers"=>{"X-Api"=>"[secret]"}}')

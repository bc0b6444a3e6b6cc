"""One round at a time, with what status then says."""

import pytest
from aiohttp import web

from relay import notices
from relay.events.times import now_ms
from relay.gitlab import client, jobs, report
from relay.gitlab.jobs import Watermark
from relay.status import gitlab_health
from tests.gitlab.standin import READ_TOKEN
from tests.harness.events import ids
from tests.harness.relay import TOKEN


@pytest.fixture(autouse=True)
def _no_pause_before_a_retry(monkeypatch):
    monkeypatch.setattr(client, "_RETRY_SECONDS", (0, 0))


def one_round(steps, job=None):
    """Returns the notices, by kind."""

    async def work(store):
        source, shown = store.config.sources["gitlab"], report.CheckReporter(store, "gitlab")
        if job:
            async with client.Client("gitlab", source.api) as calls:
                await jobs.Rounds(store, "gitlab", source, source.api, lambda: 0).once(job, calls)
        await shown.refresh(source, source.api)
        found = {one.code: one for one in notices.current() if one.code.startswith("gitlab_")}
        shown.withdraw()
        return found

    return steps.do(work)


def read_until(steps, *, ago, first):
    mark = Watermark(now_ms() - first * 1000, now_ms() - ago * 1000)
    steps.begin_record(ago=first)
    steps.do(lambda store: jobs.watermark_slot(store, "gitlab").write(mark))


def watermark(steps):
    return steps.do(lambda store: jobs.watermark_slot(store, "gitlab").read())


def test_first_use_starts_from_now_even_if_gitlab_refuses(make_stepwise, gitlab):
    steps, before = make_stepwise(), now_ms()
    gitlab.save(ago=200)
    del gitlab.logins[READ_TOKEN]
    assert one_round(steps, "fetch")["gitlab_api"].level == "failing"
    assert watermark(steps).first_ms >= before


@pytest.mark.parametrize("hours", [-1, 1])
def test_now_is_gitlabs_now(make_stepwise, gitlab, hours):
    steps, gitlab.clock_ms = make_stepwise(), hours * 3_600_000
    for _ in range(2):
        one_round(steps, "fetch")
        assert watermark(steps).first_ms == pytest.approx(now_ms() + gitlab.clock_ms, abs=30_000)


def test_a_round_stays_behind_the_present_and_reads_late_rows_but_none_before_its_first_use(
    make_stepwise, gitlab
):
    steps = make_stepwise(every="5m")
    read_until(steps, ago=420, first=900)
    _, late, new, _ = (gitlab.save(ago=ago)[0] for ago in (950, 800, 200, 60))
    assert one_round(steps, "fetch") == {}
    steps.route()
    assert ids(steps.routed()) == ids([late, new])


def test_it_says_that_it_is_behind_until_it_has_caught_up_on_months(make_stepwise, gitlab):
    steps = make_stepwise()
    read_until(steps, ago=70 * 86400, first=71 * 86400)
    saved = [gitlab.save(ago=days * 86400)[0] for days in (69, 35, 1)]
    assert one_round(steps)["gitlab_behind"].level == "warning"
    assert one_round(steps, "fetch") == {}
    assert steps.route().missed == len(saved)


def test_a_project_that_failed_is_read_later_from_where_it_was_left(make_stepwise, gitlab, monkeypatch):
    steps = make_stepwise(group="acme", every="5m")
    read_until(steps, ago=7200, first=7200)
    gitlab.save(ago=7000)
    gitlab.before = lambda request: web.Response(status=403) if "projects/11/" in request.path else None
    assert "acme/app are unread" in one_round(steps, "fetch")["gitlab_unread"].text
    gitlab.before = None
    monkeypatch.setattr(jobs, "_MOST_LAG_SECONDS", 60)
    assert one_round(steps, "fetch") == {}
    assert steps.route().missed == 1


def test_an_outage_warns_and_then_fails_and_hides_no_earlier_finding(make_stepwise, gitlab):
    steps = make_stepwise(group="acme")
    gitlab.streams.add("http://127.0.0.1:1/logs", TOKEN, active=False)
    assert list(one_round(steps, "watch")) == ["gitlab_destination"]
    gitlab.before = lambda _: web.Response(status=503)
    found = [one_round(steps, "watch") for _ in range(3)]
    assert [one["gitlab_api"].level for one in found] == ["warning", "warning", "failing"]
    assert all("gitlab_destination" in one for one in found)
    gitlab.before, gitlab.streams.all[0]["active"] = None, True
    assert one_round(steps, "watch") == {}


def test_a_failure_ends_with_the_first_page_of_the_catch_up(make_stepwise, gitlab, redis_server):
    steps, stored = make_stepwise(), []
    read_until(steps, ago=7200, first=7200)
    gitlab.save(150, ago=7000, stream=False)
    login = gitlab.logins.pop(READ_TOKEN)
    assert "gitlab_api" in one_round(steps, "fetch")
    (key,) = redis_server.client.keys("*polling:gitlab")
    gitlab.logins[READ_TOKEN] = login
    gitlab.before = lambda _: stored.append(b"401 Unauthorized" in redis_server.client.hget(key, "fetch"))
    one_round(steps, "fetch")
    assert stored[-2:] == [True, False]


def test_misses_warn_for_an_hour_and_then_stay_as_a_note(make_stepwise, gitlab, monkeypatch):
    steps = make_stepwise()
    steps.begin_record(ago=7200)

    def miss(count):
        saved = gitlab.save(count, ago=5)
        steps.backfill()
        steps.route()
        return saved

    miss(3)
    assert "The stream missed 3 saved events" in one_round(steps)["gitlab_missed"].text
    with monkeypatch.context() as later:
        later.setattr(gitlab_health, "_MISS_NEWS_MS", 0)
        assert one_round(steps)["gitlab_missed"].level == "note"
    delayed = miss(1)
    assert "The stream missed 1 saved event," in one_round(steps)["gitlab_missed"].text
    steps.accept(delayed)
    steps.route()
    assert one_round(steps)["gitlab_missed"].level == "note"

"""The console queues what its question said, and says so where it cannot know. No worker runs here."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from relay.events.times import now_ms
from relay.store.ledger import missed_periods
from tests.admin.browser import chromium, expect, sign_in, watched_page
from tests.harness.events import event, events
from tests.harness.relay import Relay
from tests.harness.servers import RedisServer
from tests.harness.stage import Stage

pytestmark = pytest.mark.long


class StageApart(Stage):
    def do(self, operation):
        """Playwright has this thread's event loop."""
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(super().do, operation).result()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("queueing")
    with contextlib.ExitStack() as stack:
        server = RedisServer(folder / "redis").start()
        stack.callback(server.kill)
        destinations = {"siem": {"type": "stdout"}}
        relay = Relay(folder / "relay", role="ingress", redis={"url": server.url}, destinations=destinations)
        stack.callback(relay.close)
        yield SimpleNamespace(stage=StageApart(relay.start()), browser=stack.enter_context(chromium()))


@pytest.fixture
def stage(shared):
    yield shared.stage
    assert shared.stage.relay.admin("POST", "/api/dead/purge", {"yes": True}).status == 200
    shared.stage.settle("siem")


@pytest.fixture
def page(shared):
    page = watched_page(shared.browser)
    yield page
    page.close()
    assert page.faults == []


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def count_for_a_replay(page, until=""):
    if not page.locator("#replay").is_visible():
        click(page, "Replay")
    page.get_by_label("Until").fill(until)
    click(page, "Count events")


@pytest.mark.parametrize("until", ["2099-01-01", "2099-01-01 05:00 utc", "0"])
def test_a_replay_ends_where_its_count_ended_whatever_until_says(page, stage, until):
    note = f"until-{len(until):02}"
    stage.route(events(2, note=note))
    sign_in(page, stage.relay, f"#events?q={note}")
    count_for_a_replay(page, until)
    expect(page.locator("#confirm-title")).to_have_text("Replay 2 events to siem?")
    stage.route(events(3, note=note))
    click(page, "Replay 2 events")
    expect(page.get_by_role("status")).to_contain_text("Queued")
    assert len(stage.waiting("siem")) == 2


def test_a_replay_reads_times_as_the_relay_does_and_not_in_the_browser_s_zone(shared, stage):
    stage.route([event(note="zoned")], received_ms=1000)
    with contextlib.closing(shared.browser.new_page(timezone_id="Asia/Tokyo")) as page:
        sign_in(page, stage.relay, "#events?q=zoned")
        for typed in ("2001-02-03 04:05", "2001-02-03T06:05:00+02:00", "2001-02-03 04:05:00.000 UTC"):
            count_for_a_replay(page, typed)
            expect(page.get_by_role("alertdialog")).to_contain_text("2001-02-03 04:05:00.000 UTC")
            page.keyboard.press("Escape")
        for typed in ("2001-02-31", "2001-02-03T25:00", "20990101"):
            count_for_a_replay(page, typed)
            expect(page.locator("#replay-result")).to_contain_text(f"'{typed}' is neither a time")


def test_requests_in_the_inbox_show_in_the_summary_and_before_and_after_a_replay(page, stage):
    (first,) = stage.route([event(note="inboxed")])
    stage.relay.send(event())
    sign_in(page, stage.relay, "#events?q=inboxed")
    expect(page.locator("#summary")).to_contain_text("0 events waiting · 1 request in the inbox")
    count_for_a_replay(page)
    question = page.get_by_role("alertdialog")
    expect(question).to_contain_text("the count leaves out 1 request in the inbox")
    stage.route(events(2, note="inboxed"), received_ms=first.received_ms)  # As a worker does on its return.
    click(page, "Replay 1 event")
    expect(question.get_by_role("heading")).to_have_text("Queued 3 events for siem.")
    expect(question).to_contain_text("the count was 1")


def test_a_redrive_of_too_many_to_count_gives_bounds_and_keeps_to_its_reason(page, stage):
    stage.kill(events(1001), reason="HTTP 413")
    stage.kill(events(4), reason="HTTP 400")
    sign_in(page, stage.relay, "#dead?reason=413")
    click(page, "Redrive these")
    expect(page.locator("#confirm dd")).to_have_text("over 1,000, at most 1,005")
    click(page, "Redrive over 1,000 dead letters")
    expect(page.get_by_role("status")).to_have_text("Redrove 1,001 events.")
    left = stage.relay.admin("GET", "/api/dead").json()["letters"]
    assert [letter["reason"] for letter in left] == ["HTTP 400"] * 4


def test_skipped_events_are_replayed_from_their_problem_which_then_ends(page, stage):
    stage.route([event()], received_ms=now_ms() - 60_000)
    stage.route(events(3), skipped=["siem"])
    sign_in(page, stage.relay, "#events?q=another-search")
    problem = page.locator("#problems li").filter(has_text="skipped events")
    expect(problem).not_to_contain_text("relay replay", use_inner_text=True)
    for name in ("Replay them", "Count events", "Replay 3 events"):
        click(page, name)
    expect(problem).to_have_count(0)
    assert len(stage.waiting("siem")) == 3


def test_missed_events_are_replayed_from_their_problem_which_then_ends(page, stage):
    stage.route([event()], received_ms=now_ms() - 60_000)
    began_ms = now_ms() - 1
    stage.route(events(3), to=[])

    async def note(store):
        missed_periods.note(move := store.move(0), missed_periods.MissedPeriod("siem", began_ms, now_ms()))
        await move.commit()

    stage.do(note)
    sign_in(page, stage.relay)
    problem = page.locator("#problems li").filter(has_text="may have missed events")
    expect(problem).not_to_contain_text("relay replay", use_inner_text=True)
    for name in ("Replay them", "Count events", "Replay 3 events"):
        click(page, name)
    expect(problem).to_have_count(0)


def test_a_yes_goes_only_to_the_question_that_was_read(page, stage):
    stage.kill(events(2, note="asked"))
    sign_in(page, stage.relay, "#events?q=asked&reason=400")
    title, held = page.locator("#confirm-title"), []
    expect(page.locator("#dead-list tbody tr")).to_have_count(2)
    page.route("**/api/dead?*limit=1000", lambda route: held.append(route))
    with page.expect_request("**/api/dead?*limit=1000"):
        click(page, "Redrive these")
    count_for_a_replay(page)
    expect(title).to_have_text("Replay 2 events to siem?")
    held.pop().continue_()
    expect(page.locator("#redrive")).not_to_have_attribute("aria-disabled", "true")
    assert title.text_content() == "Replay 2 events to siem?"

    # The second half of a double click, whose first half has opened the question.
    page.locator("#confirm-yes").dispatch_event("click", {"detail": 2})
    assert title.text_content() == "Replay 2 events to siem?"


def test_while_one_job_runs_another_does_not_seem_to_have_started(page, stage):
    stage.kill(events(2, note="busy"))
    sign_in(page, stage.relay, "#events?q=busy")
    page.route("**/api/dead/redrive", lambda route: None)
    for name in ("Redrive all", "Redrive 2 dead letters", "Hide"):
        click(page, name)
    count_for_a_replay(page)
    question = page.get_by_role("alertdialog")
    expect(question).to_contain_text("Under way: Redrive 2 dead letters.")
    expect(question).to_contain_text("has not started")
    click(page, "Stop")
    expect(question.get_by_role("heading")).to_have_text("Stopped")
    assert stage.waiting("siem") == []

import json

import pytest

from relay.embedded import aof
from relay.embedded import server as embedded
from tests.admin.browser import MARKUP, address, chromium, cut_off, expect, press, sign_in, watched_page
from tests.harness.commands import rejects_poison
from tests.harness.events import event, ids
from tests.harness.relay import ADMIN_TOKEN, to_http
from tests.harness.waiting import until

LONG_ID = 2**60 + 1


@pytest.fixture
def page():
    with chromium() as browser:
        yield watched_page(browser)


def test_an_operator_finds_and_mends_trouble_by_keyboard_and_event_text_stays_text(
    make_relay, make_receiver, page
):
    siem = make_receiver(401)
    relay = make_relay(destinations={"siem": to_http(siem)})
    origin, headline = address(relay), page.locator("#headline")
    page.goto(origin)
    page.get_by_label("Admin token").fill("not-the-token")
    page.keyboard.press("Enter")
    expect(page.get_by_text("That is not the admin token.")).to_be_visible()
    page.keyboard.type(f"{ADMIN_TOKEN}\n")
    expect(headline).to_have_text("All is well")
    expect(page.locator("#event-list")).to_contain_text("relay send")

    good, bad = event(entity_path="labs/x"), event(LONG_ID, author_name=f"{MARKUP}\u202e", note="poison")
    relay.send(good, bad)
    expect(headline).to_have_text("Something is failing")
    expect(page.locator("#problems")).to_contain_text("siem is misconfigured: HTTP 401")
    expect(page.locator("#event-list")).to_contain_text(f"{MARKUP}\\u202e")
    siem.answer = rejects_poison
    expect(page.locator("#dead-list")).to_contain_text("a field is too long")
    with page.expect_download() as download:
        press(page, "Export")
    assert json.loads(download.value.path().read_text())["event"] == bad

    press(page, f"Trace {LONG_ID}", "link")
    trace = page.get_by_role("dialog")
    expect(trace).to_contain_text("HTTP 400: a field is too long")
    expect(trace).to_contain_text(f'"id": {LONG_ID}')
    assert page.locator("main img, main b, dialog img, dialog b").count() == 0
    siem.answer = 200
    press(page, "Redrive to siem")
    expect(trace.get_by_text("delivered", exact=True)).to_be_visible()
    assert ids(siem.events) == ids([good, bad])
    page.keyboard.press("Escape")

    page.keyboard.type("/entity_path=labs/*\n")
    expect(page.locator("#event-list tbody a")).to_have_text([str(good["id"])])
    press(page, "Pause siem")
    expect(page.locator("#problems")).to_contain_text("siem is paused")
    expect(page.get_by_role("button", name="Resume siem")).to_be_focused()
    page.keyboard.press("Enter")
    expect(headline).to_have_text("All is well")

    body = page.locator("body")
    light = body.evaluate("element => getComputedStyle(element).backgroundColor")
    page.emulate_media(color_scheme="dark")
    expect(body).not_to_have_css("background-color", light)
    page.set_viewport_size({"width": 360, "height": 700})
    until(lambda: not cut_off(page), lambda: cut_off(page))

    relay.kill()
    expect(headline).to_have_text("No contact with the relay")
    assert page.faults == []
    assert [url for url in page.urls if not url.startswith(origin) or ADMIN_TOKEN in url] == []


def test_the_embedded_server_s_trouble_is_told_to_those_with_the_token(make_relay, receiver, page):
    relay = make_relay(start=False, destinations={"siem": to_http(receiver)})
    logs = relay.data_dir / "redis" / aof.FOLDER
    logs.mkdir(parents=True)
    (logs / aof.MANIFEST).write_text("not a manifest\n")
    relay.start(wait=False)
    notice = until(lambda: embedded.why_down(relay.data_dir))
    health, for_anyone = relay.admin("GET", "/healthz"), relay.admin("GET", "/healthz", token=None)
    assert health.json() == {"status": "failing", "problem": notice.text, "advice": notice.advice}
    assert (for_anyone.status, for_anyone.json()["status"]) == (200, "failing")
    assert str(relay.data_dir).encode() in health.body
    assert str(relay.data_dir).encode() not in for_anyone.body

    sign_in(page, relay)
    expect(page.locator("#headline")).to_have_text("Redis does not answer")
    expect(page.locator("#problems")).to_contain_text(notice.text)
    expect(page.locator("#problems")).to_contain_text("keeps new events on disk")
    expect(page.locator("#balance")).to_be_hidden()
    assert page.faults == []


@pytest.mark.long
def test_without_redis_a_worker_s_console_does_not_promise_that_events_are_accepted(
    make_relay, redis_server, page
):
    settings = {"redis": {"url": redis_server.url}, "destinations": {"siem": {"type": "stdout"}}}
    worker = make_relay(role="worker", **settings)
    redis_server.kill()
    sign_in(page, worker)
    expect(page.locator("#headline")).to_have_text("Redis does not answer")
    assert "still accepted" not in page.locator("#problems").inner_text()
    expect(page.locator("#problems")).to_contain_text("cannot see other processes")

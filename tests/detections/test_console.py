import pytest

from tests.admin.browser import MARKUP, chromium, expect, sign_in, watched_page
from tests.harness.events import event, events


@pytest.mark.long
def test_the_console_lists_a_finding_as_text_and_one_click_shows_its_events(make_relay):
    burst = {"name": "burst", "by": ["author_name"], "at_least": 3, "within": "1h", "to": ["out"]}
    relay = make_relay(destinations={"out": {"type": "stdout"}}, detections=[burst])
    relay.send(events(3, author_name=f"Mira {MARKUP}"), event())
    with chromium() as browser:
        page = watched_page(browser)
        sign_in(page, relay)
        expect(page.locator("#detection-list")).to_contain_text("author_name: Mira <")
        expect(page.locator("#event-list tbody tr")).to_have_count(5)
        page.locator("#detection-list").get_by_role("link", name="3 events").click()
        expect(page.locator("#event-list tbody tr")).to_have_count(3)
        assert (page.locator("main img, main b").count(), page.faults) == (0, [])

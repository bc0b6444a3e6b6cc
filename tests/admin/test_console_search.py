"""The console finds what was typed, and never looks complete when it is not. No worker runs here."""

import contextlib
import json
import re
import socketserver
import threading

import pytest

from tests.admin.browser import check_layout, expect, sign_in
from tests.admin.test_console_queueing import click, page, shared  # noqa: F401
from tests.harness.events import event, events, ids

pytestmark = pytest.mark.long


@pytest.fixture
def console(page, shared):  # noqa: F811
    return page, shared.stage


def search(tab, typed, until=""):
    tab.get_by_label("Received up to").fill(until)
    tab.get_by_label("Search the history").fill(typed)
    tab.keyboard.press("Enter")


def export(tab):
    with tab.expect_download() as download:
        click(tab, "Export events")
    lines = download.value.path().read_text().splitlines()
    return download.value.suggested_filename, [json.loads(line) for line in lines]


@contextlib.contextmanager
def breaking_off():
    """A server that ends the connection after the first line of its reply."""

    class Reply(socketserver.StreamRequestHandler):
        def handle(self):
            while self.rfile.readline().strip():
                pass
            self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\n{}\n\r\n")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Reply) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}/"
        finally:
            server.shutdown()


def test_a_summary_is_listed_with_its_count(console):
    tab, stage = console
    stage.route([event(entity_path="acme/busy"), event(entity_path="acme/busy", relay_summary={"count": 9})])
    sign_in(tab, stage.relay)
    search(tab, "acme/busy")
    types = tab.locator("#event-list tbody td", has_text="repository_git_operation")
    expect(types).to_have_text(["9 more: repository_git_operation", "repository_git_operation"])


def test_the_search_box_finds_what_was_typed_and_replays_the_same(console):
    tab, stage = console
    bot = event(author_name="Release Bot", entity_path="acme/payments")
    office, ref = event(entity_path="Ofis İzmir"), event(note="force push, ref=main")
    stage.route([bot, office, ref])
    sign_in(tab, stage.relay)
    listed = tab.locator("#event-list tbody a")
    for typed, one in (
        ("Release Bot acme/payments", bot),
        ('"force push"', ref),
        ("Ofis İzmir", office),
        ("author_name = “Release Bot”", bot),
        ("ref=main", ref),
    ):
        search(tab, typed)
        expect(listed).to_have_text([str(one["id"])])
    expect(tab.locator("#event-list")).to_contain_text("1 in all")
    click(tab, "Replay")
    click(tab, "Count events")
    expect(tab.locator("#confirm-title")).to_have_text("Replay 1 event to siem?")
    tab.keyboard.press("Escape")
    click(tab, "Cancel")
    search(tab, 'author="Release Bot"')
    expect(tab.locator("#event-list")).to_contain_text("did you mean 'author_name'?")
    search(tab, "Release", until="2001-02-03")
    expect(tab.locator("#event-list")).to_contain_text(re.compile("No event.*2001-02-03T23:59"))
    expect(tab).to_have_url(re.compile("until=2001-02-03"))
    check_layout(tab, "search-nothing", "#events")


def test_every_row_can_be_reached_and_exported_and_a_part_says_that_it_is_one(console):
    tab, stage = console
    stage.route(many := events(2100, note="plenty"))  # In one millisecond, so no time can divide the pages.
    sign_in(tab, stage.relay)
    footnote, listed = tab.locator("#event-list .footnote").first, tab.locator("#event-list tbody a")
    expect(footnote).to_contain_text("The newest 10 of about 2,10")
    search(tab, "plenty")
    expect(footnote).to_contain_text("The newest 10 of 2,100")
    check_layout(tab, "search", "#events")

    def follow(link, extent):
        footnote.get_by_text(link).click()
        expect(footnote).to_contain_text(extent)
        return listed.all_text_contents()

    follow("Show more", "The newest 50 of 2,100")
    follow("Show more", "The newest 250 of 2,100")
    seen = follow("Show more", "The newest 1,000 of 2,100")
    seen += (second := follow("Older", "Rows 1,001 to 2,000 of 2,100"))
    stage.route(late := events(5, note="plenty"))
    seen += follow("Older", "Rows 2,001 to 2,100, the oldest")
    assert sorted(seen) == sorted(str(one["id"]) for one in many)
    assert follow("Newer", "Rows 1,001 to 2,000 of 2,100") == second

    search(tab, "plenty")
    expect(footnote).to_contain_text("The newest 10 of 2,105")
    name, lines = export(tab)
    assert (name, ids(line["event"] for line in lines)) == ("events.ndjson", ids(many + late))
    expect(tab.get_by_role("status")).to_have_text("Exported 2,105 events.")
    tab.locator("#since").select_option("24h")
    name, lines = export(tab)
    assert (name, len(lines)) == ("events-incomplete.ndjson", 2106)
    assert "later than asked" in lines[-1]["incomplete"][0]
    expect(tab.get_by_role("status")).to_contain_text("Exported 2,105 events, but some may be missing")

    saved = []
    tab.on("download", lambda download: saved.append(download))
    with breaking_off() as url:
        tab.route("**/api/search/export?*", lambda route: route.continue_(url=url))
        click(tab, "Export events")
        expect(tab.get_by_role("status")).to_contain_text("The export broke off")
    assert not saved

    tab.route("**/api/search/count?*", lambda route: route.fulfill(status=503, json={"error": "no Redis"}))
    search(tab, "PLENTY")
    expect(tab.locator("#event-list")).to_contain_text("could not be counted: no Redis")
    expect(footnote).to_contain_text("The newest 10, with more behind them")


def test_the_api_refuses_a_bad_position_and_a_replay_of_an_empty_search(console):
    relay = console[1].relay
    assert "`next`" in relay.admin("GET", "/api/search?before=x").json()["error"]
    for typed in ("", " ", '""'):
        refusal = relay.admin("POST", "/api/replay", {"to": "siem", "since": "1h", "q": typed})
        assert (refusal.status, "'q' is empty" in refusal.json()["error"]) == (400, True)

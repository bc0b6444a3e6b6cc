"""The console of one real relay with twelve destinations, whose names are long and start alike."""

import contextlib
import json
import re
from types import SimpleNamespace

import pytest
from aiohttp import web

from relay.seal import keys
from tests.admin.browser import MARKUP, address, check_layout, chromium, expect, sign_in, watched_page
from tests.harness.commands import rejects_poison
from tests.harness.events import event, events
from tests.harness.receiver import Receiver
from tests.harness.relay import ADMIN_TOKEN, FAST, Relay, to_http
from tests.harness.waiting import until

pytestmark = pytest.mark.long

READ_TOKEN = "read-only-test-token-0001"
PLAIN = [f"splunk-security-operations-centre-production-region-{n:02}" for n in range(10)]
PICKY = "elasticsearch_compliance_and_internal_audit_long_retention_eu"
VAULT = "sealed-archive-for-the-external-auditors"
NAMES = [*PLAIN, PICKY, VAULT]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    keys.generate(folder / "seal.key")
    with contextlib.ExitStack() as stack:
        plain, picky = (stack.enter_context(contextlib.closing(Receiver().start())) for _ in range(2))
        vault = {"type": "archive", "path": "vault", **FAST, "seal": {"key": "seal.key", "every": "2s"}}
        destinations = {name: to_http(plain) for name in PLAIN} | {PICKY: to_http(picky), VAULT: vault}
        relay = Relay(folder, destinations=destinations)
        relay.configure(admin=relay.config["admin"] | {"read_token": READ_TOKEN})
        stack.callback(relay.close)
        yield SimpleNamespace(relay=relay.start(), picky=picky, browser=stack.enter_context(chromium()))


@pytest.fixture
def relay(shared):
    shared.picky.answer = rejects_poison
    yield shared.relay
    shared.picky.answer = 200
    hold(
        shared.relay,
        "resume",
        *(name for name in NAMES if destination(shared.relay, name)["state"] == "paused"),
    )
    settle(shared.relay)
    assert shared.relay.admin("POST", "/api/dead/purge", {"yes": True}).status == 200


@pytest.fixture
def page(shared, relay):
    page = watched_page(shared.browser)
    yield page
    assert page.locator("main img, main b, dialog img, dialog b").count() == 0
    page.close()
    assert page.faults == []


def status(relay):
    return until(lambda: (reply := relay.admin("GET", "/api/status")).status == 200 and reply.json())


def destination(relay, name):
    return status(relay)["destinations"][name]


def hold(relay, verb, *names):
    for name in names:
        assert relay.admin("POST", f"/api/destinations/{name}/{verb}").status == 200


def settle(relay):
    def waits(now):
        return now["inbox"]["requests"] or any(one["backlog"] for one in now["destinations"].values())

    until(lambda: not waits(status(relay)))


def pause_and_send(relay, names, *bodies):
    hold(relay, "pause", *names)
    relay.send(*bodies)


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_names_are_whole_each_has_its_own_line_and_the_headline_is_one_tap_away(page, relay):
    relay.send(events(12))
    settle(relay)
    sign_in(page, relay)
    expect(page.locator("#destinations h3")).to_have_text(sorted(NAMES))
    expect(page.locator("#event-list li").first).to_have_text("delivered 12 destinations")
    check_layout(page, "page", "body")
    looks = page.locator("#backlog .legend path").evaluate_all(
        "all => all.map(getComputedStyle).map((style) => style.stroke + style.strokeDasharray)"
    )
    assert len(set(looks)) == len(NAMES)
    for width in (1024, 360):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.locator("#flow h3").evaluate_all(
            "all => all.every((h) => h.scrollWidth <= h.clientWidth)"
        )
    assert page.evaluate("document.documentElement.scrollHeight") < 11_000
    page.get_by_role("link", name="Processes").click()
    expect(page.locator("#headline")).not_to_be_in_viewport()
    page.get_by_role("link", name="Status").click()
    expect(page.locator("#headline")).to_be_in_viewport(ratio=1)


def test_a_double_click_pauses_once_and_the_problem_has_the_button_that_ends_it(page, relay):
    sign_in(page, relay)
    pause = page.locator(f"#destinations [data-key={PICKY}] button")
    pause.click()
    expect(pause).to_have_text("Resume")
    pause.dispatch_event("click", {"detail": 2})  # The second half, after a quick reply to the first.
    problem = page.locator("#problems li").filter(has_text="is paused")
    expect(problem).not_to_contain_text("relay resume", use_inner_text=True)
    page.get_by_role("link", name="Status").click()
    check_layout(page, "paused")
    assert [url for url in page.urls if url.endswith("/resume")] == []

    click(page, "Sign out")
    expect(page.locator("#sign-in")).to_be_visible()
    sign_in(page, relay, token=READ_TOKEN)
    expect(problem).to_contain_text(f"relay resume {PICKY}", use_inner_text=True)
    click(page, "Sign out")
    expect(page.locator("#sign-in")).to_be_visible()
    sign_in(page, relay)
    click(page, f"Resume delivery to {PICKY}")
    expect(page.locator("#headline")).to_have_text("All is well")


def test_an_event_that_waits_for_three_destinations_is_counted_once(page, relay):
    pause_and_send(relay, PLAIN[:3], events(64))
    sign_in(page, relay)
    expect(page.locator("#summary")).to_contain_text("· 64 events waiting for each of 3 destinations ·")
    check_layout(page, "waiting")


def test_export_takes_what_the_form_shows_and_says_how_many(page, relay, shared):
    def export():
        with page.expect_download() as download:
            click(page, "Export")
        return len(download.value.path().read_text().splitlines())

    relay.send([event(note="poison"), event(note="poison")])
    until(lambda: relay.send(event()) or destination(relay, PICKY)["dead"] == 2, timeout=90)
    sign_in(page, relay)
    page.locator("#problems").get_by_role("link", name="See why", exact=True).click()
    expect(page.locator("#dead-destination")).to_have_value(PICKY)
    expect(page.locator("#dead-title")).to_be_in_viewport()
    reason, rows = page.get_by_label("Reason"), page.locator("#dead-list tbody tr")
    expect(rows).to_have_count(2)
    reason.fill("no such reason")
    click(page, "Export")
    expect(page.get_by_role("status")).to_have_text("No dead letter matches, so nothing was exported.")
    expect(rows).to_have_count(0)

    reason.focus()
    box = reason.bounding_box()
    reason.click(position={"x": box["width"] - 20, "y": box["height"] / 2})  # The browser's own clear button.
    expect(reason).to_have_value("")
    expect(rows).to_have_count(2)
    assert export() == 2
    expect(page.get_by_role("status")).to_have_text("Exported 2 dead letters.")
    check_layout(page, "export", "#dead")


def test_a_redriven_event_that_fails_again_shows_where_the_question_said(page, relay, shared):
    relay.send(bad := event(note="poison"))
    until(lambda: relay.send(event()) or destination(relay, PICKY)["dead"], timeout=90)
    settle(relay)
    shared.picky.answer = lambda request: web.Response(status=403, text=MARKUP)
    sign_in(page, relay, "#dead")
    click(page, "Redrive all")
    expect(page.get_by_role("alertdialog")).to_contain_text("shows under Suspects")
    check_layout(page, "redrive")
    click(page, "Redrive 1 dead letter")
    expect(page.locator("#suspect-list tbody td")).to_contain_text([str(bad["id"]), PICKY, MARKUP])
    check_layout(page, "suspects", "#dead")


def test_a_trace_takes_a_ref_shows_the_event_as_written_and_follows_it_for_as_long_as_it_waits(page, relay):
    fields = '"id":"written","event_type":"x","ratio":1.0,"big":1e3,"tag":"\\u003cb\\u003e","2":0,"1":0'
    pause_and_send(relay, [PICKY], f"{{{fields}}}".encode())
    (traced,) = until(lambda: relay.admin("GET", "/api/trace?id=written").json()["events"])
    page.clock.install()
    sign_in(page, relay)
    page.get_by_label("Event id or ref").fill(traced["ref"])
    page.keyboard.press("Enter")
    state, text = page.locator(f".fates > [data-key={PICKY}] .pill"), page.locator(".traced > pre")
    expect(state).to_have_text("waiting")
    assert "".join(text.inner_text().split()) == f"{{{fields}}}"
    check_layout(page, "trace")
    for _ in range(5):
        with page.expect_response("**/api/timeline*"):
            page.clock.fast_forward(16_000)
    hold(relay, "resume", PICKY)
    expect(state).to_have_text("delivered", timeout=60_000)


def test_the_seal_has_the_count_of_verify_and_shows_an_archive_that_is_paused_or_gone(page, relay):
    relay.send(events(3))
    settle(relay)
    until(lambda: destination(relay, VAULT)["seal"]["waiting"] == 0)
    verify = relay.command("verify", "--destination", VAULT, "--key", relay.folder / "seal.key.pub", "--json")
    report = json.loads(verify.stdout)
    sign_in(page, relay, "#seal")
    seal = page.locator("#seal")
    expect(seal).to_contain_text(
        f"Sealed from digest 1 on{report['events']} events in {report['objects']} file"
    )
    expect(seal.locator(".pill")).to_have_count(0)

    pause_and_send(relay, [VAULT], events(2))
    expect(seal.locator(".pill")).to_have_text("paused")
    expect(seal).to_contain_text("Not in the archive yet2 events")
    check_layout(page, "seal-paused", "#seal")
    in_terminal = (
        rf"{report['events']} events in {report['objects']} objects? sealed from digest 1 on; paused, with 2"
    )
    assert re.search(in_terminal, relay.command("status").stdout)

    (relay.folder / "vault").rename(relay.folder / "away")
    try:
        expect(seal.locator(".pill")).to_have_text("failing")
        expect(seal).to_contain_text("was found missing or changed")
        check_layout(page, "seal-gone", "#seal")
    finally:  # Another path begins a new chain.
        destinations = relay.config["destinations"]
        relay.configure(destinations=destinations | {VAULT: destinations[VAULT] | {"path": "new-vault"}})


def test_signing_out_during_a_replay_shows_the_replay_and_leaves_the_page_alive(page, relay):
    relay.send(event(note="signing-out"))
    settle(relay)
    sign_in(page, relay, "#events?q=signing-out")
    page.route(
        "**/api/replay", lambda route: route.request.post_data_json.get("dry_run") and route.continue_()
    )
    click(page, "Replay")
    page.locator("#replay-to").select_option(PICKY)
    for name in ("Count events", "Replay 1 event", "Hide", "Sign out"):
        click(page, name)
    expect(page.get_by_role("alertdialog")).to_contain_text("Under way: Replay 1 event")
    check_layout(page, "sign-out")
    click(page, "Stop")
    click(page, "Close")
    click(page, f"Pause {PICKY}")
    expect(page.locator("#problems")).to_contain_text("is paused")


def test_a_destination_that_comes_back_has_no_rate_from_its_earlier_events(page, relay):
    def is_sampled():
        status(relay)
        return PLAIN[0] in relay.admin("GET", "/api/timeline").json()["points"][-1]["delivered"]

    relay.send(events(50))
    settle(relay)
    destinations = relay.config["destinations"]
    relay.configure(destinations={name: one for name, one in destinations.items() if name != PLAIN[0]})
    until(lambda: not is_sampled())
    relay.configure(destinations=destinations)
    until(is_sampled)
    sign_in(page, relay)
    rate = page.locator("#rate li").filter(has_text=PLAIN[0]).locator("strong")
    assert rate.inner_text() in ("\N{EN DASH}", "0/s")
    expect(rate).to_have_text("0/s")


def test_while_the_relay_is_down_no_token_opens_the_page_and_the_charts_keep_a_gap(page, relay, shared):
    lines = page.locator("#rate > svg path.received")
    sign_in(page, relay)
    until(lambda: relay.send(events(5)) or lines.count())
    with contextlib.closing(shared.browser.new_page()) as other:
        other.goto(address(relay))
        relay.stop()
        try:
            other.get_by_label("Admin token").fill(f"not-{ADMIN_TOKEN}")
            other.keyboard.press("Enter")
            expect(other.get_by_role("alert")).to_contain_text("The token cannot be checked yet")
            expect(other.get_by_role("navigation")).to_be_hidden()
            check_layout(other, "down")
            expect(page.locator("#headline")).to_have_text("No contact with the relay")
            before = lines.count()
        finally:
            relay.start()
        expect(other.get_by_role("alert")).to_have_text("That is not the admin token.")
    until(lambda: relay.send(events(5)) or lines.count() > before)
    check_layout(page, "charts", "#charts")

"""What an operator does in the console, on one real relay. Each test brings its own events."""

import contextlib
import re
from types import SimpleNamespace

import pytest
from aiohttp import web

from relay.seal import keys
from tests.admin.browser import MARKUP, address, chromium, cut_off, expect, press, sign_in, watched_page
from tests.gitlab.setups import sources
from tests.gitlab.standin import Gitlab
from tests.harness.events import event, events, ids
from tests.harness.receiver import Receiver
from tests.harness.relay import ADMIN_TOKEN, FAST, Relay, to_http
from tests.harness.waiting import until

pytestmark = pytest.mark.long

READ_TOKEN = "read-only-test-token-0001"
LONG_NAME = "a-destination-with-a-very-long-name-of-its-own"
REASON = f"{MARKUP} the field {'x' * 90} is too long"
ROUTES = [
    {"name": "everything", "to": ["siem", "lake", "vault"]},
    {"name": "members", "match": {"event_type": "member_*"}, "to": [LONG_NAME]},
    {"name": "never", "match": {"event_type": "user_destroyed"}, "to": ["siem"]},
]


def rejects_poison(request):
    return web.Response(status=400, text=REASON) if b"poison" in request.body else 200


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    keys.generate(folder / "seal.key")
    with contextlib.ExitStack() as stack:
        siem, lake, other, gitlab = (
            stack.enter_context(contextlib.closing(one.start()))
            for one in (Receiver(), Receiver(), Receiver(), Gitlab())
        )
        destinations = {
            "siem": to_http(siem),
            "lake": to_http(lake, redact={"people": "mask"}),
            LONG_NAME: to_http(other),
            "vault": {
                "type": "archive",
                "path": "vault",
                **FAST,
                "seal": {"key": "seal.key", "every": "1h", "verify_every": "1h"},
            },
        }
        relay = Relay(folder, destinations=destinations, routes=ROUTES)
        relay.configure(
            admin=relay.config["admin"] | {"read_token": READ_TOKEN},
            sources=relay.config["sources"] | {"premium": sources(gitlab, tokens=(), every="1s")["gitlab"]},
        )
        stack.callback(relay.close)
        relay.start()
        browser = stack.enter_context(chromium())
        yield SimpleNamespace(relay=relay, siem=siem, lake=lake, gitlab=gitlab, browser=browser)


@pytest.fixture
def relay(shared):
    shared.siem.answer = shared.lake.answer = rejects_poison
    yield shared.relay
    shared.gitlab.before = None
    shared.relay.admin("POST", "/api/destinations/lake/resume")
    settle(shared.relay)
    assert shared.relay.admin("POST", "/api/dead/purge", {"yes": True}).status == 200


@pytest.fixture
def page(shared, relay):
    page = watched_page(shared.browser)
    yield page
    assert page.locator("main img, main b, dialog img, dialog b, #operator *").count() == 0
    page.close()
    assert page.faults == []
    assert [url for url in page.urls if not url.startswith(address(relay))] == []
    assert [url for url in page.urls if ADMIN_TOKEN in url or READ_TOKEN in url] == []


def status(relay):
    return relay.admin("GET", "/api/status").json()


def settle(relay):
    """The status, once nothing waits but for a paused destination."""

    def settled():
        now = status(relay)
        waiting = [one["backlog"] for one in now["destinations"].values() if one["state"] != "paused"]
        return not (now["inbox"]["requests"] or any(waiting)) and now

    return until(settled)


def send(relay, *items):
    relay.send(*items)
    return settle(relay)


def row(page, listing, text):
    return page.locator(f"#{listing} tbody tr").filter(has_text=text)


def test_the_list_and_the_trace_tell_each_state_its_time_and_what_redaction_leaves(page, relay, shared):
    shared.lake.answer, shared.siem.answer = 200, rejects_poison
    item = event(author_name="Mira Holt", entity_path="states/app", note=f"poison {MARKUP}")
    send(relay, item)
    sign_in(page, relay, "#events?q=entity_path%3Dstates/*")
    states = row(page, "event-list", "states/app").get_by_role("listitem")
    expect(states).to_have_text(["dead siem", "delivered lake, vault"])

    press(page, f"Trace {item['id']}", "link", within="#events")
    (traced,) = relay.admin("GET", f"/api/trace?id={item['id']}").json()["events"]
    lake, siem = (page.locator(f".fates > li[data-key={name}]") for name in ("lake", "siem"))
    expect(lake).to_contain_text(traced["times"]["lake"].replace("T", " ").replace("Z", " UTC"))
    expect(siem).to_contain_text(REASON)
    press(page, "What lake gets")
    (got,) = [one for one in shared.lake.events if one["id"] == item["id"]]
    assert got["author_name"] == "[redacted]"
    assert lake.locator("pre").evaluate("element => JSON.parse(element.textContent)") == got
    expect(lake).not_to_contain_text("Mira Holt")
    expect(page.locator(".traced > pre")).to_contain_text("Mira Holt")

    shared.siem.answer = 200
    press(page, "What siem gets")
    expect(siem).to_contain_text("no receipt says")
    press(page, "Redrive to siem")
    expect(siem.locator(".pill")).to_have_text("delivered")
    expect(siem.locator(".preview")).not_to_contain_text("no receipt says")
    page.keyboard.press("Escape")
    expect(page.get_by_role("link", name=f"Trace {item['id']}")).to_be_focused()
    expect(states).to_have_text(["delivered lake, siem, vault"])


def test_searches_and_traces_have_addresses_that_outlast_signing_in_a_reload_and_going_back(page, relay):
    first, second = event("addressed-1", entity_path="one/a&b #1"), event("addressed-2", entity_path="two/c")
    send(relay, first, second)
    listed, trace, box = page.locator("#event-list tbody a"), page.locator("#trace"), page.locator("#query")
    sign_in(page, relay, "#events?q=two/c&since=2h&trace=addressed-2")
    expect(trace).to_contain_text('"entity_path": "two/c"')
    press(page, "Close")
    expect(page).to_have_url(f"{address(relay)}#events?q=two%2Fc&since=2h")
    expect(listed).to_have_text(["addressed-2"])
    expect(page.locator("#since")).to_have_value("2h")

    box.fill('entity_path="one/a&b #1"')
    box.press("Enter")
    expect(listed).to_have_text(["addressed-1"])
    listed.click()
    expect(page).to_have_url(re.compile(r"&ref=[0-9a-f]{16}$"))
    page.reload()
    expect(trace).to_contain_text("one/a&b #1")
    page.go_back()
    expect(trace).to_be_hidden()
    expect(box).to_have_value('entity_path="one/a&b #1"')
    page.go_back()
    expect(listed).to_have_text(["addressed-2"])
    expect(box).to_have_value("two/c")
    page.go_forward()
    page.go_forward()
    expect(trace).to_contain_text("one/a&b #1")

    page.keyboard.press("Escape")
    page.get_by_role("link", name="Routes").click()
    expect(page.locator("#routes")).to_be_focused()
    expect(page.locator("nav [aria-current]")).to_have_text("Routes")
    expect(listed).to_have_text(["addressed-1"])
    page.goto(f"{address(relay)}#nowhere?since={MARKUP}&destination=%ff&ref={MARKUP}")
    expect(trace).to_contain_text(f"'{MARKUP}' is not a ref")
    expect(page.locator("#event-list")).to_contain_text("is neither a time")
    expect(page.locator("#dead-list .failing")).to_be_attached()


def test_redrive_says_how_many_and_where_and_waits_for_a_yes(page, relay, shared):
    shared.lake.answer = lambda request: (
        web.Response(status=400, text="nope") if b"both" in request.body else 200
    )
    send(relay, event(note="poison"), event(note="poison"), event(note="poison both"))
    shared.siem.answer = shared.lake.answer = 200
    before = status(relay)["actions"]
    sign_in(page, relay, "#dead?reason=NOPE", name=f"Zoë {MARKUP}")
    question = page.get_by_role("alertdialog")
    press(page, "Redrive these")
    expect(question.get_by_role("heading")).to_have_text("Redrive 1 dead letter?")
    expect(question.locator("dt")).to_have_text([re.compile("^To lake")])
    page.keyboard.press("Escape")

    page.get_by_label("Reason").fill("")
    page.keyboard.press("Enter")
    press(page, "Redrive all")
    expect(question.get_by_role("heading")).to_have_text("Redrive 4 dead letters?")
    expect(question.locator("dt")).to_have_text([re.compile("^To lake"), re.compile("^To siem")])
    expect(question.locator("dd")).to_have_text(["1", "3"])
    page.keyboard.press("Enter")  # A second press of the same key only cancels.
    expect(question).to_be_hidden()
    assert status(relay)["actions"] == before

    held = []
    page.route("**/api/dead/redrive", lambda route: held.append(route))
    for ending, title in (
        (lambda: held[-1].abort(), "That failed"),
        (lambda: press(page, "Stop"), "Stopped"),
    ):
        press(page, "Redrive all")
        with page.expect_request("**/api/dead/redrive"):
            press(page, "Redrive 4 dead letters")
        expect(question.get_by_role("heading")).to_have_text("Queueing…")
        ending()
        expect(question.get_by_role("heading")).to_have_text(title)
        press(page, "Close")
    page.unroute_all()

    press(page, "Redrive all")
    press(page, "Redrive 4 dead letters")
    expect(page.get_by_role("status")).to_have_text("Redrove 4 events.")
    assert [one["dead"] for one in settle(relay)["destinations"].values()] == [0] * 4
    recorded = row(page, "action-list", "redrive siem").first.get_by_role("cell")
    expect(recorded).to_contain_text([re.compile(r"\d\d:\d\d:\d\d"), "redrive", f"Zoë {MARKUP}", "3", "done"])


def test_replay_counts_first_and_then_queues_only_what_it_counted(page, relay, shared):
    wanted = events(3, entity_path="replayed/app")
    send(relay, *wanted, event(entity_path="elsewhere/app"))
    sign_in(page, relay, "#events?q=entity_path%3Dreplayed/*&since=1h")
    form, question = page.locator("#replay"), page.get_by_role("alertdialog")
    press(page, "Replay")
    form.get_by_label("Destination").select_option(LONG_NAME)
    press(page, "Count events")
    expect(form).to_contain_text("nothing to replay")
    expect(form).to_contain_text("leaves out 3 events")
    expect(form).to_contain_text('choose "All, whatever the routes say"')
    form.get_by_label("Destination").select_option("siem")
    form.get_by_label("Until").fill("teatime")
    page.keyboard.press("Enter")
    expect(form).to_contain_text("'teatime' is neither a time")

    form.get_by_label("Until").fill("")
    page.keyboard.press("Enter")
    expect(question.get_by_role("heading")).to_have_text("Replay 3 events to siem?")
    late = event(entity_path="replayed/app")
    assert send(relay, late)["destinations"]["siem"]["replayed"] == 0
    press(page, "Replay 3 events")
    expect(page.get_by_role("status")).to_have_text("Queued 3 events for siem.")
    expect(page.locator("dialog[open]")).to_have_count(0)
    settle(relay)
    got = [one for one in shared.siem.events if one["entity_path"] == "replayed/app"]
    assert ids(got) == ids([*wanted, *wanted, late])
    expect(row(page, "action-list", "replay siem")).to_contain_text("entity_path=replayed/*")


def test_routes_the_balance_gitlab_and_the_seal_show_what_status_has(page, relay, shared):
    send(relay, event(event_type="member_created"), event())
    until(lambda: status(relay)["sources"]["premium"]["gitlab"]["state"] == "ok")
    now = until(lambda: (found := status(relay))["destinations"]["vault"]["seal"]["head"] and found)
    sign_in(page, relay, "#actions")
    expect(page.locator("#event-list table")).to_be_attached()
    expect(page.locator("nav [aria-current]")).to_have_text("Actions")
    everything, members, never = (route["matched"] for route in now["routes"])
    assert everything > members > never == 0
    expect(page.locator("#route-list td")).to_have_text(
        f"everything|siem, lake, vault|{everything}|members|{LONG_NAME}|{members}|never|siem|0".split("|")
    )
    expect(page.locator("#balance-verdict")).to_have_text("adds up")
    queued = str(now["balance"]["destinations"]["vault"]["queued"])
    expect(row(page, "destination-balance", "vault").locator("td")).to_have_text(
        ["vault", queued, queued, *"000000"]
    )
    expect(page.locator("#gitlab [data-key=premium] .pill")).to_have_text("ok")
    expect(page.locator("#gitlab [data-key=premium]")).to_contain_text("polling")
    expect(page.locator("#gitlab [data-key=gitlab] .pill")).to_have_text("not checked")
    seal = now["destinations"]["vault"]["seal"]
    expect(page.locator("#seal dd")).to_contain_text(
        [f"number {seal['number']}", seal["at"][11:19], f"{seal['waiting']} file", seal["head"]]
    )
    until(lambda: relay.metric("relay_archive_verification", outcome="verified"))
    expect(page.locator("#seal")).to_contain_text("verified: 0 objects intact")

    shared.gitlab.before = lambda request: web.json_response({"message": MARKUP}, status=401)
    expect(page.locator("#gitlab [data-key=premium] .pill")).to_have_text("failing")
    expect(page.locator("#gitlab p.failing").first).to_contain_text("401")
    expect(page.locator("#sources [data-key=premium] .pill")).to_have_text("failing")


def test_a_read_only_token_is_told_so_and_offered_nothing_that_would_be_refused(page, relay):
    send(relay, bad := event(note="poison"))
    sign_in(page, relay, token=READ_TOKEN)
    expect(page.get_by_text("read-only", exact=True)).to_be_visible()
    expect(page.locator("#dead-list tbody tr")).to_have_count(2)
    harmless = {"Theme: auto", "Sign out", "Trace", "Search", "Show more", "Filter", "Export"}
    assert set(page.get_by_role("button").all_text_contents()) <= harmless
    page.get_by_label("Event id").fill(str(bad["id"]))
    page.keyboard.press("Enter")
    expect(page.locator("#trace .pill.failing")).to_have_text(["dead", "dead"])
    expect(page.get_by_role("button", name="Redrive")).to_have_count(0)


def test_on_a_phone_nothing_is_missing_and_nothing_overflows(page, relay):
    long = {"author_name": "W" * 300, "entity_path": "group/" * 40 + "phone", "note": "poison"}
    send(relay, event("f" * 64, event_type=f"member_{'y' * 70}", **long))
    relay.admin("POST", "/api/destinations/lake/pause")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(address(relay))
    assert cut_off(page) == []
    sign_in(page, relay, name="N" * 60)
    links = page.get_by_role("navigation").get_by_role("link")
    assert links.count() == page.locator("main section[tabindex]").count()
    page.get_by_role("link", name="Dead letters").click()
    for link in links.all():
        expect(link).to_be_in_viewport(ratio=1)
    expect(page.locator("#dead-list").get_by_text(REASON).first).to_be_in_viewport(ratio=1)
    for cell in row(page, "event-list", "WWW").locator("td").all():
        expect(cell).to_be_visible()
    expect(row(page, "action-list", "pause lake").first).to_be_visible()
    for width in (1280, 961, 960, 641, 320, 360):
        page.set_viewport_size({"width": width, "height": 700})
        until(lambda: not cut_off(page), lambda: (page.viewport_size, cut_off(page)), timeout=10)

    for name in ("Redrive all", "Replay"):
        page.get_by_role("button", name=name, exact=True).click()
        expect(page.locator("dialog[open]")).to_be_visible()
        assert cut_off(page) == []
        page.keyboard.press("Escape")
    row(page, "event-list", "WWW").click()
    page.get_by_role("button", name=f"What {LONG_NAME} gets").click()
    expect(page.locator(".preview pre")).to_be_visible()
    assert cut_off(page) == []


def test_an_error_or_an_old_status_is_never_shown_as_all_is_well(page, relay):
    send(relay, event())
    page.clock.install()
    sign_in(page, relay)
    headline = page.locator("#headline")
    expect(headline).to_have_text("All is well")

    held = []
    page.route("**/api/status", lambda route: held.append(route))  # The machine sleeps, and wakes offline.
    page.clock.fast_forward("10:00")
    expect(headline).to_have_text(re.compile("This page is out of date|No contact with the relay"))
    expect(page).not_to_have_title(re.compile("All is well"))
    expect(page.get_by_role("navigation").get_by_text("out of date")).to_be_visible()
    expect(page.locator("#balance")).to_have_css("filter", "grayscale(1)")
    page.unroute_all()
    expect(headline).to_have_text("All is well")

    page.route("**/api/dead?*", lambda route: route.abort())
    page.reload()
    expect(page.locator("#dead-list")).to_have_text("The relay does not answer.")
    page.unroute_all()
    page.clock.fast_forward(2000)
    expect(page.locator("#dead-list")).to_contain_text("None.")

    page.evaluate("sessionStorage.setItem('relay-admin-token', 'a-token-that-was-replaced')")
    page.clock.fast_forward(2000)
    expect(page.get_by_text("The relay has stopped taking this token.")).to_be_visible()
    expect(page).to_have_title("Sign in · Audit relay")


def test_the_balance_is_called_good_only_if_nothing_is_lost_or_unexplained(page, relay):
    sign_in(page, relay)
    verdicts = {
        "lost": "adds up, with 2 lost",
        "unreported": "no spool reports 2 events",
        "remainder": "a remainder of 2 events",
    }
    for term, verdict in verdicts.items():
        harmed = status(relay)  # The shared relay must stay whole, so its reply is changed instead.
        harmed["balance"]["destinations"]["siem"][term] = 2
        harmed["balance"]["remainder"] = harmed["balance"]["destinations"]["siem"]["remainder"]
        page.route("**/api/status", lambda route, _, reply=harmed: route.fulfill(json=reply))
        page.reload()
        expect(page.locator("#balance-verdict .pill:not(.ok)")).to_have_text(verdict)


def test_what_the_relay_has_not_counted_or_checked_is_said_and_an_empty_list_has_its_time(page, relay):
    now = send(relay, event(entity_path="unchecked/app"))
    found = relay.admin("GET", "/api/search?states=true&text=unchecked/app").json()
    del found["events"][0]["destinations"]["siem"]  # As with a long backlog, after a loss.
    now |= {"routes_uncounted": 1200, "inbox": {"requests": 0, "spooled": 2, "oldest_seconds": 1}}
    page.route("**/api/status", lambda route: route.fulfill(json=now))
    page.route("**/api/search?*unchecked*", lambda route: route.fulfill(json=found))
    sign_in(page, relay, "#events?q=unchecked/app")
    expect(page.locator("#event-list li")).to_have_text(["delivered lake, vault", "not checked siem"])
    expect(page.locator("#event-list .pill:not(.ok)")).to_have_text("not checked")
    expect(page.locator("#routes")).to_contain_text("leave out 1,200 events that an earlier release routed")
    expect(page.locator("#sources [data-key=premium]")).to_contain_text("Requests wait in the inbox")
    page.goto(f"{address(relay)}#events?q=nothing-has-this")
    expect(page.locator("#event-list")).to_have_text(re.compile(r"matches\.As of \d\d:\d\d:\d\d UTC"))

    page.route("**/api/access", lambda route: route.fulfill(status=404, json={"error": "not found"}))
    expect(page.locator("#problems")).to_contain_text("may be of an earlier release")


def test_the_trace_of_a_summary_says_that_the_relay_made_it(page, relay):
    def as_summary(route):
        reply = route.fetch().json()
        reply["events"][0] |= {"made_as": "summary", "routes": []}
        route.fulfill(json=reply)

    send(relay, event("made-here"))
    page.route("**/api/trace?*", as_summary)
    sign_in(page, relay, "#events?trace=made-here")
    expect(page.locator("#trace-body")).to_contain_text("by the relay, as a summary")
    expect(page.locator("#trace-body")).not_to_contain_text("none matched")


def test_an_archive_can_be_the_place_to_search(page, relay):
    send(relay, *events(12, author_name=f"Archived {MARKUP}"))
    sign_in(page, relay, "#events?q=archived")
    page.get_by_label("Search in").select_option("vault")
    listed = page.locator("#event-list")
    expect(listed).to_contain_text("Created (UTC)")
    expect(listed).to_contain_text("No signature was checked")
    expect(listed).to_contain_text("The newest 10, with more behind them")
    expect(page).to_have_url(re.compile("archive=vault"))
    expect(page.locator("#replay-these")).to_be_hidden()
    listed.locator("summary").first.click()
    expect(listed.locator("pre").first).to_contain_text('"entity_path": "acme/app"')
    page.goto(page.url + "&since=2026-03-01")
    expect(listed).to_contain_text("The newest 10 of 12")
    page.get_by_label("Search in").select_option("")
    expect(listed).to_contain_text("Destinations")

"""Status names a route or a redaction path that has matched nothing in many events."""

import pytest

from relay import notices
from relay.config import Redact, unmatched
from relay.config.schema import Route
from relay.formats import Redactor
from relay.routing.rules import Rules
from relay.routing.unmatched import UnmatchedRoutes
from tests.gitlab_shapes import changed, received, streamed

USUAL = streamed("repository_git_operation")
PUBLIC = changed("project_visibility_level_updated", "visibility_level", "Private", "Public")
EVERYTHING = Route(name="all", to=("x",))
RARE = Route(name="made-public", match={"details.to": ("Public",)}, to=("x",))
WRONG = Route(name="wrong", match={"details.new_level": ("Public",)}, to=("x",))


@pytest.fixture(autouse=True)
def _no_notices(monkeypatch):
    monkeypatch.setattr(notices, "_posted", {})


def said():
    return [(notice.level, notice.text) for notice in notices.current()]


class Routing:
    def __init__(self, *routes):
        self.unmatched = UnmatchedRoutes()
        self.reload(*routes)

    def reload(self, *routes):
        self.rules = Rules(routes)
        self.unmatched.follow(self.rules)

    def see(self, fields, times=1):
        self.rules.verdict("gitlab", fields["event_type"], fields)
        self.unmatched.count(times)


def test_a_route_for_a_rare_event_is_only_ever_a_note_and_its_first_match_ends_that():
    routing = Routing(EVERYTHING, RARE)
    routing.see(USUAL, 99)
    assert said() == []
    routing.see(USUAL, 2_500_000)
    assert said() == [("note", "The route 'made-public' has matched nothing in many events.")]
    routing.see(PUBLIC)
    routing.see(USUAL, 5000)
    assert said() == []


def test_a_route_on_an_unknown_field_is_a_warning_for_a_day(monkeypatch):
    routing = Routing(WRONG)
    routing.see(USUAL, 1000)
    [(level, text)] = said()
    assert level == "warning" and "not known to send 'details.new_level'" in text
    tomorrow = unmatched.time.monotonic() + 86_401
    monkeypatch.setattr(unmatched.time, "monotonic", lambda: tomorrow)
    routing.see(USUAL, 1000)
    assert said() == [("note", text)]


def test_an_unless_on_an_unknown_field_is_named():
    routing = Routing(Route(name="most", unless=WRONG.match, to=("x",)))
    routing.see(USUAL, 1000)
    assert [text.split(" has")[0] for _, text in said()] == ["The 'unless' of the route 'most'"]
    routing.see(streamed("x", new_level="Public"))
    assert said() == []


def test_a_reload_keeps_what_is_known_of_unchanged_routes_and_forgets_the_others():
    routing = Routing(RARE, WRONG, Route(name="never", match={"author_id": ("0",)}, to=("x",)))
    routing.see(PUBLIC, 1000)
    routing.reload(RARE, WRONG)
    routing.see(USUAL, 1000)
    assert [text.split("'")[1] for _, text in said()] == ["wrong"]
    routing.reload(RARE, Route(name="wrong", match=RARE.match, to=("x",)))
    assert said() == []


def test_a_redaction_path_is_named_until_it_matches_or_is_out_of_use():
    settings = Redact(mask=("author_name", "details.author_email"), remove=("details.client_address",))
    redactor, nameless, event = Redactor(settings, "siem"), Redactor(settings), received(USUAL)
    for _ in range(1000):
        nameless.apply(event)
    assert said() == []
    for _ in range(1000):
        redactor.apply(event)
    assert [(level, text.split(" has")[0]) for level, text in said()] == [
        ("note", "The redaction path 'details.author_email' of siem"),
        ("warning", "The redaction path 'details.client_address' of siem"),
    ]
    redactor.apply(received(streamed("x", client_address="192.0.2.1")))
    assert [level for level, _ in said()] == ["note"]
    redactor.close()
    for _ in range(1000):
        redactor.apply(event)
    assert said() == []

"""A source's `api` in the file, and the relay's tokens in events."""

import json
import subprocess
import sys

import pytest

from relay import secrets
from relay.config import ConfigError
from relay.config.load import Needs
from relay.delivery.token_scrubbing import ABOUT_STREAMING, without_tokens
from relay.events.catalog import known_types
from relay.process.load_config import load_config
from tests.harness.commands import run, wait_for
from tests.harness.events import event
from tests.harness.relay import TOKEN, to_http

API = "url: 'https://gitlab.example.com', token: glpat-made-up-0001"


@pytest.fixture
def load(tmp_path):
    def load(source, needs=Needs.EVERYTHING):
        text = (
            f"sources:\n  gitlab: {source}\ndestinations: {{out: {{type: stdout}}}}\nroutes: [{{to: out}}]\n"
        )
        return load_config(tmp_path / "relay.yaml", needs, text=text)

    return load


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("{}", "needs at least one token, unless 'api'"),
        ("{api: }", "needs at least one token, unless 'api'"),
        ("{api: {url: 'https://gitlab.example.com'}}", "'token' is missing"),
        (f"{{api: {{{API}, grup: acme}}}}", "did you mean 'group'"),
        (f"{{api: {{{API}, every: 0}}}}", "longer than 0"),
        (f"{{api: {{{API}, group: 'https://gitlab.example.com/acme'}}}}", "not a path in GitLab"),
        (f"{{api: {{{API}, canary: canary}}}}", "full path"),
        ("{api: {url: 'https://me:pw12@gitlab.example.com', token: abcd}}", "address alone"),
        ("{api: {url: 'https://gitlab.example.com', token: 'Bearer abcd'}}", "no token has"),
        (f"{{tokens: glpat-made-up-0001, api: {{{API}}}}}", "is also api.token"),
    ],
)
def test_a_wrong_setting_is_named_with_its_line(load, source, words):
    with pytest.raises(ConfigError, match=f"relay.yaml:2.*{words}"):
        load(source)


@pytest.mark.parametrize(
    ("api", "words"),
    [
        ("url: 'http://gitlab.example.com', token: abcd", "unencrypted"),
        ("url: 'https://gitlab.com', token: abcd", "set 'group'"),
        (f"{API}, canary: acme/canary", "needs 'tokens'"),
    ],
)
def test_a_doubtful_setting_gets_a_warning(load, api, words):
    (warning,) = load(f"{{api: {{{api}}}}}").warnings
    assert words in warning


def test_only_a_worker_needs_the_api_token_and_every_role_knows_whether_a_source_streams(load):
    api = "api: {url: '${RELAY_TEST_UNSET}', token: '${file:missing}'}"
    for needs in (Needs.NOTHING, Needs.INGRESS):
        assert load(f"{{tokens: [abcd], {api}}}", needs).config.sources["gitlab"].streams
        for tokens in ("", "tokens: [], "):
            assert not load(f"{{{tokens}{api}}}", needs).config.sources["gitlab"].streams
    with pytest.raises(ConfigError):
        load(f"{{{api}}}", Needs.GITLAB)
    assert load("{tokens: ['${file:missing}']}", Needs.GITLAB).config.sources["gitlab"].tokens == ()


def test_a_relay_without_api_loads_none_of_this():
    code = "import sys, relay.process.app; print([m for m in sys.modules if m.startswith('relay.gitlab')])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_a_token_is_hidden_however_it_is_escaped_and_nothing_else_changes():
    secrets.remember_token('made/up&"token<0001')
    secrets.remember_token("1234567890123456")
    spelled = (
        rb"made\/up\u0026\"token\u003c0001",
        rb"made/up&\\\"token<0001",
        rb"made/up&amp;\"token&lt;0001",
    )
    for spelling in spelled:
        line = b'{"id": 1234567890123456, "n": 1.10, "a": "\\u00e9\\ud800", "to": "x %s y"}'
        assert without_tokens(line % spelling) == line % b"[secret]"


def test_every_type_about_a_destination_or_its_headers_is_searched():
    about = [name for name in known_types() if "destination" in name or "_headers_" in name]
    assert about and all(ABOUT_STREAMING in name for name in about)


def test_a_worker_keeps_the_token_out_of_deliveries_and_dead_letters_without_api(
    make_relay, make_receiver, redis_server
):
    siem = make_receiver(lambda request: 400 if b"poison" in request.body else 200)
    relay = make_relay(redis={"url": redis_server.url}, destinations={"siem": to_http(siem)})
    kind = "audit_events_streaming_headers_update"
    relay.send([event(event_type=kind, details={"to": TOKEN, "note": note}) for note in ("fine", "poison")])
    wait_for(relay, "siem", delivered=1, dead=1)
    for text in (json.dumps(siem.events), run(relay, "dead", "list", "--json").stdout):
        assert "[secret]" in text and TOKEN not in text

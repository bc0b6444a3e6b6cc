import re

import pytest

from relay.config import ConfigError
from relay.process.load_config import load_config

FILE = """\
listen: "127.0.0.1:18080"
queue: {history: '1d', lease: 30s}
sources:
  gitlab:
    tokens: ['a-hidden-token']
destinations:
  "siem":
    type: http
    timeout: "5s"
    password: another-hidden-one  # the team's own
    username: 'relay'
    url: "https://siem.example.com/in"
    headers: {X-Team: "a\\tb", X-Other: c}
    redact:
      mask:
        - "details.from"
        - 'details.to'
    add: {
      site: {name: eu, floor: 2},
      tags: [a, b],
      more: [
        c,
      ],
    }
routes:
  - name: 'all'
    match: {ip_address: {cidr: [10.0.0.0/8]}}
    to: [siem]
  - {name: "last", to: ["siem"]}
"""


def closers():
    """The position of each closing quote and bracket, with the line on which it opened."""
    opened = []
    for found in re.finditer(r"""#.*|"[^"]*"|'[^']*'|[][{}]""", FILE):
        line = FILE.count("\n", 0, found.start()) + 1
        if found[0] in "[{":
            opened.append(line)
        elif not found[0].startswith("#"):
            yield found.end() - 1, opened.pop() if found[0] in "]}" else line


@pytest.fixture
def load(tmp_path):
    return lambda text: load_config(tmp_path / "relay.yaml", text=text)


def refusal(load, text):
    with pytest.raises(ConfigError) as caught:
        load(text)
    assert "hidden" not in str(caught.value)
    return str(caught.value).partition("relay.yaml:")[2]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_whichever_closer_is_missing_the_error_is_at_the_line_that_opened_it(load, ending):
    assert load(FILE.replace("\n", ending)).warnings == ()
    cases = dict(closers())
    assert len(cases) == 26
    said = {at: refusal(load, (FILE[:at] + FILE[at + 1 :]).replace("\n", ending)) for at in cases}
    assert {at: text for at, text in said.items() if not text.startswith(f"{cases[at]}: ")} == {}


def test_the_message_names_the_quote_that_closed_it_by_accident(load):
    assert refusal(load, FILE.replace('"5s"', '"5s')) == (
        "9: not valid YAML: a double quote opens on this line and is not closed on it, "
        'so all up to the next one, on line 12, is read as one text; add the closing "'
    )
    assert refusal(load, FILE.replace("to: [siem]", "to: [siem")).startswith(
        "28: not valid YAML: a '[' opens on this line and is not closed"
    )


def test_a_quote_that_leaves_valid_yaml_is_blamed_and_what_it_swallowed_is_not_shown(load):
    text = FILE.replace('"5s"', '"5s').replace("the team's own", 'for the 19"')
    assert refusal(load, text).startswith("9: not valid YAML: a double quote opens")


def test_a_file_that_loads_in_spite_of_it_gets_one_warning_and_still_loads(load):
    swallowing = '    unless:\n      event_type: "member_created\n      author_name: hidden"\n    to: [siem]'
    (warning,) = load(FILE.replace("    to: [siem]", swallowing)).warnings
    assert "relay.yaml:29: a double quote opens" in warning and "hidden" not in warning


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("        c,\n", "        c,,\n", 22),
        ("tags: [a, b],", "tags: [a, b] x,", 20),
        ("tags: [a, b],", "tags: @a,", 20),
        ("    to: [siem]", "   to: [siem]", 28),
    ],
)
def test_what_is_closed_on_a_later_line_is_not_blamed_for_another_fault(load, old, new, line):
    text = FILE.replace('"a\\tb", ', '"a\n      b", ')
    assert load(text).warnings == ()
    assert refusal(load, text.replace(old, new)).startswith(f"{line + 1}: ")


def test_a_password_that_looks_like_a_tag_is_not_shown(load):
    assert "needs quotes" in refusal(load, FILE.replace("another-hidden-one", "!hidden!one"))

"""What a destination hides, it does not get back through a summary, a finding or enrichment."""

import hmac

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.config import Redact
from relay.config.lint.redaction import warnings_about_redaction
from relay.destinations.elasticsearch.documents import Documents
from relay.destinations.slack.cards import card_of
from relay.formats import Formatter, Redactor
from tests.formats.readers import read
from tests.formats.samples import FORMATS, LOOKED_UP, enriched, event_of, examples, finding, summary

AUTHOR, AFFECTED = ["mholt", "mira@acme"], ["nhaddad", "noor@acme"]
PLACE = ["Sweden", "Linköping", "Östergötland", "58.41", "Bredband2", "29518"]
VALUES = {
    "id": "event-xyz",
    "author_id": 987650123,
    "author_name": "Mira Holt",
    "ip_address": "203.0.113.9",
    "entity_path": "private-path",
    "target_id": 987650456,
    "target_details": "Noor Haddad",
    "details.author_email": "m.h@home.example",
}
GIVES_AWAY = {
    **dict.fromkeys(("author_id", "author_name"), AUTHOR),
    **dict.fromkeys(("target_id", "target_details"), AFFECTED),
    "ip_address": [*PLACE, "10.20.0.7"],
}
OF_PEOPLE = ["author_name", "ip_address", "target_details", "entity_path", "details.author_email"]
paths = st.sampled_from(list(VALUES))


def redacted(sample, **settings):
    return Redactor(Redact(key="k", **settings)).apply(sample)


def hashed(value):
    return hmac.new(b"k", str(value).encode(), "sha256").hexdigest()


def outputs(sample):
    yield card_of(sample).line()
    for name in (*FORMATS, "audit_log"):
        formatter = Formatter(name, {})
        for limit in (None, 1200):
            read(name, line := formatter.render(sample, limit))
            yield line.decode()
            if formatter.is_json:
                yield Documents(formatter).write(sample, line).decode()


@examples(80)
@given(
    by=st.sets(paths),
    distinct=paths,
    hidden=st.dictionaries(paths, st.sampled_from(["remove", "mask", "hash"]), max_size=3),
    people=st.sampled_from([None, None, "hash", "mask"]),
)
def test_no_format_gives_back_what_is_hidden(by, distinct, hidden, people):
    group = {path: VALUES[path] for path in sorted(by)}
    flat = {path: value for path, value in VALUES.items() if "." not in path}
    around = {"relay_author": LOOKED_UP["relay_author"], "relay_place": LOOKED_UP["relay_place"]}
    samples = [
        enriched(**flat, entity_type="User"),
        summary({path: flat[path] for path in flat if path in by} | around, first_id=VALUES["id"]),
        finding(group, distinct=distinct, values=[str(VALUES[distinct])], event_ids=[VALUES["id"]]),
    ]
    settings = {how: tuple(path for path in hidden if hidden[path] == how) for how in hidden.values()}
    gone = [*hidden, *(OF_PEOPLE if people else ())]
    secrets = [text for path in gone for text in (str(VALUES[path]), *GIVES_AWAY.get(path, ()))]
    for sample in samples:
        for output in outputs(redacted(sample, people=people, **settings)):
            assert [secret for secret in secrets if secret in output] == [], output


@pytest.mark.parametrize(
    "settings",
    [
        {"people": "hash"},
        {"hash": ("author_name", "ip_address")},
        {"hash": ("details.author_name", "details.ip_address")},
        {"people": "hash", "hash": ("author_name", "ip_address", "relay_author.username")},
    ],
)
def test_a_hash_equals_that_of_the_same_value_elsewhere(settings):
    name, address = hashed("Mira Holt"), hashed("203.0.113.9")
    counted = redacted(summary(), **settings).fields()
    assert counted["ip_address"] == address
    assert counted["relay_summary"]["addresses"] == [address, hashed("10.20.0.7")]
    found = redacted(finding(distinct="author_name", values=["Mira Holt"]), **settings).fields()
    assert found["relay_detection"]["group"] == {"author_id": 12, "author_name": name, "ip_address": address}
    assert found["relay_detection"]["values"] == [name] == [found["author_name"]]
    assert redacted(enriched(), **settings).fields()["relay_author"]["username"] == hashed("mholt")


def test_what_is_not_hidden_stays():
    for sample in (summary(), finding(), enriched()):
        assert redacted(sample, remove=("details.user_agent",)).fields() == sample.fields()
    assert redacted(enriched(), remove=("details", "entity_path")).fields().items() >= LOOKED_UP.items()
    assert redacted(finding(), people="mask").fields()["relay_detection"]["values"][0] == "acme/billing"


def test_a_person_who_is_both_author_and_target_is_hidden_by_either_path():
    own_account = enriched(target_id=12, relay_affected_user=LOOKED_UP["relay_author"])
    for path in ("author_name", "target_details"):
        assert b"mholt" not in redacted(own_account, mask=(path,)).line


def test_hiding_the_authors_address_hides_the_one_that_was_looked_up():
    author = redacted(enriched(), mask=("details.author_email",)).fields()["relay_author"]
    assert (author["username"], author["email"]) == ("mholt", "[redacted]")


def test_hiding_details_hides_what_the_rest_api_has_only_there():
    details = {"author_name": "Mira Holt", "ip_address": "203.0.113.9"}
    sample = event_of({"id": 1, "author_id": 12, "entity_id": 2, "details": details, **LOOKED_UP})
    line = redacted(sample, remove=("details",)).line.decode()
    assert [text for text in AUTHOR + PLACE if text in line] == []


@pytest.mark.parametrize(
    ("settings", "distinct", "value"),
    [
        ({"remove": ("details",)}, "details.title", "Mira"),
        ({"mask": ("details.changes.owner",)}, "details.changes", '{"owner":"Mira"}'),
        ({"mask": ("details.changes.owner",)}, "details.changes", '{"owner":"Mira","cut…'),
        ({"people": "mask"}, "details.custom_message", "Mira was here"),
        ({"people": "mask"}, "details.to", "Mira"),
    ],
)
def test_a_findings_values_are_hidden_from_above_from_inside_and_in_doubt(settings, distinct, value):
    fields = finding({distinct: value}, distinct=distinct, values=[value]).fields()
    fields["details"].setdefault(distinct.removeprefix("details."), value)
    assert b"Mira" not in redacted(event_of(fields), **settings).line


@pytest.mark.parametrize("name", ["medium", "mass-cloning", "2026"])
def test_no_name_changes_what_a_finding_says(name):
    found = redacted(finding({"author_name": name}), people="mask").fields()["relay_detection"]
    assert found == finding().fields()["relay_detection"] | {"group": {"author_name": "[redacted]"}}


def test_a_path_may_name_a_field_of_the_relays():
    settings = {"remove": ("relay_author.email", "relay_place.city")}
    assert list(warnings_about_redaction("redact", Redact(**settings), [])) == []
    line = redacted(enriched(), **settings).line.decode()
    assert "mholt" in line and "mira@" not in line and "Linköping" not in line

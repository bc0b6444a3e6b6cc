"""`relay template`, and what the probe says of an index. tests/real has both on OpenSearch itself."""

import json
from random import Random

import pytest

from relay.destinations.elasticsearch.template import differences, field_mappings, index_template
from relay.destinations.settings import JSON_FORMATS
from tests.destinations.calls import aged, probe, send
from tests.destinations.standins.base import reply
from tests.formats.samples import (
    LOOKED_UP,
    PUSH,
    enriched,
    event,
    finding,
    odd_event,
    one_of_each_type,
    summary,
)
from tests.harness.commands import run, wait_for

FITS = {
    str: {"keyword", "text", "ip", "date"},
    int: {"long", "date"},
    float: {"double"},
    bool: {"boolean"},
    dict: {"geo_point"},
}
AGENT = {"human_author_id": 3, "human_author_name": "Noor", "author_class": "CompositeIdentityAuthor"}


def samples():
    chance = Random(4)
    yield from one_of_each_type()
    yield from (odd_event(chance) for _ in range(200))
    yield from (enriched(sample.type, relay_test=True) for sample in one_of_each_type())
    yield from (summary(), finding(), finding(LOOKED_UP | {"ip_address": "::1", "entity_path": "a/b"}))
    yield event("repository_git_operation", details=PUSH)
    yield event(details=AGENT)
    yield event("member_updated", details={"change": "access_level", "from": "Guest", "to": "Owner"})
    yield event(details={"custom_message": "long " * 3000})


def leaves(value, mapped, path=""):
    if isinstance(value, list):
        for item in value:
            yield from leaves(item, mapped, path)
    elif isinstance(value, dict) and path not in mapped:
        for key, inner in value.items():
            yield from leaves(inner, mapped, f"{path}.{key}".lstrip("."))
    elif value is not None:
        yield path, type(value)


@pytest.fixture
def elastic(make_stand_in):
    return make_stand_in("elasticsearch")


@pytest.mark.parametrize("name", JSON_FORMATS)
async def test_the_template_has_every_field_that_the_format_writes(elastic, build, name):
    destination, mapped = build(elastic, format=name, max_event_bytes="10KB"), field_mappings(name)
    written = {leaf for one in samples() for leaf in leaves(json.loads(destination.preview(one)), mapped)}
    assert {path for path, kind in written if mapped.get(path, {}).get("type") not in FITS[kind]} == set()
    assert differences(name, index_template(name, "audit")["template"]["mappings"]) is None


@pytest.mark.parametrize("name", JSON_FORMATS)
async def test_the_relays_fields_are_fields_of_one_type_without_a_template(elastic, build, name):
    odd = summary(first_id="2026-01-05", addresses="hashed", written_bytes=2**70)
    sent = [odd, summary(), finding(), finding({"author_id": "x", "a..b": {}}), enriched()]
    assert {result.outcome for result in await send(build(elastic, format=name), *sent)} == {"delivered"}
    below = "unmapped." if name == "ocsf" else ""
    wanted = {"relay_summary.count": "long", "relay_summary.last_at": "date", "relay_author.bot": "boolean"}
    assert {path: elastic.mapping.types[below + path] for path in wanted} == wanted


@pytest.mark.parametrize(
    ("index", "pattern", "is_stream"),
    [
        ("audit", "audit", False),
        ("<a-{now/d{yyyy.MM|+02:00}}>", "a-*", False),
        ("logs-a-b", "logs-a-b", True),
    ],
)
def test_the_template_is_for_the_destinations_index(index, pattern, is_stream):
    template = index_template("ecs", index)
    assert (template["index_patterns"], "data_stream" in template) == ([pattern], is_stream)


async def test_only_the_index_that_takes_the_writes_is_judged(elastic, build):
    good = index_template("gitlab", "gitlab-audit")["template"]
    old = {"settings": {"index.creation_date": "1700000000000", "index.blocks.write": "true"}}
    indexes = {"old": old, "new": good | {"settings": {"index.creation_date": "1800000000000"}}}
    elastic.override = lambda request: reply(200, indexes) if "/gitlab-audit" in request.path else None
    assert "are fine" in (await probe(build(elastic))).detail
    old["aliases"] = {"gitlab-audit": {"is_write_index": True}}
    assert "blocked by index.blocks.write" in (await probe(build(elastic))).detail
    indexes = {"error": {"type": "security_exception"}, "status": 403}
    assert "cannot read the index's state" in (await probe(build(elastic))).detail


def test_status_counts_what_was_already_there_and_the_command_prints_the_template(make_relay, elastic):
    others = {"out": {"type": "stdout"}}
    relay = make_relay(destinations={"siem": {"type": "elasticsearch", **elastic.settings()}, **others})
    relay.send([aged() for _ in range(3)])
    wait_for(relay, "siem", delivered=3, already_there=0)
    run(relay, "replay", "--to", "siem", "--since", "1h")
    wait_for(relay, "siem", delivered=6, already_there=3, caveats=0)
    assert "siem: 3 of the delivered; 3 were already there" in run(relay, "status").stdout
    assert json.loads(run(relay, "template", "siem").stdout) == index_template("gitlab", "gitlab-audit")
    assert "only elasticsearch" in run(relay, "template", "out", exits=1).stderr
    assert "did you mean 'siem'" in run(relay, "template", "seim", exits=1).stderr

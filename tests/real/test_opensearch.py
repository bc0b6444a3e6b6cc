"""The type `elasticsearch` against OpenSearch itself. One server serves all these tests."""

import os
import random
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from relay.destinations.elasticsearch.replies import DROPPED_BY_PIPELINE
from relay.destinations.elasticsearch.template import index_template
from relay.destinations.outcomes import DELIVERED, FailureKind
from relay.destinations.settings import JSON_FORMATS
from relay.events.shapes import REPEATED
from tests.destinations.calls import probe, send
from tests.destinations.test_elasticsearch import CLASHES
from tests.formats.samples import enriched, finding, odd_event, one_of_each_type, summary
from tests.gitlab.setups import sources
from tests.gitlab.standin import Account
from tests.harness.commands import lines, run, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import FAST, environment
from tests.harness.tools import program
from tests.harness.waiting import until
from tests.real.servers import OpenSearch
from tests.seal.vaults import Vault

MANUAL = (Path(__file__).parents[2] / "docs/destinations/elasticsearch.md").read_text()

pytestmark = [pytest.mark.real, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def opensearch(server_program):
    servers = server_program("opensearch").parents[1]
    # Not under tmp_path, which only its owner can reach.
    with tempfile.TemporaryDirectory() as folder, OpenSearch(servers, Path(folder)) as server:
        yield server


def to(opensearch, index, **settings):
    return {"type": "elasticsearch", "url": opensearch.url, "index": index, **FAST, **settings}


def test_every_format_is_stored_and_found_by_its_time(opensearch, make_relay):
    indexes, chance = {f"format-{name}": name for name in JSON_FORMATS}, random.Random(1)
    relay = make_relay(destinations={name: to(opensearch, one, format=name) for one, name in indexes.items()})
    samples = [*one_of_each_type(), *(odd_event(chance) for _ in range(300))]
    sent = [sample.fields() | {"id": f"n{number}"} for number, sample in enumerate(samples)]
    sent += [event(created_at="2021-02-03T04:05:06.789Z"), event(details={"note": "long " * 300_000})]
    relay.send(sent)

    def has_settled():
        return all(
            one["delivered"] + one["dead"] >= len(sent) for one in status(relay)["destinations"].values()
        )

    until(has_settled, timeout=240)
    assert lines(relay, "dead", "list") == []
    then = {"range": {"@timestamp": {"gte": "2021-02-03T04:05:06.789Z", "lte": "2021-02-03T04:05:06.789Z"}}}
    for index in indexes:
        assert (opensearch.count(index), opensearch.count(index, then)) == (len(sent), 1), index


@pytest.mark.parametrize("name", JSON_FORMATS)
@pytest.mark.parametrize("step", [1, -1], ids=["forwards", "backwards"])
async def test_no_event_conflicts_with_another_under_dynamic_mapping(opensearch, build, name, step):
    index, items = f"clashes-{name}{step}", [item for clash in CLASHES.values() for item in clash][::step]
    destination = build("elasticsearch", **to(opensearch, index, format=name, add={"team.name": "security"}))
    assert [result.cause for result in await send(destination, *items) if result.outcome != "delivered"] == []
    assert len(opensearch.documents(index)) == len(items)


async def test_the_probe_reaches_the_server_and_creates_nothing(opensearch, build):
    assert (await probe(build("elasticsearch", **to(opensearch, "probed")))).detail.startswith("reachable")
    assert opensearch.request("HEAD", "/probed").status == 404


@pytest.mark.parametrize("name", JSON_FORMATS)
async def test_the_template_takes_every_event_and_needs_no_further_field(opensearch, build, name):
    index, chance = f"typed-{name}", random.Random(2)
    opensearch.call("PUT", f"/_index_template/{index}", index_template(name, index))
    mapping = opensearch.call("PUT", f"/{index}") and opensearch.call("GET", f"/{index}/_mapping")
    own = [summary(), finding(), enriched()]
    odd = [*(odd_event(chance) for _ in range(60)), *(item for clash in CLASHES.values() for item in clash)]
    for redact, items in (
        ({}, own + odd),
        ({"people": "mask"}, own),
        ({"people": "hash", "key": "k" * 32}, own),
    ):
        destination = build("elasticsearch", **to(opensearch, index, format=name, redact=redact))
        assert [one.cause for one in await send(destination, *items) if one.outcome != "delivered"] == []
    assert opensearch.call("GET", f"/{index}/_mapping") == mapping
    field = ("unmapped." if name == "ocsf" else "") + "relay_summary.addresses"
    assert opensearch.count(index, {"term": {field: "10.20.0.0/24"}}) == 1


def test_by_the_manual_a_network_a_username_and_dates_find_exactly_their_events(
    opensearch, make_relay, make_gitlab
):
    program("curl")
    stream, daily = re.findall(r'index: "?(logs-\S+|<.+>)', MANUAL)
    indexes = {name: f"manual-{name}" for name in JSON_FORMATS} | {"ocsf": daily, "ecs": stream}
    (gitlab := make_gitlab()).users |= {7: Account("m.holt-2"), 8: Account("M.Holt")}
    all_of_them = {
        name: to(opensearch, indexes[name], format=name, enrich={"users": True}) for name in indexes
    }
    relay = make_relay(sources=sources(gitlab), destinations=all_of_them)
    install, check = re.search(r"```sh\n(relay template.+?)(relay check.+?)```", MANUAL, re.DOTALL).groups()
    install = install.replace("https://elastic.example.com:9200", opensearch.url)
    steps = "".join(re.sub(r"\b(elastic|gitlab-relay)\b", name, install) for name in indexes) + check
    variables = {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "RELAY_CONFIG": str(relay.path),
    }
    followed = subprocess.run(
        ["sh", "-ec", steps], cwd=relay.folder, env=environment(variables), capture_output=True, text=True
    )
    assert (followed.returncode, followed.stdout.count("mapping are fine")) == (0, len(indexes)), followed

    addresses = ["10.20.0.7", "10.20.0.250", "10.20.1.7", "110.20.0.7", "2001:db8::1", "", "[redacted]"]
    sent = [
        event(
            f"doc{n}",
            author_id=7 + n % 2,
            ip_address=addresses[n % 7],
            created_at=f"2026-03-0{1 + n % 5}T12:00:00Z",
        )
        for n in range(70)
    ]
    from_the_api = {key: value for key, value in sent[0].items() if key not in REPEATED}
    unknown_namesake = event("doc70", author_id=404, author_name="M.Holt", created_at="2026-03-09T12:00:00Z")
    relay.send(
        [from_the_api | {"details": {key: sent[0][key] for key in REPEATED}}, *sent[1:], unknown_namesake]
    )

    def found(index, query):
        hits = opensearch.call("POST", f"/{index}/_search?size=100", {"query": query})["hits"]["hits"]
        return sorted(int(re.search(r"\bdoc(\d+)", str(hit["_source"]))[1]) for hit in hits)

    days = {"gte": "2026-03-02T00:00:00Z", "lt": "2026-03-04T00:00:00Z"}
    for name, index in (indexes | {"ocsf": re.search(r"and search `(.+?)`", MANUAL)[1]}).items():
        row = re.search(rf"^\| `{name}` \| `(.+?)`.*? \| `(.+?)` \| `(.+?)` \|$", MANUAL, re.MULTILINE)
        wait_for(relay, name, delivered=71, dead=0, unenriched=0)
        assert opensearch.count(index) == 71
        assert found(index, {"term": {row[1]: "10.20.0.0/24"}}) == [n for n in range(70) if n % 7 < 2], name
        assert found(index, {"term": {row[2]: "M.Holt"}}) == list(range(1, 70, 2)), name
        assert found(index, {"range": {row[3]: days}}) == [n for n in range(70) if n % 5 in (1, 2)], name
    assert run(relay, "check", "--connect").stdout.count("mapping are fine") == len(indexes)
    opensearch.call("DELETE", f"/_data_stream/{stream}")
    opensearch.call("DELETE", "/_index_template/ecs")


async def test_the_probe_tells_a_wrong_mapping_and_a_closed_or_blocked_index(opensearch, build):
    async def finding_for(index, name="ecs"):
        found = await probe(build("elasticsearch", **to(opensearch, index, format=name)))
        return f"{found.verdict}: {found.detail}"

    assert "source.ip is not mapped as ip" in await finding_for("guessed")
    await send(build("elasticsearch", **to(opensearch, "guessed", format="ecs")), event())
    assert re.match("warning: .* source.ip is text, not ip.*relay template", await finding_for("guessed"))
    opensearch.call("PUT", "/by-hand", {"mappings": {"properties": {"ip_address": {"type": "ip"}}}})
    assert "ip_address lacks ignore_malformed" in await finding_for("by-hand", "gitlab")
    opensearch.call("PUT", "/_index_template/shut", index_template("ecs", "shut"))
    opensearch.call("PUT", "/shut")
    for block in ("write", "read_only", "read_only_allow_delete", "metadata"):
        opensearch.call("PUT", "/shut/_settings", {f"index.blocks.{block}": True})
        assert re.match("failed: .*blocked", await finding_for("shut")), block
        opensearch.call("PUT", "/shut/_settings", {f"index.blocks.{block}": False})
    opensearch.call("POST", "/shut/_close")
    assert await finding_for("shut") == "failed: 'shut' is closed: open it"
    opensearch.call("POST", "/shut/_open")
    assert "are fine" in await finding_for("shut")


def test_a_data_stream_stores_a_replayed_event_once(opensearch, make_relay):
    stream = "logs-gitlab_relay-default"
    opensearch.call("PUT", "/_index_template/logs", {"index_patterns": ["logs-*"], "data_stream": {}})
    relay = make_relay(destinations={"siem": to(opensearch, stream, format="ecs", compression="gzip")})
    relay.send(sent := events(20))
    wait_for(relay, "siem", delivered=20)
    assert "20 events" in run(relay, "replay", "--to", "siem", "--since", "1h").stdout
    wait_for(relay, "siem", delivered=40, already_there=20)
    assert len(opensearch.call("GET", f"/_data_stream/{stream}")["data_streams"]) == 1
    assert sorted(one["event"]["id"] for one in opensearch.documents(stream)) == ids(sent)


def test_only_the_event_that_a_mapping_refuses_is_a_dead_letter(opensearch, make_relay):
    opensearch.call("PUT", "/strict", {"mappings": {"properties": {"ip_address": {"type": "ip"}}}})
    relay = make_relay(destinations={"siem": to(opensearch, "strict")})
    relay.send([*(good := events(5)), event(ip_address="nowhere")])
    wait_for(relay, "siem", delivered=5, dead=1)
    assert "mapper_parsing_exception" in run(relay, "dead", "list", "--json").stdout
    assert ids(opensearch.documents("strict")) == ids(good)


TROUBLES = {
    "closed": ([("PUT", "/closed"), ("POST", "/closed/_close")], "check 'index'"),
    "blocked": ([("PUT", "/blocked", {"settings": {"blocks.write": True}})], "its blocks"),
    "unpiped": (
        [("PUT", "/unpiped", {"settings": {"default_pipeline": "gone"}})],
        "pipeline that is missing",
    ),
    "alias": ([("PUT", f"/alias-{n}", {"aliases": {"alias": {}}}) for n in (1, 2)], "a write index"),
    "wide": (
        [
            (
                "PUT",
                "/_index_template/wide",
                {"index_patterns": ["wide"], "template": {"settings": {"number_of_shards": 1000}}},
            )
        ],
        "shard limit",
    ),
}


@pytest.mark.parametrize("index", TROUBLES)
async def test_the_clusters_own_trouble_is_named_and_blames_no_event(opensearch, build, index):
    calls, advice = TROUBLES[index]
    for call in calls:
        opensearch.call(*call)
    for result in await send(build("elasticsearch", **to(opensearch, index)), *events(2)):
        assert (result.outcome, result.sign) == ("misconfigured", FailureKind.BUSY), result
        assert advice in result.advice, result


async def test_what_a_pipeline_drops_or_fails_does_not_pass_for_stored(opensearch, build):
    steps = [{"drop": {"if": "ctx.id == 'drop'"}}, {"fail": {"if": "ctx.id == 'fail'", "message": "no"}}]
    opensearch.call("PUT", "/_ingest/pipeline/picky", {"processors": steps})
    destination = build("elasticsearch", **to(opensearch, "piped", url=f"{opensearch.url}?pipeline=picky"))
    dropped, kept, failed = await send(destination, event("drop"), event("keep"), event("fail"))
    assert (dropped, kept) == (DROPPED_BY_PIPELINE, DELIVERED)
    assert (failed.outcome, failed.sign) == ("retry", FailureKind.NONE), failed
    assert ids(opensearch.documents("piped")) == ["keep"]


def test_events_wait_out_a_flood_stage_block_and_status_names_the_disk(opensearch, make_relay):
    def demand_free_space(size):
        settings = {"cluster.info.update.interval": "10s", **opensearch.watermarks(size)}
        opensearch.call("PUT", "/_cluster/settings", {"transient": settings})

    def is_blocked():
        return "read_only_allow_delete" in str(opensearch.call("GET", "/flood/_settings"))

    relay = make_relay(destinations={"siem": to(opensearch, "flood")})
    relay.send(before := events(5))
    wait_for(relay, "siem", delivered=5)
    demand_free_space("100pb")
    try:
        until(is_blocked, "the block", 90)
        relay.send(during := events(50))
        until(lambda: "disk space" in str(status(relay)["problems"]), lambda: status(relay), 90)
        wait_for(relay, "siem", delivered=5, backlog=50, dead=0)
    finally:
        demand_free_space("1mb")
        until(lambda: not is_blocked(), "the end of the block", 90)
    wait_for(relay, "siem", delivered=55, dead=0)
    assert ids(opensearch.documents("flood")) == ids(before + during)


def test_killing_the_relay_and_the_server_under_load_stores_each_event_once(
    opensearch, make_relay, make_sender
):
    relay = make_relay(destinations={"siem": to(opensearch, "killed")}, queue={"lease": "2s"})
    sender = make_sender(relay, rate=30, batches=0.02, most=9000, seconds=500)

    def deliver_more():
        target = wait_for(relay, "siem")["delivered"] + 100
        until(lambda: wait_for(relay, "siem")["delivered"] >= target, lambda: status(relay), 90)

    deliver_more()
    relay.kill()
    relay.start()
    deliver_more()
    opensearch.kill()
    sender.wait_for_more()
    sender.rate = 5  # A slow start must not use up the events.
    opensearch.start()
    sender.rate = 30
    deliver_more()
    sender.stop()

    def missing():
        return {f"e{number}" for number in sender.accepted} - set(ids(opensearch.documents("killed")))

    until(lambda: not missing(), lambda: f"{len(missing())} missing events", 90)
    wait_for(relay, "siem", backlog=0, dead=0)
    stored = ids(opensearch.documents("killed"))
    assert len(stored) == len(set(stored))


def test_an_archive_that_is_replayed_twice_under_redaction_is_stored_once(opensearch, make_relay, tmp_path):
    vault = Vault(tmp_path).fill(2, 1)
    relay = make_relay(
        destinations={"siem": to(opensearch, "twice", redact={"remove": ["id", "ip_address"]})}
    )
    for times in (1, 2):
        run(relay, "replay", "--to", "siem", "--from", vault.path)
        wait_for(relay, "siem", delivered=9 * times)
    assert len(opensearch.documents("twice")) == 9

import json
import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from tests.harness.commands import rejects_poison, run, wait_for
from tests.harness.events import event, events
from tests.harness.relay import TOKEN, to_http
from tests.harness.tools import program
from tests.harness.waiting import until

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy" / "monitoring"
RULES = YAML(typ="safe").load(FOLDER / "alerts.yml")["groups"][0]["rules"]
DASHBOARD = json.loads((FOLDER / "dashboard.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
DOCS = (ROOT / "docs" / "monitoring.md").read_text()


def promtool(*arguments):
    return subprocess.run([program("promtool"), *arguments], cwd=FOLDER, capture_output=True, text=True)


def families(relay):
    return list(text_string_to_metric_families(relay.admin("GET", "/metrics", token=None).body.decode()))


@pytest.mark.long
def test_the_alerts_pass_their_tests():
    result = promtool("test", "rules", "alerts.test.yml")
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_test_and_a_runbook_entry():
    tests = (FOLDER / "alerts.test.yml").read_text()
    for rule in RULES:
        assert f"alertname: {rule['alert']}\n" in tests
        assert f"### {rule['alert']}\n" in DOCS
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{rule['alert'].lower()}"


def test_the_dashboards_queries_are_valid_promql(tmp_path):
    rules = [{"record": f"q{n}", "expr": q.replace("$__rate_interval", "5m")} for n, q in enumerate(QUERIES)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    result = promtool("check", "rules", tmp_path / "rules.yml")
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_metrics_balance_and_are_those_that_the_rules_the_dashboard_and_the_docs_name(
    make_relay, make_receiver
):
    siem = make_receiver(rejects_poison)
    sources = {"gitlab": {"tokens": [TOKEN], "api": {"url": make_receiver(401).url, "token": "made-up"}}}
    routes = [{"unless": {"id": 0}, "to": ["siem"]}]
    relay = make_relay(sources=sources, destinations={"siem": to_http(siem)}, routes=routes)
    items = events(3)
    relay.send(*items, items[0], event(0), event(note="poison"))
    wait_for(relay, "siem", delivered=3, dead=1)
    run(relay, "pause", "siem")
    run(relay, "dead", "redrive")
    run(relay, "replay", "--to", "siem", "--since", "1h")
    until(lambda: relay.metric("relay_events_settled_total") == 4)
    assert relay.metric("relay_events_received_total") == relay.metric("relay_events_sorted_total") == 6
    queued = relay.metric("relay_events_queued_total") + relay.metric("relay_operator_events_total")
    assert queued == 4 + relay.metric("relay_backlog_events", destination="siem") == 9
    assert (
        relay.metric("relay_destination_held", reason="paused") == relay.metric("relay_destination_held") == 1
    )

    exposed = families(relay)
    labels = {f"{family.name}_total": {"reason"} for family in exposed if not family.samples}
    labels |= {sample.name: set(sample.labels) for family in exposed for sample in family.samples}
    assert set().union(*labels.values()) == {"source", "destination", "outcome", "reason", "le"}
    variables = [variable["query"] for variable in DASHBOARD["templating"]["list"]]
    for query in (*QUERIES, *variables, *(rule["expr"] for rule in RULES)):
        used = re.findall(r'(\w+)(?:=~?|!=)"', query) + re.findall(
            r"\w+", " ".join(re.findall(r"by \(.*?\)", query))
        )
        for name in re.findall(r"relay_\w+", query):
            assert set(used) - {"job", "by"} <= labels[name], query
    assert set(re.findall(r"relay_\w+", DOCS)) <= {*labels, *(family.name for family in exposed)}
    assert [f.name for f in exposed if f.name.startswith("relay_") and f.name not in DOCS] == []


def test_a_worker_without_redis_does_not_claim_to_accept_events(make_relay, make_redis):
    redis = {"url": make_redis(start=False).url}
    worker = make_relay(role="worker", redis=redis, destinations={"out": {"type": "stdout"}})
    answer = worker.admin("GET", "/api/status")
    assert (answer.status, answer.json()["accepting"]) == (503, None)


def test_metrics_and_health_answer_while_redis_is_frozen_or_down(make_relay, receiver, redis_server):
    relay = make_relay(redis={"url": redis_server.url}, destinations={"siem": to_http(receiver)})
    for fault in (redis_server.freeze, redis_server.kill):
        fault()
        relay.send(event())
        gauges = {sample.name: sample.value for family in families(relay) for sample in family.samples}
        assert (gauges["relay_redis_up"], gauges["relay_spool_bytes"] > 0) == (0, True)
        assert "relay_backlog_events" not in gauges
        assert relay.admin("GET", "/healthz", token=None).status == 200
    answer = relay.admin("GET", "/api/status")
    assert (answer.status, answer.json()["accepting"]) == (503, True)
    redis_server.start()
    until(lambda: relay.metric("relay_redis_up") == 1 and relay.metric("relay_spool_bytes") == 0)

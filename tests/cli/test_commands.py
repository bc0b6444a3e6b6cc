import gzip
import json
import re
import socket

import pytest
from click.testing import CliRunner

from relay import __version__
from relay.cli import main
from relay.cli.samples import sample_events
from relay.events.catalog import listed_types
from tests.harness.events import event, read_ndjson
from tests.harness.relay import Relay, to_http
from tests.harness.waiting import free_port, until


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words, **options: CliRunner().invoke(
        main, list(map(str, words)), catch_exceptions=False, **options
    )


def test_the_version_is_printed(invoke):
    assert invoke("--version").output == f"relay {__version__}\n"


def test_init_writes_a_valid_file_and_private_tokens_and_overwrites_nothing(invoke, tmp_path):
    assert invoke("init").exit_code == 0
    token = (tmp_path / "gitlab.token").read_text()
    assert 16 <= len(token.strip()) <= 24
    assert [path.stat().st_mode & 0o777 for path in tmp_path.glob("*.token")] == [0o600, 0o600]
    assert invoke("check").output == "ok      relay.yaml: 1 source, 3 destinations, 1 route\n"
    assert invoke("init").exit_code == 1
    (tmp_path / "relay.yaml").unlink()
    assert invoke("init").exit_code == 0
    assert (tmp_path / "gitlab.token").read_text() == token


def test_the_flag_comes_before_the_variable_and_that_before_the_default(invoke):
    invoke("init", "-c", "a/one.yaml")
    assert invoke("check", env={"RELAY_CONFIG": "a/one.yaml"}).exit_code == 0
    assert invoke("check", "-c", "a/one.yaml", env={"RELAY_CONFIG": "absent"}).exit_code == 0
    missing = invoke("check")
    assert (missing.exit_code, missing.stderr) == (
        2,
        "Error: relay.yaml: no such file; `relay init` writes one\n",
    )


@pytest.mark.parametrize("role", ["ingress", "worker"])
def test_a_single_role_needs_a_shared_redis(invoke, role):
    invoke("init")
    result = invoke(role)
    assert (result.exit_code, "needs redis.url" in result.stderr) == (2, True)


def test_check_runs_the_file_s_tests(invoke, tmp_path):
    Relay(
        tmp_path,
        destinations={"out": {"type": "stdout"}},
        routes=[{"name": "acme", "match": {"entity_id": 29}, "to": ["out"]}],
        tests=[
            {"name": "right", "event": {"entity_id": "29"}, "to": ["out"]},
            {"name": "wrong", "event": {"entity_id": 29}, "to": []},
        ],
    )
    result = invoke("check")
    assert result.exit_code == 1
    assert "ok      test 'right'" in result.output
    assert "test 'wrong': expected [], but it goes to [out] by the routes [acme]" in result.output


def test_check_connect_says_what_is_wrong_and_writes_no_event(invoke, tmp_path, make_receiver, make_redis):
    refusing, server = make_receiver(401), make_redis(appendonly="no")
    destinations = {"siem": to_http(refusing), "archive": {"type": "file", "path": "out.ndjson"}}
    Relay(tmp_path, redis={"url": server.url}, destinations=destinations)
    result = invoke("check", "--connect")
    assert result.exit_code == 1
    for line in ("warning redis: appendonly is off", "failed  siem: HTTP 401", "ok      archive:"):
        assert line in result.output
    assert [request.body for request in refusing.requests] == [b""]
    assert (server.client.keys(), (tmp_path / "out.ndjson").exists()) == ([], False)


def test_route_shows_each_destination_s_share_as_inert_text(invoke, tmp_path):
    formats = ("gitlab", "ocsf", "ecs", "cef", "leef")
    Relay(
        tmp_path,
        destinations={name: {"type": "stdout", "format": name} for name in formats},
        routes=[{"name": "acme", "match": {"entity_path": "acme/*"}, "to": list(formats)}],
    )
    items = [event("\x1b[2J", author_name="\x9b31m"), event(entity_path="other")]
    (tmp_path / "events.gz").write_bytes(gzip.compress(json.dumps(items, ensure_ascii=False).encode()))
    output = invoke("route", "events.gz", color=False).output
    for text in (
        "routes: acme",
        '"class_uid"',
        '"@timestamp"',
        "CEF:0|",
        "LEEF:",
        "routes: none",
        "\\u001b[2J",
    ):
        assert text in output
    assert not {"\x1b", "\x9b"} & set(output)
    first, second = map(json.loads, invoke("route", "--json", "events.gz").output.splitlines())
    assert (json.loads(first["destinations"]["gitlab"]), second["routes"]) == (items[0], [])


def test_the_starter_shows_the_samples_each_time_and_loads_no_unused_capability(invoke, make_relay):
    relay = make_relay(start=False, destinations={}, env={"PYTHONPROFILEIMPORTTIME": "1"})
    relay.path.unlink()
    invoke("init", "-c", relay.path)
    starter = (
        relay.path.read_text().replace(":8080", f":{relay.port}").replace(":9464", f":{relay.admin_port}")
    )
    relay.path.write_text(starter)
    ready = relay.start().logged("ready")[0]
    assert ready["url"] == f"http://127.0.0.1:{relay.port}/logs"
    assert ready["token_in"] == str(relay.folder / "gitlab.token")
    assert [invoke("send", "-c", relay.path).exit_code for _ in range(2)] == [0, 0]
    until(lambda: len(read_ndjson(relay.folder / "stdout")) == 2 * len(sample_events()))
    assert {item["event_type"] for item in sample_events()} <= listed_types()
    assert invoke("send", "-c", relay.path, "-", input="").exit_code == 1
    assert relay.admin("GET", "/metrics").status == 200
    assert relay.stop() == 0
    packages = set(re.findall(r"^import time:.*\| +relay\.(\w+)", relay.stderr, re.MULTILINE))
    assert "routing" in packages
    assert packages.isdisjoint(("summarize", "detections", "enrich", "gitlab"))


def test_send_says_so_when_the_relay_is_not_running(invoke):
    invoke("init")
    result = invoke("send", "--url", f"http://127.0.0.1:{free_port()}/logs")
    assert (result.exit_code, "running?" in result.stderr) == (1, True)


def test_a_port_in_use_is_one_clear_line(make_relay):
    relay = make_relay(start=False, destinations={"out": {"type": "stdout"}})
    with socket.create_server(("127.0.0.1", relay.port)):
        result = relay.command("run")
    cause = f"cannot listen on 127.0.0.1:{relay.port}: address already in use; change 'listen'"
    assert (result.returncode, result.stderr) == (1, f"Error: {cause}\n")

"""The commands find the running relay when a file in JSON, or in YAML's flow style, gets a typo."""

import json

import pytest

from relay.process import last_good_config
from tests.harness.commands import run
from tests.harness.relay import to_http
from tests.status.reading import wait_for_problem

FILE = {
    "sources": {"gitlab": {"tokens": ["a-token-of-gitlab"]}},
    "destinations": {"siem": {"type": "stdout"}},
    "routes": [{"name": "all, {or} nothing", "to": ["siem"]}],
    "data_dir": "own data",
    "redis": {"url": "redis://127.0.0.1:1/0", "password": "typed-in-the-file"},
}
STYLES = {
    "one line": json.dumps(FILE),
    "no spaces": json.dumps(FILE, separators=(",", ":")),
    "indented": json.dumps(FILE, indent=2),
    "flow style": "# Generated.\n---\n" + str(FILE).replace("'data_dir': 'own data'", "data_dir: own data"),
}


def test_status_finds_the_relay_behind_one_line_of_json_with_a_typo(make_relay, receiver):
    relay = make_relay(start=False, data_dir="elsewhere", destinations={"siem": to_http(receiver)})
    good = json.dumps({"routes": [{"to": ["siem"]}]} | relay.config)
    relay.path.write_text(good)
    relay.start()
    for typo in ('["seim"]', '["siem"', '["siem]'):
        relay.path.write_text(good.replace('["siem"]', typo))
        wait_for_problem(relay, "refused")
        assert "the configuration file is refused" in run(relay, "status").stderr


@pytest.mark.parametrize("has_outline", [True, False])
@pytest.mark.parametrize("typo", [("routes", "rotues"), ("}]", "]"), ("}]", "}}]")])
@pytest.mark.parametrize("style", STYLES)
def test_data_dir_and_redis_are_read_in_every_style(tmp_path, style, typo, has_outline):
    (path := tmp_path / "relay.yaml").write_text(STYLES[style])
    if has_outline:
        last_good_config.keep(path, tmp_path / "own data")
    path.write_text(STYLES[style].replace(*typo))
    found = last_good_config.find(path)
    assert (found.data_dir, found.redis.password) == (tmp_path / "own data", "typed-in-the-file")
    assert list(found.destinations) == (["siem"] if has_outline else [])

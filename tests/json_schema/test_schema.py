import copy
import json
import re
import subprocess
import sys

import pytest
from jsonschema import Draft7Validator
from ruamel.yaml import YAML

from relay import destinations, json_schema
from relay.config import ConfigError
from relay.process.load_config import load_config
from tests.deploy.shipped import DEPLOY, ROOT
from tests.docs.test_docs import EXAMPLES, completed

SCHEMA = json_schema.build()
VALIDATOR = Draft7Validator(SCHEMA)
STARTER = (ROOT / "relay" / "cli" / "starter.yaml").read_text()
FILES = {
    "starter": STARTER,
    **{str(path.relative_to(ROOT)): path.read_text() for path in DEPLOY.rglob("relay.yaml")},
}
BASE = "sources: {g: {tokens: abc}}\nroutes: {to: out}\ndestinations:\n  out:\n    type: http\n    url: http://h\n"
FREE_FORM = ("match", "unless", "event", "add", "headers", "labels", "resource")


def parsed(text):
    """As an editor has it: a time is text."""
    return json.loads(json.dumps(YAML(typ="safe").load(text), default=str))


def errors(document):
    return [f"{error.json_path}: {error.message}" for error in VALIDATOR.iter_errors(document)]


def test_the_command_needs_no_configuration_and_no_extra(tmp_path):
    absent = dict.fromkeys(("botocore", "google", "azure", "requests", "confluent_kafka", "jsonschema"))
    code = f"import sys; sys.modules.update({absent}); from relay.cli import main; main(['schema'])"
    printed = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    Draft7Validator.check_schema(printed)
    assert printed == SCHEMA


def test_the_shipped_files_and_every_example_in_the_docs_are_valid():
    texts = FILES | {name: completed(example) for name, example in EXAMPLES.items()}
    assert len(FILES) >= 4
    assert {name: found for name, text in texts.items() if (found := errors(parsed(text)))} == {}


def test_the_starter_is_valid_with_all_its_comments_taken_in():
    text = re.sub(r"(?m)^( *)# (?=[a-z]+:| +\S|- )", r"\1", STARTER)
    assert {"tls", "redis", "tests"} <= parsed(text).keys()
    assert errors(parsed(text)) == []


def settings_in(value, path=()):
    """The path of each key that is the name of a setting."""
    if isinstance(value, list):
        return [found for n, item in enumerate(value) for found in settings_in(item, (*path, n))]
    if not isinstance(value, dict):
        return []
    own = [] if path in (("sources",), ("destinations",)) else [(*path, key) for key in value]
    inner = [settings_in(item, (*path, key)) for key, item in value.items() if key not in FREE_FORM]
    return own + [found for each in inner for found in each]


@pytest.mark.long
def test_every_key_in_them_is_refused_once_it_is_misspelt():
    tried = set()
    for text in [*FILES.values(), *map(completed, EXAMPLES.values())]:
        document = parsed(text)
        for *steps, key in settings_in(document):
            parent = changed = copy.deepcopy(document)
            kind = None
            for step in steps:
                parent = parent[step]
                kind = kind or (parent.get("type") if isinstance(parent, dict) else None)
            if (case := (kind, len(steps), *steps[:1], *steps[2:], key)) not in tried:
                tried.add(case)
                parent[f"{key}x"] = parent[key]
                assert not VALIDATOR.is_valid(changed), (*steps, key)
    assert {case[0] for case in tried} >= destinations.TYPES.keys()


GOOD = """\
    timeout: 1h30m
    timeout: ${T}
    timeout: ${T:-5}s
    format: ${F:-cef}
    concurrency: '8'
    concurrency: ${N}
    batch: {max_bytes: 1.5 mib, max_wait: 0}
    batch: {max_bytes: 2000}
    tls: {verify: 'no'}
    tls: {verify: '${V:-true}'}
    tls:
    redact: {mask: details.from}
    signing_secret: []
    proxy: null
    proxy: ${P:-}
    headers: {A: 1}
    add: {a.b: [1, {c: null}]}
listen: 18080
listen: '[::]:18080'
queue:
tls: ${P:-}
data_dir: 2026
tests: {event: {id: 1}, to: []}
redis: {prefix: '${N}'}
""".splitlines()
BAD = """\
    timeout: 30
    timeout: soon
    timeout: $${T}
    format: oscf
    concurrency: 0
    batch: {max_bytes: 5 megs}
    batch: {max_event: 5}
    tls: {verify: maybe}
    topic: a
    timeout:
    proxy: example.com
    add: {a..b: 1}
    headers: [a]
listen: localhost
queue: [1]
queue: ${T}
rotues: []
tls: {cert: relay.yaml}
  ../up: {type: stdout}
  b: {type: htp}
  b: {path: x}
  b: {type: file}
  b: {type: archive, path: x, format: cef}
""".splitlines()


@pytest.mark.parametrize("line", GOOD + BAD)
def test_the_schema_and_the_relay_agree(line, tmp_path, monkeypatch):
    monkeypatch.setenv("T", "5" if "}s" in line else "5s")
    monkeypatch.setenv("N", "2")
    for name in "FVP":
        monkeypatch.delenv(name, raising=False)
    try:
        loads = bool(load_config(tmp_path / "relay.yaml", text=BASE + line))
    except ConfigError:
        loads = False
    assert (loads, VALIDATOR.is_valid(parsed(BASE + line))) == (line in GOOD, line in GOOD)


@pytest.mark.parametrize(
    ("condition", "valid"),
    [("a", True), ("null", True), ("[1, {gt: 5}]", True), ("{cidr: 10.0.0.0/8}", True), ("{cdir: a}", False)],
)
def test_conditions_take_values_lists_and_operators(condition, valid):
    text = BASE.replace("{to: out}", f"[{{to: out, match: {{entity_id: {condition}}}}}]")
    assert VALIDATOR.is_valid(parsed(text)) == valid


def test_defaults_are_those_of_each_type_and_are_written_as_one_would_type_them():
    def default(schema, *keys):
        for key in keys:
            schema = schema["properties"][key]
        return schema.get("default")

    s3, http, syslog = (SCHEMA["definitions"][f"destination.{name}"] for name in ("s3", "http", "syslog"))
    assert [default(one, "batch", "max_wait") for one in (s3, http)] == ["1m", "100ms"]
    assert (default(s3, "batch", "max_bytes"), default(s3, "concurrency")) == ("32MB", 2)
    assert (default(SCHEMA, "queue", "max_memory"), default(SCHEMA, "queue", "history")) == ("1GiB", "7d")
    assert (default(SCHEMA, "listen"), default(http, "tls", "verify")) == ("127.0.0.1:8080", True)
    assert default(syslog, "facility") in (None, "audit")


def test_descriptions_come_from_the_types_and_are_inherited():
    assert [key for key, one in SCHEMA["properties"].items() if "description" not in one] == []
    assert SCHEMA["definitions"]["destination.s3"]["properties"]["timeout"]["description"] == (
        "The time allowed for one request. A duration, such as 500ms, 30s, 1h30m or 7d."
    )

import itertools
import json
import os

import pytest

from relay import destinations
from relay.process.load_config import load_config
from tests.destinations.standins import CHATS, STAND_INS

_names = (f"out-{n}" for n in itertools.count())


@pytest.fixture(autouse=True)
def no_ambient_settings(monkeypatch, tmp_path):
    """Neither this machine's proxy nor its AWS profile takes part."""
    for name in list(os.environ):
        if "proxy" in name.lower() or (name.startswith("AWS_") and name != "AWS_EC2_METADATA_DISABLED"):
            monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))


@pytest.fixture
def quick_slack(monkeypatch, make_stand_in):
    """A Slack stand-in that neither keeps nor is given the second between messages."""
    monkeypatch.setattr("relay.destinations.slack.SECONDS_APART", 0.001)
    slack = make_stand_in("slack")
    slack.seconds_apart = 0
    return slack


@pytest.fixture
def make_stand_in(tmp_path):
    made = []

    def make(kind):
        made.append((STAND_INS | CHATS)[kind](tmp_path))
        return made[-1]

    yield make
    for stand_in in made:
        stand_in.close()


@pytest.fixture
async def build(tmp_path):
    """A destination for a stand-in or a type, from a real configuration file. None removes a setting."""
    built = []

    def make(target, **changes):
        given = {"type": target} if isinstance(target, str) else {"type": target.TYPE, **target.settings()}
        name, settings = next(_names), {k: v for k, v in (given | changes).items() if v is not None}
        config = {"sources": {"gitlab": {"tokens": ["token-1"]}}, "routes": [{"to": [name]}]}
        path = tmp_path / "relay.yaml"
        path.write_text(json.dumps(config | {"destinations": {name: settings}}, default=str))
        built.append(destinations.build(name, load_config(path).config.destinations[name]))
        return built[-1]

    yield make
    for destination in built:
        await destination.close()

"""Factories for real processes. Each ends what it started, also when the test fails."""

import gc
import itertools
import logging
import os
from pathlib import Path

import pytest
import structlog
from hypothesis import HealthCheck, settings

from relay import secrets
from tests.harness.events import number_for
from tests.harness.receiver import Receiver
from tests.harness.relay import Relay
from tests.harness.servers import RedisServer
from tests.harness.topologies import Cluster

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# No library may look for a cloud's metadata service.
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_GCE_CHECK": "true"}
# A user's own RELAY_CONFIG or RELAY_LISTEN is not for the tests' relays.
for _name in [
    name for name in os.environ if name.startswith("RELAY_") and not name.startswith("RELAY_TEST_")
]:
    del os.environ[_name]
# The tests trust only their own CAs, and reading the system's is a tenth of each process's start.
os.environ["SSL_CERT_FILE"] = os.devnull


def pytest_collection_modifyitems(items):
    for item in items:
        if "make_redis" in item.fixturenames:
            item.add_marker(pytest.mark.integration)
    # Those that take minutes go first, or the run would end with one worker at work.
    items.sort(key=lambda item: item.get_closest_marker("timeout") is None)


def pytest_collection_finish():
    """A full collection over all that is imported would stall the receivers that run in this process."""
    gc.freeze()


def pytest_runtest_setup(item):
    number_for(item.nodeid)


@pytest.fixture(autouse=True)
def _restore_logging(monkeypatch):
    """A command that runs inside the test's process sets up logging for all of it."""
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))
    yield
    structlog.reset_defaults()


@pytest.fixture(autouse=True)
def _away_from_the_checkout(monkeypatch, tmp_path):
    """After `make run`, it holds a relay.yaml, tokens and an archive that a command would pick up."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _forget_secrets(monkeypatch):
    """One test's password, such as "wrong", would be hidden in the messages of later tests."""
    for name in ("_tokens", "_lasting", "_temporary"):
        monkeypatch.setattr(secrets, name, getattr(secrets, name).copy())


@pytest.fixture
def make_redis(tmp_path):
    servers = []

    def make(*, start=True, **options):
        servers.append(RedisServer(tmp_path / f"redis-{len(servers)}", **options))
        return servers[-1].start() if start else servers[-1]

    yield make
    for server in servers:
        server.kill()


@pytest.fixture
def redis_server(make_redis):
    return make_redis()


@pytest.fixture
def cluster(make_redis):
    """Three primaries."""
    return Cluster(make_redis)


@pytest.fixture
def make_receiver():
    receivers = []

    def make(answer=200, *, start=True, **options):
        receivers.append(Receiver(answer, **options))
        return receivers[-1].start() if start else receivers[-1]

    yield make
    for receiver in receivers:
        receiver.close()


@pytest.fixture
def receiver(make_receiver):
    return make_receiver()


@pytest.fixture
def make_relay(tmp_path):
    relays, numbers = [], itertools.count()

    def make(*, start=True, **config):
        relays.append(Relay(tmp_path / f"relay-{next(numbers)}", **config))
        return relays[-1].start() if start else relays[-1]

    yield make
    for relay in relays:
        relay.close()
        print(f"--- log of {relay.folder.name} ---\n{relay.stderr[-6000:]}")
    assert not [crash for relay in relays for crash in relay.logged("task_crashed")]


@pytest.fixture
def gitlab_examples():
    return _files_of_others("gitlab/examples/*", "GitLab's examples")


@pytest.fixture
def maxmind_databases():
    return _files_of_others("geoip/*.mmdb", "MaxMind's test databases")


def _files_of_others(pattern, name):
    """They are not ours to ship. So even CI may lack them."""
    if not (files := sorted((Path(__file__).parents[2] / "shared").glob(pattern))):
        pytest.skip(f"{name} are not beside the checkout")
    return files

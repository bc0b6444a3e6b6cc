import pytest

from relay import logs
from tests.harness.stage import Stage


@pytest.fixture(autouse=True)
def _leave_logging_alone(monkeypatch):
    """A command that runs in this process would point the logs at a stream that is soon closed."""
    monkeypatch.setattr(logs, "configure", lambda *_: None)


@pytest.fixture
def make_stage(make_relay, redis_server):
    def make(**config):
        destinations = {name: {"type": "stdout"} for name in ("siem", "archive")}
        defaults = {"redis": {"url": redis_server.url}, "destinations": destinations}
        return Stage(make_relay(start=False, **defaults | config))

    return make


@pytest.fixture
def stage(make_stage):
    return make_stage()

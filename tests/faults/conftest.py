import pytest

from tests.faults.sender import Sender
from tests.faults.sink import Sink


@pytest.fixture
def make_sender():
    senders = []

    def make(*relays, **options):
        senders.append(Sender([relay.port for relay in relays], **options))
        return senders[-1]

    yield make
    for sender in senders:
        sender.stop()


@pytest.fixture
def make_sink():
    sinks = []

    def make(authority=None):
        sinks.append(Sink(authority).start())
        return sinks[-1]

    yield make
    for sink in sinks:
        sink.close()


@pytest.fixture
def sink(make_sink):
    return make_sink()

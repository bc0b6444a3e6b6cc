import pytest

from relay.config import Config, DestinationSettings
from relay.config.schema import Redis
from relay.store import Store


def config_with(**sections):
    return Config(sources={}, destinations={"out": DestinationSettings(type="stdout")}, routes=(), **sections)


@pytest.fixture
async def make_store(redis_server):
    stores = []

    def make(**sections):
        stores.append(Store(config_with(**{"redis": Redis(url=redis_server.url)} | sections)))
        return stores[-1]

    yield make
    for store in stores:
        await store.close()

import pytest

from relay.store import Store
from tests.admin.conftest import _leave_logging_alone, make_stage  # noqa: F401
from tests.destinations.conftest import build, no_ambient_settings  # noqa: F401
from tests.seal.chains import configured
from tests.seal.vaults import Vault


@pytest.fixture
def vault(tmp_path):
    return Vault(tmp_path)


@pytest.fixture
async def store(tmp_path, redis_server):
    store = Store(configured(tmp_path, redis_server.url, out={"type": "stdout"}).config)
    yield store
    await store.close()

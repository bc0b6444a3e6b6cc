"""Vendors' own servers. `.ci/install-servers` puts them in the folder that RELAY_TEST_SERVERS names."""

import os
from pathlib import Path

import pytest

from tests.admin.conftest import make_stage  # noqa: F401
from tests.destinations.conftest import build, no_ambient_settings  # noqa: F401
from tests.faults.conftest import make_sender  # noqa: F401
from tests.gitlab.conftest import make_gitlab  # noqa: F401
from tests.harness.tools import require

# Outside the checkout: OpenSearch refuses to run as root, so the user `nobody` must be able to read it.
SERVERS = Path(os.environ.get("RELAY_TEST_SERVERS") or "/var/tmp/relay-test-servers")


@pytest.fixture(scope="session")
def server_program():
    """Gives the path of a program in the servers' folder, as in `server_program("etcd")`."""

    def find(name):
        path = SERVERS / "bin" / name
        require(path.exists(), f"{name} in {SERVERS}, which .ci/install-servers fills")
        return path

    return find

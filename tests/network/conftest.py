import contextlib

import pytest

from tests.destinations.conftest import build, make_stand_in, no_ambient_settings  # noqa: F401
from tests.destinations.loopback import loopback  # noqa: F401
from tests.destinations.ways_to_sign_in import clouds_fixture  # noqa: F401


@pytest.fixture
def closing():
    """Closes what it is given when the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda server: stack.enter_context(contextlib.closing(server))

import pytest

from tests.admin.conftest import _leave_logging_alone, make_stage, stage
from tests.faults.conftest import make_sender, make_sink, sink
from tests.harness.releases import release_environment

__all__ = ["_leave_logging_alone", "make_sender", "make_sink", "make_stage", "sink", "stage"]

FIRST_RELEASE = "e99b760"


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    """The environment in which a relay runs the release that kept no balance."""
    return release_environment(FIRST_RELEASE, tmp_path_factory.mktemp("release"))

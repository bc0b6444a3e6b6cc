import subprocess
from pathlib import Path

import pytest

from tests.admin.conftest import _leave_logging_alone, make_stage, stage
from tests.faults.conftest import make_sender, make_sink, sink
from tests.harness.tools import program, require

__all__ = ["_leave_logging_alone", "make_sender", "make_sink", "make_stage", "sink", "stage"]

FIRST_RELEASE = "e99b760"


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    """The environment in which a relay runs the release that kept no balance."""
    folder = tmp_path_factory.mktemp("release")
    command = [program("git"), "archive", FIRST_RELEASE, "relay"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    require(archive.returncode == 0, "the first release in the checkout's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}

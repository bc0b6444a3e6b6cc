"""Earlier releases, from the checkout's history."""

import subprocess
from pathlib import Path

from tests.harness.tools import program, require


def release_environment(commit, folder):
    """Unpack a release into `folder`. Returns the environment in which a relay runs it."""
    command = [program("git"), "archive", commit, "relay"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    require(archive.returncode == 0, f"the release {commit} in the checkout's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}

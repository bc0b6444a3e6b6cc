"""What a test needs from the machine. Without it the test skips, but in CI it fails."""

import os
import shutil

import pytest


def require(found, what):
    """Returns `found` if it is true. `what` names it for the reader, as in "private mounts"."""
    if found:
        return found
    if os.environ.get("CI"):
        pytest.fail(f"this test needs {what}, and CI must have it", pytrace=False)
    pytest.skip(f"needs {what}", allow_module_level=True)


def program(name, *first):
    """The path of a program: in the folders `first`, on the PATH, or in sbin, which a PATH may lack."""
    folders = os.pathsep.join([*map(str, first), os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    return require(shutil.which(name, path=folders), name)

"""Keeps the clouds' libraries, which look for a metadata service by default, on this machine.

A test module imports the fixture `loopback`, which then applies to all its tests.
"""

import os
import threading
from pathlib import Path

import pytest

from tests.destinations.loopback import guard
from tests.harness.waiting import free_port

_AMBIENT = ("AWS_", "AZURE_", "GOOGLE_", "GCE_", "GCLOUD_", "CLOUDSDK_", "IDENTITY_", "IMDS_", "MSI_")


class Loopback:
    def __init__(self, monkeypatch, folder):
        self._monkeypatch, self._refusals = monkeypatch, folder / "refusals"
        self._refusals.touch()
        for name in list(os.environ):
            if name.startswith((*_AMBIENT, "REQUESTS_")) or "proxy" in name.lower():
                monkeypatch.delenv(name)
        self.set(
            LOOPBACK_REFUSALS=self._refusals,
            PYTHONPATH=Path(__file__).parent,  # Whose sitecustomize guards the processes that a test starts.
            CLOUDSDK_CONFIG=folder / "gcloud",
            AWS_CONFIG_FILE=folder / "aws_config_file",
            AWS_SHARED_CREDENTIALS_FILE=folder / "aws_shared_credentials_file",
            BOTO_CONFIG=folder / "boto",
            NO_GCE_CHECK="false",
            GCE_METADATA_DETECT_RETRIES=1,
        )
        nothing = f"http://127.0.0.1:{free_port()}"
        self.set(AZURE_POD_IDENTITY_AUTHORITY_HOST=nothing, AZURE_AUTHORITY_HOST=nothing.replace("p:", "ps:"))
        self.set(AWS_EC2_METADATA_SERVICE_ENDPOINT=nothing, AWS_ENDPOINT_URL=nothing)
        self.set_google_metadata(nothing)

    def set(self, **variables):
        for name, value in variables.items():
            self._monkeypatch.setenv(name, str(value))

    def set_google_metadata(self, url):
        host = url.removeprefix("http://")
        self.set(GCE_METADATA_HOST=host, GCE_METADATA_IP=host)
        # google-auth reads these when it is imported, and the last tells it whether this machine is Google's.
        read = {"_GCE_METADATA_HOST": host, "_NO_GCE_CHECK": False, "_GCE_PRODUCT_NAME_FILE": os.devnull}
        for name, value in read.items():
            self._monkeypatch.setattr(f"google.auth.compute_engine._metadata.{name}", value)

    @property
    def refusals(self):
        return self._refusals.read_text().splitlines()


@pytest.fixture(autouse=True)
def loopback(monkeypatch, tmp_path, no_ambient_settings):
    """Every address that a library would ask by itself is a closed port, until the test sets a stand-in."""
    guard.install()
    earlier = set(threading.enumerate())
    yield (confined := Loopback(monkeypatch, tmp_path))
    # A sign-in can outlast its caller, and must not go on once the addresses are the real ones again.
    for thread in set(threading.enumerate()) - earlier:
        if thread.name.endswith("(run)"):
            thread.join()
    assert not confined.refusals  # The libraries swallow most errors.

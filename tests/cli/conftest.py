import os

import pytest
from click.testing import CliRunner

from relay.cli import main
from tests.admin.conftest import make_stage, stage

__all__ = ["make_stage", "stage"]


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("RELAY_") and "TEST" not in name]:
        monkeypatch.delenv(name)
    return lambda *words, **options: CliRunner().invoke(
        main, list(map(str, words)), catch_exceptions=False, **options
    )

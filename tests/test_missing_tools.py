import re
from pathlib import Path

import pytest

from tests.harness.tools import program

TESTS = Path(__file__).parent
SKIPPING = re.compile(r"pytest\.(mark\.)?(importor)?skip|from pytest import .*skip|unittest\.[sS]kip")


@pytest.mark.parametrize(("ci", "outcome"), [("true", "Failed"), ("", "Skipped")])
def test_a_missing_program_fails_a_test_only_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    with pytest.raises(BaseException, match="needs no-such-program") as raised:
        program("no-such-program")
    assert raised.typename == outcome


def test_no_test_skips_by_itself():
    """Use tests/harness/tools.py. Only the fixtures for files of others may skip in CI."""
    places = [
        str(path.relative_to(TESTS))
        for path in sorted(TESTS.rglob("*.py"))
        if path != Path(__file__)
        for _ in SKIPPING.finditer(path.read_text())
    ]
    assert places == ["conftest.py", "harness/tools.py"]

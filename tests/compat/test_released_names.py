"""What was written against a release's Python names keeps working."""

import ast
import importlib
import pickle
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import relay
from relay import _moved
from tests.compat.names import fault_of

RELEASED = Path(__file__).with_name("released.txt").read_text("utf-8").splitlines()
"""Those of 0.1.0 and 0.2.0. No line is ever changed or taken out."""
SOURCE = [path for path in Path(relay.__file__).parent.rglob("*.py") if "retired" not in path.parts]


def test_every_released_name_resolves_with_its_arguments_and_attributes():
    assert {line: fault for line in RELEASED if (fault := fault_of(line))} == {}
    assert len(RELEASED) > 4000


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("relay.nowhere", "gone"),
        ("relay.tasks:nothing()", "gone"),
        ("relay.tasks:Crew.nothing", "gone"),
        ("relay.tasks:nap(stop)", "missing"),
        ("relay.tasks:nap(stop seconds=)", "missing"),
        ("relay.tasks:nap(stop delay)", "missing"),
        ("relay.tasks:nap(stop seconds * jitter=)", "unexpected"),
        ("relay.tasks:nap(seconds stop)", "another position"),
    ],
)
def test_a_break_is_noticed(line, fault):
    assert fault in fault_of(line)


def test_an_old_path_gives_the_very_module_of_the_new_one():
    for old, new in _moved.MODULES.items():
        package, _, name = old.rpartition(".")
        by_from = getattr(__import__(package, fromlist=[name]), name)
        assert by_from is importlib.import_module(old) is importlib.import_module(new)
        assert by_from.__name__ == by_from.__spec__.name == new


def test_an_old_path_works_as_a_program_s_first_import():
    code = "from relay.store.spool import claim; from relay.store.link import Link; claim.Claim, Link"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_old_pickle_loads():
    assert pickle.loads(b"crelay.store.registry\nReport\n.").__name__ == "ProcessReport"


def test_no_old_path_is_given_to_another_module():
    root = Path(relay.__file__).parents[1]
    paths = [root / old.replace(".", "/") for old in _moved.MODULES]
    assert [
        path for path in paths if path.with_suffix(".py").exists() or (path / "__init__.py").exists()
    ] == []


def test_no_two_public_classes_share_a_name():
    bodies = (ast.parse(path.read_bytes()).body for path in SOURCE)
    names = Counter(node.name for body in bodies for node in body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_no_folder_holds_more_than_25_modules():
    folders = Counter(path.parent for path in SOURCE if path.name != "__init__.py")
    assert [folder for folder, count in folders.items() if count > 25] == []

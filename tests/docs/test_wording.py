"""What an operator reads uses none of the words that only the architecture page explains."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2] / "relay"
# "load", "mark", "doubt" and "claim" are ordinary English too, so only their telling uses count.
OURS = re.compile(
    r"\b(lanes?|shifts?|sidings?|strikes?|judge[sd]?|witness|stamps?|parcels?|watermark"
    r"|repeat marks?|(settled|each|per) load|loads in flight)\b",
    re.IGNORECASE,
)


def sentences(source):
    """The literal texts of several words, without docstrings. A command's docstring is its --help."""
    tree = ast.parse(source)
    unread = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
            decorators = " ".join(map(ast.unparse, node.decorator_list))
            if re.search(r"\.(command|group)\(", decorators):
                unread.discard(node.body[0].value)
    texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in unread)
    return [text for text in texts if isinstance(text, str) and " " in text]


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ('say(f"The lane {name} is full")', True),
        ('@click.command()\ndef drain():\n    """Empty each lane."""', True),
        ('def drain():\n    """Empty each lane."""', False),
        ('say(f"{lane} is full", row["lane"])', False),
        ('say("Check the load balancer, and mark the planes.")', False),
    ],
)
def test_only_what_an_operator_reads_is_looked_at(source, found):
    assert any(map(OURS.search, sentences(source))) == found


def test_messages_and_help_use_no_word_of_the_architecture():
    packages = ("cli", "admin", "operations", "search", "status")
    packages += ("gitlab", "routing", "delivery", "ingress", "seal")
    paths = [ROOT / "metrics.py", *(path for name in packages for path in (ROOT / name).rglob("*.py"))]
    found = []
    for path in paths:
        name = path.relative_to(ROOT).as_posix()
        found += [(name, text) for text in sentences(path.read_text()) if OURS.search(text)]
    assert len(paths) > len(packages) and found == []

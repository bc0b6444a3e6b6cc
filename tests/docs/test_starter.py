"""The manual's destinations and routes can be added to the starter file, as docs/destinations.md says."""

import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from ruamel.yaml import YAML

from relay.cli import main

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
TOPICS = ("destinations", "routing", "recipes", "formats", "audit-log", "redaction")
PAGES = [*(DOCS / f"{topic}.md" for topic in TOPICS), *sorted((DOCS / "destinations").glob("*.md"))]
STARTER = YAML(typ="safe").load(ROOT / "relay" / "cli" / "starter.yaml")


def examples(page):
    blocks = re.findall(r"```yaml\n(.*?)```", page.read_text(), re.DOTALL)
    return [YAML(typ="safe").load(block) for block in blocks]


def file_names(destinations):
    return {Path(one["path"]).name for one in destinations.values() if "path" in one}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_an_example_takes_no_name_or_file_of_the_starter_file(page):
    taken = {route["name"] for route in STARTER["routes"]}
    assert examples(page)
    for example in examples(page):
        destinations = example.get("destinations", {})
        added = [route for route in example.get("routes", ()) if route not in STARTER["routes"]]
        assert not destinations.keys() & STARTER["destinations"].keys()
        assert not file_names(destinations) & file_names(STARTER["destinations"])
        assert not {route["name"] for route in added} & taken


def test_all_routes_of_the_manual_can_stand_in_one_file():
    names = [route["name"] for page in PAGES for one in examples(page) for route in one.get("routes", ())]
    assert sorted(names) == sorted(set(names))


def test_the_readmes_lines_work_where_it_says_to_put_them(tmp_path):
    path = tmp_path / "relay.yaml"
    assert CliRunner().invoke(main, ["init", "-c", str(path)]).exit_code == 0
    (tmp_path / "splunk.token").write_text("a-made-up-token")
    text, blocks = path.read_text(), re.findall(r"```yml\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    for section, block in zip(("destinations", "routes"), blocks, strict=True):
        line = re.search(rf"^{section}:.*\n", text, re.MULTILINE)
        text = text[: line.end()] + block + text[line.end() :]
    path.write_text(text)
    result = CliRunner().invoke(main, ["check", "--strict", "-c", str(path)])
    assert result.exit_code == 0 and "4 destinations, 2 routes" in result.output, result.output


def test_the_architecture_page_names_each_package():
    packages = {f"{path.parent.name}/" for path in (ROOT / "relay").glob("*/__init__.py")}
    assert packages <= set(re.findall(r"`(\w+/)`", (DOCS / "architecture.md").read_text()))

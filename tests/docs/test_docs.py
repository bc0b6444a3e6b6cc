"""Every ```yaml block in the docs is a part of a relay.yaml, and must load."""

import io
import json
import re
import textwrap
from pathlib import Path

import pytest
import trustme
from click.testing import CliRunner
from ruamel.yaml import YAML

from bench import geoip
from relay.cli import COMMANDS, main
from relay.config import Config
from relay.config.values import Section
from relay.seal import keys

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = {
    f"{page.name}-{n}": textwrap.dedent(block)
    for page in PAGES
    for n, block in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text(), re.DOTALL), 1)
}
SECRET = "whsec_c29tZXRoaW5nIG1hZGUgdXAgZm9yIGEgdGVzdA=="


def completed(example):
    """The example with the sections that it leaves out."""
    parts = YAML(typ="safe").load(example)
    named = [
        name for key in ("routes", "detections") for rule in parts.get(key, ()) for name in rule["to"]
    ] or ["screen"]
    destinations = parts.get("destinations") or {name: {"type": "stdout"} for name in named}
    missing = {
        "sources": {"gitlab": {"tokens": ["a-token-for-the-example"]}},
        "destinations": destinations,
        "routes": [{"to": list(destinations)}],
    }
    rest = io.StringIO()
    YAML().dump({key: value for key, value in missing.items() if key not in parts}, rest)
    return example + rest.getvalue().replace("{}\n", "")


def with_its_files(text, folder):
    """Make the files that the example names, and point it at them."""
    issued = trustme.CA().issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "pair.pem")
    account = {
        "type": "service_account",
        "client_email": "relay@example.com",
        "token_uri": "https://example.com/token",
        "private_key": issued.private_key_pem.bytes().decode(),
    }
    (folder / "account.json").write_text(json.dumps(account))
    for name in set(re.findall(r"(?<=: )seal[\w-]*\.key", text)):
        keys.generate(folder / name)
    for name in re.findall(r"[\w-]+\.mmdb", text):
        (folder / name).write_bytes(geoip.database({"192.0.2.0/24": geoip.city("Kiruna")}))
    (folder / "secret").write_text(SECRET)
    (folder / "address").write_text("https://example.com/receiver/v1/http/made-up")
    text = re.sub(
        r"\$\{file:[^}]*\}", lambda m: "${file:address}" if "url" in m[0] else "${file:secret}", text
    )
    text = re.sub(r"(?<=: )(?!seal)[\w./-]+\.(pem|crt|key)\b", "pair.pem", text)
    return re.sub(r"(?<=: )[\w./-]+\.json\b", "account.json", text)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_passes_relay_check(name, tmp_path):
    text = with_its_files(completed(EXAMPLES[name]), tmp_path)
    (tmp_path / "relay.yaml").write_text(text)
    variables = {
        variable: f"https://example.com/{variable}" if "URL" in variable else SECRET[:-4] + f"{n}A=="
        for n, variable in enumerate(re.findall(r"\$\{(\w+)\}", text))
    }
    result = CliRunner().invoke(main, ["check", "-c", str(tmp_path / "relay.yaml")], env=variables)
    assert result.exit_code == 0, result.output
    assert "warning" not in result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_project_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_setting_and_command_is_documented():
    text = (ROOT / "docs" / "configuration.md").read_text()
    defaults = Config(sources={}, destinations={}, routes=())
    sections = [
        value for name in Config.__struct_fields__ if isinstance(value := getattr(defaults, name), Section)
    ]
    names = {
        *Config.__struct_fields__,
        *(name for s in sections for name in s.__struct_fields__),
        *COMMANDS,
    }
    assert [name for name in names if not re.search(rf"[`. ]{name}[`. ]", text)] == []
    commands = (ROOT / "docs" / "commands.md").read_text()
    assert [name for name in COMMANDS if not re.search(rf"`relay {name}[` ]", commands)] == []

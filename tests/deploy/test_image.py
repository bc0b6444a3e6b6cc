import json
import re
import subprocess
import sys

from tests.deploy.shipped import ROOT, run, tool
from tests.harness.relay import environment

DOCKERFILE = ROOT / "Dockerfile"


def test_hadolint_finds_nothing():
    assert run(tool("hadolint"), "--failure-threshold", "style", DOCKERFILE) == ""


def test_the_build_context_holds_what_is_copied_and_nothing_else():
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    lines = re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE.read_text(), re.MULTILINE)
    assert rules[0] == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == set(" ".join(lines).split())


def test_the_health_check_passes_only_while_the_relay_runs(make_relay):
    _, *arguments = json.loads(re.search(r"HEALTHCHECK .*\\\n\s+CMD (.*)", DOCKERFILE.read_text())[1])
    relay = make_relay(destinations={"screen": {"type": "stdout"}})
    env = environment({"RELAY_ADMIN_LISTEN": f"0.0.0.0:{relay.admin_port}"})

    def check():
        return subprocess.run([sys.executable, *arguments], env=env, capture_output=True, timeout=60)

    assert check().returncode == 0
    relay.kill()
    assert check().returncode == 1

"""The lines in the manual, run in the real shells."""

import os
import pty
import re
import select
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.deploy.shipped import ROOT, tool
from tests.harness.relay import environment

CASES = {"relay stat": "status", "relay -c x.yaml dead red": "redrive", "relay status --ch": "--check"}


def documented(shell):
    (line,) = re.findall(rf"`([^`]*={shell}_source[^`]*)`", (ROOT / "docs" / "commands.md").read_text())
    return line.replace("\\|", "|")


@pytest.fixture
def env(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return environment({"PATH": path, "HOME": str(tmp_path), "TERM": "dumb", "LANG": "C.UTF-8"})


def after_a_tab(command, setup, env):
    """What the shell would run for each case, once Tab has been pressed."""
    ours, theirs = pty.openpty()
    shell = subprocess.Popen(
        command, stdin=theirs, stdout=theirs, stderr=theirs, env=env, cwd=env["HOME"], start_new_session=True
    )
    # A function of that name catches the completed line. Completion itself runs the program, through `env`.
    lines = [setup, 'relay() { echo "<$*>"; }', *(f"{typed}\t" for typed in CASES), "echo $((4700 + 11))"]
    shown, deadline = b"", time.monotonic() + 120
    try:
        os.write(ours, "".join(f"{line}\n" for line in lines).encode())
        while b"4711" not in shown and select.select([ours], [], [], max(deadline - time.monotonic(), 0))[0]:
            shown += os.read(ours, 4096)
    finally:
        shell.kill()
        shell.wait()
        os.close(ours)
        os.close(theirs)
    return [found.split()[-1] for found in re.findall(r"<([\w .-]+)>", shown.decode(errors="replace"))]


@pytest.mark.long
def test_bash_completes_commands_and_options(env):
    assert after_a_tab([tool("bash"), "--norc", "-i"], documented("bash"), env) == list(CASES.values())


@pytest.mark.long
def test_zsh_completes_commands_and_options(env):
    setup = f"autoload -U compinit; compinit -u -D; {documented('zsh')}"
    assert after_a_tab([tool("zsh"), "-f", "-i"], setup, env) == list(CASES.values())


@pytest.mark.long
def test_fish_completes_commands_and_options(env):
    script = "; ".join([documented("fish"), *(f"complete -C '{typed}'" for typed in CASES)])
    done = subprocess.run(
        [tool("fish"), "-N", "-c", script], env=env, capture_output=True, text=True, timeout=120
    )
    assert [line.split("\t")[0] for line in done.stdout.splitlines()] == list(CASES.values()), done.stderr

import subprocess

import pytest

from relay.embedded.server import find_binary
from tests.deploy.shipped import make_secrets
from tests.harness.relay import environment
from tests.harness.waiting import is_listening, until


@pytest.fixture
def secrets(tmp_path):
    return make_secrets(tmp_path)


@pytest.fixture
def start_server(tmp_path):
    """Starts a command with `valkey-server` on its path, waits for its port, and returns its log's path."""
    processes, programs = [], tmp_path / "bin"
    programs.mkdir()
    (programs / "valkey-server").symlink_to(find_binary())
    env = environment()
    env["PATH"] = f"{programs}:{env['PATH']}"

    def start(command, port):
        log = tmp_path / f"server-{len(processes)}.log"
        with log.open("wb") as output:
            processes.append(subprocess.Popen(command, stdout=output, stderr=output, env=env))
        until(lambda: is_listening(port) or processes[-1].poll() is not None, log.read_text)
        assert processes[-1].poll() is None, log.read_text()
        return log

    yield start
    for process in processes:
        process.kill()
        process.wait()

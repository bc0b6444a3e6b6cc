"""Faults of the embedded server's disk: too little of it, and a damaged log."""

import contextlib
import os
import re
import shlex
import subprocess
import time
from pathlib import Path

from relay.embedded import aof
from relay.embedded import server as embedded
from tests.harness.tools import program, require
from tests.harness.waiting import until

HALF_A_COMMAND = (
    b"*1\r\n$5\r\nMULTI\r\n*5\r\n$4\r\nXADD\r\n$5\r\ninbox\r\n$3\r\n9-9\r\n$1\r\np\r\n$300\r\nhal"
)


class SmallDisk:
    """A private file system as a relay's data_dir, which outlives the relay's restarts.

    Start the relay with `prefix`. From outside, the files are under `path`.
    """

    def __init__(self, data_dir, size):
        data_dir.mkdir(exist_ok=True)
        script = f'mount -t tmpfs -o size={size} small "$0" && echo mounted && read _'
        self._holder = subprocess.Popen(
            [program("unshare"), "-rm", "sh", "-c", script, data_dir],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        if not (mounted := self._holder.stdout.readline()):
            self.close()
        require(mounted, "private mounts")
        self.prefix = ["nsenter", f"--target={self._holder.pid}", "-U", "-m", "--preserve-credentials"]
        self.path = Path(f"/proc/{self._holder.pid}/root{data_dir}")

    def fill(self, pause=0):
        """Something else writes until it is refused. Returns the function that gives the room back."""
        with contextlib.suppress(OSError), (self.path / "other").open("ab", buffering=0) as file:
            while True:
                file.write(bytes(65536))
                time.sleep(pause)
        return (self.path / "other").unlink

    def close(self):
        self._holder.communicate()


def log_file(data_dir):
    """The file that the embedded server appends to."""
    return aof.listed(embedded.folder_of(data_dir) / aof.FOLDER)[-1]


def kill_with_its_server(relay):
    relay.close()
    until(lambda: relay.embedded_pid is None, "the embedded server to end")


def cut_the_power(relay, tail=HALF_A_COMMAND + bytes(4096)):
    """Kill the relay and its server in the middle of a write. The caller starts the relay again."""
    kill_with_its_server(relay)
    with log_file(relay.data_dir).open("ab") as file:
        file.write(tail)


def follow(advice):
    """Run the command that the advice quotes."""
    subprocess.run(shlex.split(re.search(r"Run `(.*?)`", advice)[1]), check=True)


def overwrite(path, at, data):
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), data, at)

"""A real Redis or Valkey server. RELAY_TEST_SERVER names a binary other than the embedded one."""

import os
import signal
import subprocess

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from relay.embedded.server import find_binary
from tests.harness.waiting import free_port, is_listening, until


def server_binary():
    return os.environ.get("RELAY_TEST_SERVER") or find_binary()


class RedisServer:
    """`options` are lines of redis.conf, with `_` for `-`. The data outlives `kill` and `start`."""

    def __init__(self, folder, *, binary=None, arguments=(), env=None, **options):
        self.folder, self.port = folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.process, self._env = None, os.environ | (env or {})
        self._command = [binary or server_binary(), str(folder / "server.conf"), *arguments]
        settings = {"port": self.port, "bind": "127.0.0.1"}
        if "--sentinel" not in arguments:
            settings |= {"appendonly": "yes", "appendfsync": "always", "save": '""'}
        settings |= {name.replace("_", "-"): value for name, value in options.items()}
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "server.conf").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        self.client = redis.Redis(
            "127.0.0.1",
            self.port,
            password=options.get("requirepass"),
            protocol=2,
            socket_timeout=5,
            retry=Retry(NoBackoff(), 1),
        )

    def start(self):
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(
                self._command, cwd=self.folder, env=self._env, stdout=log, stderr=log
            )
        until(lambda: is_listening(self.port), lambda: (self.folder / "server.log").read_text()[-2000:])
        return self

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
        self.client.close()

"""The `relay` command as a real process."""

import contextlib
import http.client
import io
import json
import os
import signal
import subprocess
import sys
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from relay.files import try_lock
from tests.harness.waiting import free_port, until

TOKEN = "gitlab-test-token-0001"
ADMIN_TOKEN = "admin-test-token-0001"
FAST = {"retry": {"initial_delay": "20ms", "max_delay": "200ms"}, "batch": {"max_wait": "10ms"}}
COMMAND = [sys.executable, "-m", "relay"]


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


def to_http(receiver, **settings):
    """An `http` destination that retries quickly."""
    return {"type": "http", "url": receiver.url, **FAST, **settings}


def environment(extra=None):
    inherited = {
        k: v for k, v in os.environ.items() if "proxy" not in k.lower() and not k.startswith("RELAY_")
    }
    return inherited | (extra or {})


def run_command(*arguments, cwd=None, env=None, stdin=None, timeout=120):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(
        command,
        cwd=cwd,
        env=environment(env),
        input=stdin or "",
        capture_output=True,
        text=True,
        timeout=timeout,
    )


class Relay:
    """`config` holds the keys of relay.yaml. By default, one route sends everything to every destination."""

    def __init__(self, folder, *, role="run", env=None, **config):
        self.folder, self.role, self.env = folder, role, env
        self.port, self.admin_port = free_port(), free_port()
        self.path = folder / "relay.yaml"
        self.process = None
        self.config = {
            "listen": f"127.0.0.1:{self.port}",
            "admin": {"listen": f"127.0.0.1:{self.admin_port}", "token": ADMIN_TOKEN},
            "shutdown": {"delay": "0s"},
            "sources": {"gitlab": {"tokens": [TOKEN]}},
        }
        folder.mkdir(parents=True, exist_ok=True)
        self.configure(**config)

    def configure(self, **changes):
        """Replace top-level keys, and write the file in one step."""
        self.config |= changes
        routes = [{"name": "everything", "to": list(self.config["destinations"])}]
        text = io.StringIO()
        YAML(typ="safe").dump(json.loads(json.dumps({"routes": routes} | self.config, default=str)), text)
        self.path.with_suffix(".new").write_text(text.getvalue())
        self.path.with_suffix(".new").replace(self.path)

    def start(self, *, wait=True, prefix=(), options=()):
        started = len(self.logged("ready"))
        with (self.folder / "stdout").open("ab") as out, (self.folder / "stderr").open("ab") as err:
            command = [*prefix, *COMMAND, self.role, "-c", str(self.path), *options]
            self.process = subprocess.Popen(command, stdout=out, stderr=err, env=environment(self.env))
        if wait:
            until(lambda: len(self.logged("ready")) > started or self.process.poll() is not None, "ready", 60)
            assert self.process.poll() is None, self.stderr
        return self

    def stop(self, timeout=40):
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self.process.wait(timeout)

    def kill(self):
        if self.process is not None and self.process.poll() is None:
            self.process.kill()
            self.process.wait()

    def close(self):
        self.kill()
        if pid := self.embedded_pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    @property
    def data_dir(self):
        return self.folder / self.config.get("data_dir", "relay-data")

    @property
    def embedded_pid(self):
        """Of the embedded server, while it holds its lock."""
        path = self.data_dir / "redis" / "server.lock"
        if not path.exists():
            return None
        if (lock := try_lock(path)) is not None:
            os.close(lock)
            return None
        return int(path.read_text().strip() or 0)

    @property
    def stderr(self):
        path = self.folder / "stderr"
        return path.read_text(errors="replace") if path.exists() else ""

    def logged(self, name):
        lines = [json.loads(line) for line in self.stderr.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line["event"] == name]

    def wait_for_log(self, name, count=1):
        until(lambda: len(self.logged(name)) >= count, lambda: f"'{name}' in the log:\n{self.stderr[-3000:]}")
        return self.logged(name)[count - 1]

    def request(self, method, path, body=None, headers=None, *, port=None):
        connection = http.client.HTTPConnection("127.0.0.1", port or self.port, timeout=20)
        with contextlib.closing(connection):
            connection.request(method, path, body, headers or {})
            reply = connection.getresponse()
            return Response(reply.status, reply.headers, reply.read())

    def post(self, body, *, token=TOKEN, headers=None, path="/logs"):
        """Post bytes, one event or a list as GitLab does: once, on a new connection."""
        sent = {"Content-Type": "application/x-www-form-urlencoded"}
        if token is not None:
            sent["X-Gitlab-Event-Streaming-Token"] = token
        if isinstance(body, dict) and isinstance(body.get("event_type"), str):
            sent["X-Gitlab-Audit-Event-Type"] = body["event_type"]
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        return self.request("POST", path, data, sent | (headers or {}))

    def send(self, *bodies, **options):
        for body in bodies:
            response = self.post(body, **options)
            assert response.status == 202, response.body

    def admin(self, method, path, body=None, *, token=ADMIN_TOKEN):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        if body is not None:
            body, headers["Content-Type"] = json.dumps(body), "application/json"
        return self.request(method, path, body, headers, port=self.admin_port)

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        for _ in range(3):  # A scrape leaves out all that comes from Redis if reading it takes over a second.
            text = self.admin("GET", "/metrics").body.decode()
            if name in text or "\nrelay_redis_up 1" in text:
                break
        families = text_string_to_metric_families(text)
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def command(self, *arguments, **options):
        return run_command(*arguments, "-c", self.path, env=self.env, **options)

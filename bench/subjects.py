"""Starts what is measured, and reads its CPU time and memory from /proc."""

import contextlib
import json
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bench.traffic import TOKEN

KEYS = {"P-256": "ec -pkeyopt ec_paramgen_curve:P-256", "RSA-2048": "rsa:2048"}
"""The kinds of key that a certificate can have, as `openssl req -newkey` takes them."""


class Subject:
    def __init__(self, folder: Path) -> None:
        self.folder, self.port = folder, _free_port()
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, command: Sequence[str | Path]) -> None:
        self._command = command
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        deadline = time.monotonic() + 60
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    time.sleep(0.3)
                    return
            time.sleep(0.05)
        raise RuntimeError(f"{command[0]} did not start: {(self.folder / 'log').read_text()[-2000:]}")

    def restart(self) -> None:
        self.stop()
        self.start(self._command)

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            try:
                self._process.wait(30)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()

    @property
    def _pids(self) -> list[int]:
        """The process, then its children: for the relay, the embedded server."""
        assert self._process is not None
        pid = self._process.pid
        return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]

    def cpu_seconds(self) -> float:
        """Of all threads of the process and its children, and of the children that those have reaped."""
        own = sum(time.clock_gettime(~pid << 3 | 2) for pid in self._pids)  # Linux's clock id for a process.
        reaped = (
            Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[13:15] for pid in self._pids
        )
        return own + sum(int(ticks) for pair in reaped for ticks in pair) / 100

    def peak_megabytes(self) -> list[float]:
        texts = (Path(f"/proc/{pid}/status").read_text() for pid in self._pids)
        return [int(re.findall(r"VmHWM:\s*(\d+)", text)[0]) * 1024 / 1e6 for text in texts]


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def _subject() -> Iterator[Subject]:
    # Not in /tmp, which may be memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=Path.cwd()) as folder:
        subject = Subject(Path(folder))
        try:
            yield subject
        finally:
            subject.stop()


def _start_relay(subject: Subject, receiver_port: int, command: Path | None, **changes: Any) -> None:
    """`relay run` with its defaults: the embedded server, the repeat check and the history."""
    config = {
        "listen": f"127.0.0.1:{subject.port}",
        "admin": {"listen": "127.0.0.1:0", "token": "benchmark-admin-token"},
        "sources": {"gitlab": {"tokens": [TOKEN]}},
        "destinations": {"out": to_receiver(receiver_port)},
        "routes": [{"to": ["out"]}],
    }
    (subject.folder / "relay.yaml").write_text(json.dumps(config | changes))
    program = [str(command.absolute())] if command else [sys.executable, "-m", "relay"]
    subject.start([*program, "run", "-c", subject.folder / "relay.yaml"])


def to_receiver(port: int, **settings: Any) -> dict[str, Any]:
    return {"type": "http", "url": f"http://127.0.0.1:{port}/", **settings}


def _certificate(folder: Path, key: str) -> str:
    """A file with a key and its certificate."""
    pair = str(folder / "pair.pem")
    command = f"openssl req -x509 -newkey {KEYS[key]} -nodes -subj /CN=localhost"
    subprocess.run([*command.split(), "-keyout", pair, "-out", pair], check=True, capture_output=True)
    return pair


@contextlib.contextmanager
def relay(
    receiver_port: int, *, key: str | None = None, command: Path | None = None, **changes: Any
) -> Iterator[Subject]:
    """With one of `KEYS` it serves TLS. `command` is that of another installation."""
    with _subject() as subject:
        if key:
            changes["tls"] = dict.fromkeys(("cert", "key"), _certificate(subject.folder, key))
        _start_relay(subject, receiver_port, command, **changes)
        yield subject


@contextlib.contextmanager
def starter() -> Iterator[Subject]:
    """What `relay init` writes, on free ports."""
    with _subject() as subject:
        path, command = subject.folder / "relay.yaml", [sys.executable, "-m", "relay"]
        (subject.folder / "gitlab.token").write_text(TOKEN)
        subprocess.run([*command, "init", "-c", path], check=True, capture_output=True)
        path.write_text(path.read_text().replace(":8080", f":{subject.port}").replace(":9464", ":0"))
        subject.start([*command, "run", "-c", path])
        yield subject


@contextlib.contextmanager
def bare(_: int) -> Iterator[Subject]:
    with _subject() as subject:
        subject.start([sys.executable, Path(__file__).with_name("bare.py"), str(subject.port)])
        yield subject


@contextlib.contextmanager
def fluent_bit(binary: Path, receiver_port: int, *, key: str | None = None) -> Iterator[Subject]:
    """With disk storage. It flushes as often as the relay, so neither pays more for its last batch."""
    with _subject() as subject:
        sections: dict[str, dict[str, object]] = {
            "SERVICE": {
                "flush": 0.1,
                "grace": 1,
                "log_level": "warn",
                "storage.path": subject.folder / "chunks",
            },
            "INPUT": {
                "name": "http",
                "listen": "127.0.0.1",
                "port": subject.port,
                "storage.type": "filesystem",
            },
            "OUTPUT": {
                "name": "http",
                "match": "*",
                "host": "127.0.0.1",
                "port": receiver_port,
                "format": "json_lines",
                "json_date_key": "false",
            },
        }
        if key:
            pair = _certificate(subject.folder, key)
            sections["INPUT"] |= {
                "tls": "on",
                "tls.verify": "off",
                "tls.crt_file": pair,
                "tls.key_file": pair,
            }
        text = "".join(
            f"[{name}]\n" + "".join(f"    {key} {value}\n" for key, value in settings.items())
            for name, settings in sections.items()
        )
        (subject.folder / "peer.conf").write_text(text)
        subject.start([binary.absolute(), "-c", "peer.conf"])
        yield subject

"""Backups of our own making, and commands that are killed or frozen at a chosen point."""

import contextlib
import hashlib
import signal
import subprocess
import sys

import msgspec

from relay.events import Event
from relay.events.times import now_ms
from relay.store.core import packs
from tests.harness.relay import environment

_SIGNALS_AT = """
import os, pkgutil, sys
from relay.cli import main

place, _, name = sys.argv.pop(1).rpartition(".")
owner, calls = pkgutil.resolve_name(place), [int(sys.argv.pop(1))]
target, number = int(sys.argv.pop(1)) or os.getpid(), int(sys.argv.pop(1))
original = getattr(owner, name)

def signalling(*arguments):
    calls[0] -= 1
    if not calls[0]:
        os.kill(target, number)
    return original(*arguments)

setattr(owner, name, signalling)
main()
"""


@contextlib.contextmanager
def signalling_at(relay, function, number, *arguments, call=1, pid=0, prefix=()):
    """A command that signals `pid`, or itself, as it calls `function` in `relay.backup` that time."""
    words = [f"relay.backup.{function}", call, pid, int(number), *arguments, "-c", relay.path]
    command = [*prefix, sys.executable, "-c", _SIGNALS_AT, *map(str, words)]
    with subprocess.Popen(
        command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def killed_at(relay, function, *arguments, call=1):
    with signalling_at(relay, function, signal.SIGKILL, *arguments, call=call) as process:
        said = process.communicate(timeout=60)[0]
    assert process.returncode == -signal.SIGKILL, said


def backup_of(*records, version=1, **head):
    """Written from the description in docs/backup.md, without the relay's writer."""
    head = {"id": "0123456789abcdef", "taken_ms": now_ms(), "prefix": "relay", "release": "0"} | head
    frames = [msgspec.msgpack.encode(item) for item in (head, *records)]
    data = b"relay-backup %d\n" % version + b"".join(len(one).to_bytes(4) + one for one in frames)
    data += b"\0\0\0\0END"
    return data + hashlib.sha256(data).digest()


def packed(items, first_ref=1):
    """The four fields that a record of a pack starts with."""
    lines = map(msgspec.json.encode, items)
    found = [Event(ref, "gitlab", "test", now_ms(), line) for ref, line in enumerate(lines, first_ref)]
    (entry,) = packs.pack_events(found)
    return entry.count, entry.oldest_ms, entry.size, entry.pack


def value(shard, name, kind, **fields):
    return ["value", shard, name, kind, [(k.encode(), str(v).encode()) for k, v in fields.items()]]

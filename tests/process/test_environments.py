"""The relay runs where hosts and containers put it."""

import json
import os
import subprocess

import pytest

from tests.harness.commands import wait_for
from tests.harness.events import event, ids, read_ndjson
from tests.harness.tools import program, require
from tests.harness.waiting import until

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.mark.long
def test_an_ascii_locale_changes_nothing(make_relay):
    relay = make_relay(env=ASCII, destinations={"out": {"type": "file", "path": "prüfung.ndjson"}})
    item = event(author_name="Zoë 陈")
    relay.send(item, event())
    until(lambda: len(read_ndjson(relay.folder / "prüfung.ndjson")) == 2, "both events")
    assert [
        json.loads(line)["event"] for line in relay.command("search", "Zoë", "--json").stdout.splitlines()
    ] == [item]
    assert "Zoë 陈" in relay.command("search").stdout
    assert relay.command("status").stderr == ""


@pytest.mark.long
def test_a_volume_that_another_user_owns_and_our_group_may_write_is_used(make_relay):
    """As Kubernetes leaves a volume with `fsGroup`, when the pod's user has changed."""
    require(os.geteuid() == 0, "root, to give files to another user")
    unprivileged = [program("setpriv"), "--bounding-set=-all", "--inh-caps=-all"]
    sealed = {"type": "archive", "path": "relay-data/vault", "batch": {"max_wait": "10ms"}}
    out = {"type": "file", "path": "relay-data/out.ndjson"}
    relay = make_relay(destinations={"out": out, "vault": sealed})
    items = [event(), event()]
    relay.send(items[0])
    wait_for(relay, "out", delivered=1)
    wait_for(relay, "vault", delivered=1)
    assert relay.stop() == 0
    subprocess.run(["chown", "-R", f"12345:{os.getegid()}", relay.data_dir], check=True)
    subprocess.run(["chmod", "-R", "g+rwX", relay.data_dir], check=True)
    relay.start(prefix=unprivileged).send(items[1])
    until(lambda: ids(read_ndjson(relay.data_dir / "out.ndjson")) == ids(items), lambda: relay.stderr)
    until(lambda: len(list((relay.data_dir / "vault").rglob("*.gz"))) == 2, lambda: relay.stderr)
    assert (relay.stop(), "not permitted" in relay.stderr, "denied" in relay.stderr) == (0, False, False)

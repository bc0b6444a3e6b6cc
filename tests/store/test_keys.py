"""`keys.py` names every key, and `stats.py` every counter, that a real relay writes."""

import asyncio
import re

import pytest

from relay.backup import session
from relay.config.load import Needs
from relay.process.load_config import load_config
from relay.store.core import keys
from relay.store.core.counters import read_counters
from relay.store.core.stats import stat_of
from tests.backup.files import backup_of, value
from tests.gitlab.setups import sources
from tests.gitlab.standin import Gitlab
from tests.harness.commands import rejects_poison, run, wait_for
from tests.harness.events import event, events
from tests.harness.relay import FAST, to_http
from tests.harness.waiting import until
from tests.seal.vaults import Vault

FAMILIES = (
    keys.outbox,
    keys.dead,
    keys.receipts,
    keys.received,
    keys.polling,
    keys.poller,
    keys.seal,
    keys.users,
)
FAMILIES += (keys.groups, keys.groups_due, keys.closed_groups, keys.claims)


def kind_of(key):
    """The name in `keys.py`, or None."""
    name = re.sub(r"^relay:v1:\{[^}]+\}:", "", key)
    fixed = {text for constant, text in vars(keys).items() if re.fullmatch("[A-Z_]+", constant)}
    starts = [family("") for family in FAMILIES if name.startswith(family(""))]
    return name if name in fixed else next(iter(starts), None)


async def stored(relay):
    async with session.opened(load_config(relay.path, Needs.NOTHING).config, writes=False) as opened:
        await opened.store.find_shards()
        names = await opened.store.link.ask("", "KEYS", "*")
        return [name.decode() for name in names], (await read_counters(opened.store)).fields


@pytest.fixture
def gitlab():
    server = Gitlab().start()
    yield server
    server.close()


@pytest.mark.long
def test_every_key_and_counter_after_a_varied_run_is_declared(make_relay, make_receiver, gitlab, tmp_path):
    siem, vault = make_receiver(rejects_poison), Vault(tmp_path)
    seal = {"key": vault.key_path, "every": "300ms"}
    archive = {"type": "archive", "path": vault.path, **FAST, "seal": seal}
    relay = make_relay(
        sources=sources(gitlab), destinations={"siem": to_http(siem), "vault": archive}, queue={"shards": 2}
    )
    relay.send(events(3), event(note="poison"))
    assert relay.post(event(), token="wrong").status == 401
    wait_for(relay, "siem", delivered=3, dead=1)
    run(relay, "pause", "siem")
    (tmp_path / "saved").write_bytes(backup_of(value(0, "state", "hash", **{"delivered:old": 1})))
    run(relay, "restore", tmp_path / "saved", stdin="y\n")

    expected = {"state", "dead:", "receipts:", "marks", "polling:", "seal:", "refused", "paused", "restores"}
    until(lambda: expected <= set(map(kind_of, asyncio.run(stored(relay))[0])), "each kind of key")
    names, fields = asyncio.run(stored(relay))
    assert [name for name in names if not kind_of(name)] == []
    assert [field for field in fields if not stat_of(field)] == []
    assert kind_of("relay:v1:{meta}:undeclared") is None

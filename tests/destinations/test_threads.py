"""What threads share with each other, and with the event loop."""

import asyncio
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from relay import destinations, import_lock, secrets
from relay.destinations.outcomes import Probe
from tests.seal.chains import configured
from tests.seal.vaults import new_key


@pytest.fixture
def no_secrets(monkeypatch):
    monkeypatch.setattr(secrets, "_temporary", type(secrets._temporary)())


def test_threads_that_sign_in_at_once_can_all_remember_their_secrets(no_secrets):
    def sign_in(thread):
        for n in range(5000):
            secrets.remember(f"token/{thread}/{n}", temporary=True)

    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(sign_in, range(4)))
    finally:
        sys.setswitchinterval(usual)
    assert len(secrets._temporary) == secrets._MOST_TEMPORARY


def test_a_token_in_use_is_not_pushed_out_while_its_request_is_under_way(no_secrets):
    for n in range(secrets._MOST_TEMPORARY + 1):
        secrets.remember("token-in-use", temporary=True)
        secrets.remember(f"of-another-destination-{n}", temporary=True)
        assert secrets.scrub("refused: token-in-use") == "refused: [secret]"


class NotOnTheLoop:
    """Another thread may hold the real lock for as long as the import of a large library takes."""

    def __enter__(self):
        assert threading.current_thread() is not threading.main_thread()

    def __exit__(self, *_):
        pass


async def test_a_reload_builds_a_sealed_archive_without_waiting_for_an_import(tmp_path, monkeypatch):
    new_key(tmp_path / "seal.key")
    monkeypatch.setattr(import_lock, "ONE_AT_A_TIME", NotOnTheLoop())
    vault = {"type": "archive", "path": "vault", "seal": {"key": "seal.key"}}
    loaded = await asyncio.to_thread(configured, tmp_path, vault=vault)
    destination = destinations.build("vault", loaded.config.destinations["vault"])
    assert (await destination.probe()).verdict == "ok"


async def test_a_probe_of_kafka_does_not_hold_up_the_other_probes(tmp_path, monkeypatch):
    monkeypatch.setattr(import_lock, "ONE_AT_A_TIME", NotOnTheLoop())
    monkeypatch.setattr("relay.destinations.kafka.probe.probe", lambda name, _: Probe("ok", name))
    loaded = configured(tmp_path, bus={"type": "kafka", "brokers": ["127.0.0.1:1"], "topic": "audit"})
    assert await destinations.build("bus", loaded.config.destinations["bus"]).probe() == Probe("ok", "bus")

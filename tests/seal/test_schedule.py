"""`seal.verify_every`."""

import contextlib
import os
import signal
from pathlib import Path

import pytest

from relay.config import ConfigError
from relay.seal.keys import load_private
from relay.status.verification import judge, problems
from relay.store.seals import Verification, Verifications
from tests.harness.commands import run, status, wait_for
from tests.harness.events import events
from tests.harness.waiting import until
from tests.seal.chains import configured
from tests.seal.test_story import sealed
from tests.seal.vaults import DAY, MINUTE, new_key


def checked(relay):
    return (status(relay)["destinations"]["vault"]["seal"] or {}).get("verification") or {}


def becomes(relay, state):
    return until(lambda: (now := checked(relay)).get("state") == state and now, lambda: checked(relay))


def command_of(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return b""


def verifier_of(worker):
    pid = worker.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return next((int(child) for child in children if b"scheduled_verify" in command_of(child)), None)


@pytest.mark.long
def test_a_live_archive_passes_after_retention_and_a_rotation_until_it_is_changed(
    make_relay, vault, tmp_path
):
    expired = [vault.fill(1).digest(1), vault.path / vault.objects[0]]
    vault.clock += 8 * DAY
    kept = vault.path / vault.fill(1).objects[1]
    for path in expired:
        path.unlink()
    new_key(tmp_path / "new.key")
    vault.keys.append(load_private(tmp_path / "new.key"))
    vault.fill(0)
    seal = {"key": tmp_path / "new.key", "every": "200ms", "verify_every": "100ms"}
    archive = sealed(vault, **seal, verify_since="5d", verify_keys=[vault.public])
    relay = make_relay(destinations={"vault": archive | {"redact": {"remove": ["details.note"]}}})

    def under_load():
        relay.send(events(5))
        return len(relay.logged("archive_checked")) >= 2

    until(under_load, timeout=120)
    assert {line["outcome"] for line in relay.logged("archive_checked")} == {"verified"}
    assert status(relay)["problems"] == [] and "vault: verified" in run(relay, "status").output

    kept.write_bytes(kept.read_bytes() + b"forged")
    assert f"1 object extended; {vault.objects[1]}" in becomes(relay, "failed")["text"]
    now = status(relay)
    assert (now["state"], [one["code"] for one in now["problems"]]) == ("failing", ["seal_verify_failed"])
    assert relay.metric("relay_archive_verification", destination="vault", outcome="failed") == 1

    # With a daily schedule, nobody wants to wait a day to see that the archive is restored.
    assert relay.stop() == 0
    kept.write_bytes(kept.read_bytes().removesuffix(b"forged"))
    relay.configure(destinations={"vault": archive | {"seal": archive["seal"] | {"verify_every": "1d"}}})
    becomes(relay.start(), "verified")
    relay.configure(destinations={"vault": sealed(vault, key=seal["key"])})
    until(lambda: not checked(relay))


@pytest.mark.long
def test_one_worker_verifies_and_neither_a_stall_nor_a_restart_disturbs_it(make_relay, redis_server, vault):
    def archive(every):
        return {"vault": sealed(vault, every="500ms", verify_every=every)}

    shared = {"redis": {"url": redis_server.url}, "destinations": archive("1s")}
    workers = [make_relay(**shared), make_relay(role="worker", **shared)]

    def stall_and_kill_one():
        """It may end by itself first, and then this is tried again."""
        stalled = until(lambda: next(filter(None, map(verifier_of, workers)), None))
        with contextlib.suppress(ProcessLookupError):
            os.kill(stalled, signal.SIGSTOP)
            try:
                delivered = wait_for(workers[0], "vault", backlog=0)["delivered"]
                workers[0].send(events(3))
                wait_for(workers[0], "vault", delivered=delivered + 3)
                assert len(list(filter(None, map(verifier_of, workers)))) <= 1
            finally:
                os.kill(stalled, signal.SIGKILL)
        until(lambda: not command_of(stalled))
        return [
            line for one in workers for line in one.logged("archive_checked") if line["outcome"] == "error"
        ]

    assert "gave no result" in until(stall_and_kill_one, timeout=120)[0]["result"]
    becomes(workers[0], "verified")

    # The result and the schedule are in Redis, so a restart begins no new verification.
    assert [worker.stop() for worker in workers] == [0, 0]
    relay = workers[0]
    before, digests = checked(relay), len(relay.logged("archive_sealed"))
    relay.configure(destinations=archive("1d"))
    relay.start().wait_for_log("archive_sealed", digests + 2)
    assert (checked(relay), verifier_of(relay)) == (before, None)


PASSED, FAILED, ERROR = (Verification(outcome, "text", DAY) for outcome in ("verified", "failed", "error"))


@pytest.mark.parametrize(
    ("verdict", "error", "later", "state", "levels"),
    [
        (None, None, MINUTE, "pending", ["note"]),
        (None, None, 61 * MINUTE, "overdue", ["warning"]),
        (PASSED, None, DAY + MINUTE, "verified", []),
        (PASSED, None, DAY + 61 * MINUTE, "overdue", ["warning"]),
        (PASSED, ERROR, MINUTE, "error", ["warning"]),
        (FAILED, ERROR, 9 * DAY, "failed", ["failing"]),
    ],
)
def test_only_a_recent_pass_reads_as_well(verdict, error, later, state, levels):
    found = judge(Verifications(DAY, DAY, verdict, error), DAY + later)
    assert (found.state, [one.level for one in problems("vault", found)]) == (state, levels)


@pytest.mark.parametrize(
    ("seal", "said"),
    [
        ({"verify_since": "9d"}, "no effect without"),
        ({"verify_every": "1d", "verify_keys": ["seal.key"]}, "is a private key"),
    ],
)
def test_a_mistake_in_the_schedule_is_refused(vault, tmp_path, seal, said):
    with pytest.raises(ConfigError, match=said):
        configured(tmp_path, vault=sealed(vault, **seal))

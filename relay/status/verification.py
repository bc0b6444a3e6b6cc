"""What the scheduled verifications say of an archive. Only a recent pass reads as well."""

from collections.abc import Iterator
from typing import Literal

import msgspec

from relay.events.times import rfc3339
from relay.notices import Problem
from relay.store.seals import Verifications

VerificationState = Literal["verified", "failed", "error", "overdue", "pending"]

_LEAST_GRACE_MS, _MOST_GRACE_MS = 60_000, 3_600_000


class VerificationStatus(msgspec.Struct):
    state: VerificationState
    text: str
    at: str | None = None
    """When the verification that gave this state ended."""


def judge(found: Verifications, now_ms: int) -> VerificationStatus | None:
    every_ms, scheduled_ms, verdict, error = found
    if not every_ms:
        return None
    if bad := (verdict if verdict and verdict.outcome == "failed" else error):
        return VerificationStatus(bad.outcome, bad.text, rfc3339(bad.ended_ms))
    grace_ms = min(max(every_ms, _LEAST_GRACE_MS), _MOST_GRACE_MS)
    if verdict is None:
        late = now_ms > scheduled_ms + grace_ms
        return VerificationStatus("overdue" if late else "pending", "the first verification has not ended")
    at = rfc3339(verdict.ended_ms)
    if now_ms > verdict.ended_ms + every_ms + 2 * verdict.took_ms + grace_ms:
        return VerificationStatus("overdue", f"no verification has ended since {at}", at)
    return VerificationStatus("verified", verdict.text, at)


def problems(name: str, one: VerificationStatus) -> Iterator[Problem]:
    command = f"Run `relay verify --destination {name}`"
    if one.state == "failed":
        text = f"The archive of {name} failed its verification at {one.at}: {one.text.rstrip('.')}."
        advice = (
            f"{command} to see all faults. After a key rotation, set seal.verify_keys. "
            "If a retention rule removes files, set seal.verify_since. "
            "The next verification that passes clears this. To begin one now, restart a worker."
        )
        yield Problem("seal_verify_failed", "failing", text, advice)
    elif one.state != "verified":
        text = f"The archive of {name} is not verified: {one.text.rstrip('.')}."
        if one.state == "pending":
            yield Problem("seal_verify_pending", "note", text)
        else:
            advice = f"{command} on a worker's machine, to see what holds it up."
            yield Problem("seal_unverified", "warning", text, advice)

"""Runs a library's blocking sign-in, and words its failures."""

import asyncio
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from relay.destinations.outcomes import FailureKind, Outcome, Result, SendError
from relay.destinations.threads import in_own_thread
from relay.logs import describe
from relay.network import errors
from relay.network.errors import NetworkError

KEEPS_TRYING = "check that the token service is up and reachable; the relay keeps trying"
_GIVE_UP_SECONDS = 120.0

T = TypeVar("T")


class SharedCall(Generic[T]):
    """One call at a time, whose answer goes to all who wait for it.

    A thread cannot be stopped. So the call outlasts a caller's timeout, and the next caller waits for it
    rather than starting another. Only one that seems stuck for good is left behind.
    """

    def __init__(self, call: Callable[[], T], timeout: float, missing: str) -> None:
        """`missing` starts the reason of a failure, as in `no access token`."""
        self._call, self._timeout, self._missing = call, timeout, missing
        self._running: asyncio.Task[T] | None = None
        self._give_up_at = 0.0

    async def __call__(self) -> T:
        if self._running is None or self._running.done() or time.monotonic() > self._give_up_at:
            self._running = asyncio.create_task(in_own_thread(self._call))
            self._running.add_done_callback(lambda task: task.cancelled() or task.exception())
            self._give_up_at = time.monotonic() + self._timeout + _GIVE_UP_SECONDS
        done, _ = await asyncio.wait([self._running], timeout=self._timeout)
        if not done:
            raise failure(f"{self._missing} within {self._timeout:g}s", KEEPS_TRYING, passing=True)
        try:
            return done.pop().result()
        except SendError:
            raise
        except Exception as error:  # Such as a library that cannot be imported.
            advice = "the relay did not expect this; the events are kept"
            raise failure(f"{self._missing}: {describe(error)}", advice) from None


def failure(reason: str, advice: str, reply: str = "", *, passing: bool = False) -> SendError:
    """`passing` if it may mend itself, as an outage of the token service does."""
    outcome = Outcome.RETRY if passing else Outcome.MISCONFIGURED
    return SendError(Result(outcome, reason, advice, reply, sign=FailureKind.UNSEEN))


def unreachable(missing: str, error: NetworkError, advice: str = "") -> SendError:
    parts = (error.advice, "the relay keeps trying" if error.passing else "", advice)
    return failure(f"{missing}: {error.reason}", "; ".join(filter(None, parts)), passing=error.passing)


def is_passing(status: int) -> bool:
    """Azure's metadata service answers 410 while it is being updated."""
    return status == 410 or errors.is_passing(status)

"""A step is tried until Redis answers, and is reported by whoever may have made it."""

import pytest

from relay.store import StoreError
from relay.store.core.transaction import FullError
from relay.store.queues import steps

AWAY, FULL = StoreError("Redis: no answer in time"), FullError(["outbox:out"])


def answering(answers):
    async def commit():
        if isinstance(answer := answers.pop(0), Exception):
            raise answer
        return answer

    return commit


async def go_on(_error):
    return False


async def give_up(_error):
    return True


@pytest.mark.parametrize(
    ("answers", "own"),
    [
        ([True], True),
        ([False], False),
        ([AWAY, AWAY, True], True),
        ([AWAY, False], True),
        ([FULL, False], False),
        ([AWAY, FULL, False], True),
    ],
)
async def test_a_step_that_has_happened_already_is_ones_own_only_after_an_outage(answers, own):
    left = list(answers)
    assert await steps.keep_trying(answering(left), on_outage=go_on, on_full=go_on) is own
    assert left == []


async def test_a_handler_can_give_up_and_a_full_outbox_without_one_is_raised():
    assert not await steps.keep_trying(answering([AWAY]), on_outage=give_up)
    assert not await steps.keep_trying(answering([AWAY, FULL]), on_outage=go_on, on_full=give_up)
    with pytest.raises(FullError):
        await steps.keep_trying(answering([FULL]), on_outage=go_on)

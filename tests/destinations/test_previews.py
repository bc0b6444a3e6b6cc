import pytest

from relay.search.preview import _render
from tests.destinations.standins import CHATS, STAND_INS
from tests.harness.events import event
from tests.harness.stage import stored


@pytest.mark.parametrize("kind", [*STAND_INS, *CHATS])
async def test_every_type_has_a_preview_that_is_redacted_and_hides_nothing_else(kind, make_stand_in, build):
    destination = build(make_stand_in(kind), redact={"people": "mask"})
    (one,) = stored([event()])
    text, notes = _render(destination.name, destination.settings, one)
    assert (text, notes) == (destination.preview(one), [])
    assert "acme/app" in text and "test.user" not in text

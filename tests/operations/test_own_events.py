import json

import pytest

from relay.events import Event
from relay.events.times import now_ms
from relay.process.reconciler import _may_lack_events
from relay.store.core.packs import RoutingDecision
from relay.store.ledger.missed_periods import MissedPeriod
from relay.store.queues import own_events
from tests.harness.commands import run
from tests.harness.events import event


@pytest.mark.parametrize("field", ["relay_summary", "relay_detection"])
def test_an_own_event_is_queued_traced_and_balanced_and_no_replay_routes_it(stage, tmp_path, field):
    fields = event(id="made-here", **{field: {"count": 2}})

    async def queue(store):
        made = Event(0, "default", fields["event_type"], now_ms(), json.dumps(fields).encode())
        move = store.move(0)
        own_events.queue(move, [(made, RoutingDecision(to=("archive",)))])
        await move.commit()

    stage.do(queue)
    assert (stage.waiting("archive"), stage.waiting("siem")) == ([fields], [])
    [traced] = json.loads(run(stage, "trace", "made-here", "--json").stdout)["events"]
    assert traced["destinations"]["archive"]["state"] == "waiting"
    kind = {"relay_summary": "summary", "relay_detection": "finding"}[field]
    said = run(stage, "trace", "made-here").stdout
    assert traced["made_as"] == kind and f"made by the relay as a {kind}" in said
    assert "routes:" not in said and "received" not in said
    balance = json.loads(run(stage, "status", "--json").stdout)["balance"]
    assert (balance["remainder"], balance["destinations"]["archive"]["routed"]) == (0, 1)

    since_then = MissedPeriod("siem", now_ms() - 3_600_000, now_ms())
    assert not stage.do(lambda store: _may_lack_events(store, since_then, {}))

    (tmp_path / "kept.ndjson").write_text(json.dumps(fields))
    history, files = ["--since", "1h"], ["--from", tmp_path / "kept.ndjson"]
    assert "Left out 1 event" in run(stage, "replay", "--to", "siem", *files).stdout
    run(stage, "replay", "--to", "siem", *history)
    assert stage.waiting("siem") == []
    for origin in (history, files):
        run(stage, "replay", "--to", "siem", *origin, "--ignore-routes")
    # The history has a summary's events too, so the summary would count them twice.
    assert stage.waiting("siem") == [fields] * (1 if field == "relay_summary" else 2)

"""Every problem has a code that the runbook lists, whichever release has found it."""

import ast
import json
import re
from pathlib import Path
from typing import get_args

import pytest

from relay.store.gitlab.checks import Reason
from tests.gitlab.conftest import gitlab, make_gitlab
from tests.gitlab.setups import sources
from tests.harness.commands import status
from tests.harness.events import events
from tests.harness.relay import run_command, to_http
from tests.harness.releases import release_environment
from tests.harness.waiting import until

__all__ = ["gitlab", "make_gitlab"]

ROOT = Path(__file__).parents[2]
SECOND_RELEASE = "1af586a"
TAKE_A_CODE = {"Problem", "PostedProblem", "notices.post", "Watch", "self._warn"}
PASSED_ON = {"kind", "self._kind", "one.code", "notice.code", "hazard.code"}
COMPOSED = {
    "f'destination_{one.state}'": ["destination_misconfigured", "destination_retrying"],
    "f'gitlab_{self.reason}'": [f"gitlab_{reason}" for reason in get_args(Reason)],
}


def codes_in(path):
    tree = ast.parse(path.read_bytes())
    constants = {ast.unparse(n.targets[0]): n.value for n in tree.body if isinstance(n, ast.Assign)}
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        called, *arguments = call.args if ast.unparse(call.func) == "partial" else [call.func, *call.args]
        if ast.unparse(called) in TAKE_A_CODE and (first := ast.unparse(arguments[0])) not in PASSED_ON:
            yield from COMPOSED.get(first) or [ast.literal_eval(constants.get(first, arguments[0]))]


def test_the_runbook_has_one_row_for_each_code_and_no_other():
    runbook = (ROOT / "docs" / "monitoring.md").read_text().partition("\n## Runbook\n")[2]
    raised = {code for path in (ROOT / "relay").rglob("*.py") for code in codes_in(path)}
    assert sorted(re.findall(r"^- `(\w+)`: ", runbook, re.MULTILINE)) == sorted(raised)
    # A check of GitLab can be stored only under one of these.
    assert {code for code in raised if code.startswith("gitlab_")} == {
        f"gitlab_{r}" for r in get_args(Reason)
    }


def without_codes(found):
    return [{key: value for key, value in one.items() if key != "code"} for one in found]


@pytest.mark.long
@pytest.mark.parametrize("writer", ["0.2.0", "today"])
def test_0_2_0_and_today_read_the_same_problems_whichever_has_stored_them(
    writer, gitlab, make_relay, receiver, redis_server, tmp_path_factory
):
    release = release_environment(SECOND_RELEASE, tmp_path_factory.mktemp("release"))
    relay = make_relay(
        env=release if writer == "0.2.0" else None,
        redis={"url": redis_server.url},
        sources=sources(gitlab, group="acme"),  # GitLab has no streaming destination for it.
        destinations={"siem": to_http(receiver)},
        routes=[{"match": {"event_type": "never"}, "to": ["siem"]}],
    )
    relay.send(events(200))

    def complete():
        now = status(relay)
        codes = {one["code"] for one in (*now["problems"], *now["notes"])}
        checked = now["sources"]["gitlab"]["gitlab"]["checked_at"]
        return checked and {"gitlab_destination", "route_unmatched"} <= codes and now

    new = until(complete, lambda: status(relay), 60)
    old = json.loads(run_command("status", "--json", "-c", str(relay.path), env=release).stdout)
    for field in ("problems", "notes"):
        assert without_codes(new[field]) == old[field]
    (process,) = new["processes"]
    assert process["notices"] == old["processes"][0]["notices"]
    assert {"gitlab_destination", "route_unmatched"} <= {one["kind"] for one in process["notices"]}
    found, as_before = (one["sources"]["gitlab"]["gitlab"]["findings"] for one in (new, old))
    assert found[0]["code"] == "gitlab_destination" and without_codes(found) == as_before
    assert relay.metric("relay_notices_failing", reason="gitlab_destination") == 1
    assert relay.metric("relay_gitlab_failing", reason="destination") == 1

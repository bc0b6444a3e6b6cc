"""The API searches an archive of the configuration, and a summary leads there."""

import json
import shlex

from tests.harness.commands import lines, run, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import FAST
from tests.harness.waiting import until
from tests.seal.vaults import Vault


def test_an_archive_is_searched_by_its_name_alone_and_holds_a_summary_s_events(make_relay, tmp_path):
    vault = Vault(tmp_path)
    sealed = {
        "type": "archive",
        "path": vault.path,
        **FAST,
        "seal": {"key": vault.key_path, "every": "300ms"},
    }
    siem = {"type": "file", "path": "siem.ndjson", "summarize": {"every": "1s"}}
    unfit = {"users": {}, "ecs": {"format": "ecs"}, "masked": {"redact": {"people": "mask"}}}
    unfit = {name: {"type": "archive", "path": name, **more} for name, more in unfit.items()}
    relay = make_relay(
        destinations={**unfit, "vault": sealed, "siem": siem},
        routes=[
            {"to": ["ecs", "masked", "vault", "siem"]},
            {"match": {"event_type": "user_created"}, "to": ["users"]},
        ],
    )
    reads = [
        event(author_name="Zoë O'Hara", ip_address=f"10.0.0.{n}", created_at=f"2026-03-04T05:06:07.00{n}Z")
        for n in range(5)
    ]
    others = [reads[2] | {"id": "public", "ip_address": "192.0.2.1"}, *events(2, event_type="user_created")]
    relay.send([*reads, *others])
    wait_for(relay, "vault", delivered=8)

    def ask(path):
        return relay.admin("GET", f"/api/{path}")

    first = ask("search?archive=vault&q=hara&limit=4&states=true").json()
    rest = ask(f"search?archive=vault&q=hara&before={first['next']}").json()
    assert (first["more"], rest["more"], first["warnings"]) == (True, False, [])
    assert ids(first["events"] + rest["events"]) == ids([*reads, others[0]])
    assert ask("search/count?archive=vault&until=2026-03-05").json()["total"] == 8
    assert "as the whole of author_name" in ask("search?archive=vault&q=author_name=Zo").json()["warnings"][0]
    for name in (vault.path, "../vault", "siem", "s3://bucket"):
        for path in ("search", "search/count", "search/export"):
            assert ask(f"{path}?archive={name}").status == 400

    (summary,) = until(lambda: lines(relay, "search", "relay_summary"))
    words = shlex.split(run(relay, "trace", summary["id"]).stdout.partition("its events: ")[2])
    _, archive, *words = words[words.index("--from") :]
    assert archive != "users"  # A command reads no secrets, so it knows neither formats nor redaction.
    assert ask(f"trace?id={summary['id']}").json()["events"][0]["behind"]["archive"] == "vault"
    assert ids(lines(relay, "search", "--from", "vault", *words)) == ids(reads[1:])

    until(lambda: vault.verify()["events"] == 8)
    for path in vault.path.rglob("*.gz"):
        path.unlink()
    assert "is missing" in ask("search?archive=vault").json()["warnings"][0]
    assert "is missing" in json.loads(ask("search/export?archive=vault").body)["incomplete"][0]

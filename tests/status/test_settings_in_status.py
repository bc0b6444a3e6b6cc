"""A running relay shows doubtful settings in its log and its status, until they are mended."""

from tests.harness.commands import run, status
from tests.harness.events import event, events
from tests.harness.relay import to_http
from tests.harness.waiting import until

RARE = {"name": "made-public", "match": {"details.to": "Public"}, "to": ["siem"]}
EVERYTHING = {"name": "everything", "to": ["siem"]}


def test_status_names_what_does_nothing_but_a_rare_route_leaves_it_ok(make_relay, receiver):
    wrong = to_http(receiver, redact={"mask": ["ip_adress", "details.caller_address"]})
    relay = make_relay(destinations={"siem": wrong}, routes=[EVERYTHING, RARE])

    def shown():
        return run(relay, "status").output

    assert "did you mean 'ip_address'?" in relay.wait_for_log("config_warning")["cause"]
    relay.send(events(1100))
    expected = ("did you mean 'ip_address'?", "path 'details.caller_address' of siem", "route 'made-public'")
    until(lambda: all(text in " ".join(shown().split()) for text in expected), shown)
    assert status(relay)["state"] == "warning"

    relay.configure(destinations={"siem": to_http(receiver, redact={"people": "mask"})})
    until(lambda: status(relay)["state"] == "ok", shown)
    assert "route 'made-public'" in shown() and "caller_address" not in shown()

    relay.send(event(details={"to": "Public"}))
    until(lambda: "route 'made-public'" not in shown(), shown)
    assert receiver.wait_for(1101)[-1]["author_name"] == "[redacted]"

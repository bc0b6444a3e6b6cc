import pytest
from aiohttp import web

from tests.harness.commands import reject_suspects, status, wait_for
from tests.harness.events import events
from tests.harness.relay import to_http
from tests.harness.waiting import until


@pytest.mark.long
def test_a_removed_destination_leaves_nothing_behind_unless_it_holds_events_or_a_worker_has_it(
    make_relay, make_receiver, redis_server
):
    def streams():
        found = [key.decode().split(":") for key in redis_server.client.scan_iter(_type="stream")]
        return {parts[-1] for parts in found if parts[-2] in ("outbox", "dead")}

    def one_is_rejected(request):
        return web.Response(status=400, text="too long") if b"poison" in request.body else 200

    good, down, picky = make_receiver(), make_receiver(start=False), make_receiver(one_is_rejected)
    shared = {"redis": {"url": redis_server.url}, "queue": {"shards": 2}}
    names = {"stays": good, "gone": good, "elsewhere": good, "backlog": down, "letters": picky}
    every = {name: to_http(receiver) for name, receiver in names.items()}
    relay = make_relay(**shared, destinations=every | {"unused": to_http(good)}, routes=[{"to": list(every)}])
    relay.send(*events(3), events(1)[0] | {"details": "poison"})
    for name in ("stays", "gone", "elsewhere"):
        wait_for(relay, name, delivered=4)
    reject_suspects(relay, "letters", 1)
    wait_for(relay, "letters", backlog=0)
    make_relay(role="worker", **shared, destinations={name: every[name] for name in ("stays", "elsewhere")})
    assert streams() == {*every, "unused"}
    assert relay.metric("relay_sends_total", destination="gone")

    relay.configure(destinations={"stays": every["stays"]}, routes=[{"to": ["stays"]}])
    kept = {"stays", "elsewhere", "backlog", "letters"}
    until(lambda: streams() == kept, streams, 60)
    until(lambda: b'"gone"' not in relay.admin("GET", "/metrics").body, "the metrics to go")
    assert b'"unused"' not in relay.admin("GET", "/metrics").body
    balance = status(relay)["balance"]
    assert (balance["destinations"].keys(), balance["remainder"], balance["recounting"]) == (kept, 0, [])
    assert (balance["destinations"]["backlog"]["waiting"], balance["destinations"]["letters"]["dead"]) == (
        4,
        1,
    )

    relay.configure(destinations={"gone": every["gone"]}, routes=[{"to": ["gone"]}])
    wait_for(relay, "gone", state="healthy")
    relay.send(*events(2))
    until(lambda: status(relay)["balance"]["sources"]["gitlab"]["received"] == 6, "the routing")
    until(lambda: status(relay)["balance"]["destinations"]["gone"]["waiting"] == 0, "the delivery")
    balance = status(relay)["balance"]
    assert balance["destinations"]["gone"]["delivered"] >= 4
    assert (balance["remainder"], balance["recounting"]) == (0, [])

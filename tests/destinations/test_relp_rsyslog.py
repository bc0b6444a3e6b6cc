"""RELP against a real rsyslog, alone and behind a real HAProxy."""

import json
import threading

import pytest

from tests.destinations.calls import aged, outcomes, probe, send
from tests.destinations.test_syslog import make_rsyslog  # noqa: F401
from tests.destinations.test_syslog_in_front import balancer, rsyslog_for  # noqa: F401
from tests.harness.commands import status
from tests.harness.relay import FAST
from tests.harness.waiting import until

SCHEMES = ["relp", "relp+tls"]


@pytest.fixture
def in_front_of(request):
    return lambda server, scheme: request.getfixturevalue("balancer")(server.port).replace("tcp", scheme)


@pytest.fixture
def rsyslog(request):
    return request.getfixturevalue("rsyslog_for")


def to(server, scheme, **settings):
    tls = {"tls": server.tls} if server.tls else {}
    return {"url": f"{scheme}://127.0.0.1:{server.port}", **tls, **settings}


def stored(server):
    """A kill can cut a line short, and the next then continues it."""
    return [json.loads(line[line.rindex(' {"id":') :])["id"] for line in server.lines()]


def settled(relay, outcome="delivered"):
    return relay.metric("relay_events_settled_total", outcome=outcome)


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_rsyslog_acknowledges_each_event_as_one_whole_message(rsyslog, build, scheme):
    server = rsyslog(scheme, direct=True)
    destination = build("syslog", **to(server, scheme))
    verdict = await probe(destination)
    assert verdict.verdict == "ok" and "librelp" in verdict.detail and not server.lines()
    items = [aged(author_name="Zoë\n3 syslog 6 forged\n"), *[aged() for _ in range(300)]]
    assert set(await outcomes(destination, *items, aged(details="é" * 20_000))) == {"delivered"}
    *whole, large = [json.loads(line.split(" ", 5)[5]) for line in server.lines()]
    assert whole == items and large["relay_truncated"]["original_bytes"] > 40_000
    server.stop()
    assert "imrelp" not in server.log


@pytest.mark.parametrize(
    ("listens", "scheme", "advice"),
    [("relp+tls", "relp", "relp+tls://"), ("relp", "relp+tls", "TLS"), ("tcp", "relp", "RELP input")],
)
async def test_the_wrong_kind_of_port_fails_the_probe_and_delivers_nothing(
    rsyslog, build, listens, scheme, advice
):
    timeout = "400ms" if listens == "tcp" else "30s"  # That one never answers.
    destination = build("syslog", url=f"{scheme}://127.0.0.1:{rsyslog(listens).port}", timeout=timeout)
    verdict, (result,) = await probe(destination), await send(destination, aged())
    assert verdict.verdict == "failed" and advice in verdict.detail
    assert result.outcome != "delivered" and result.sign == "unseen"


async def test_rsyslog_that_wants_a_client_certificate_gets_nothing_without_one(rsyslog, build):
    server = rsyslog("relp+tls", direct=True)
    (result,) = await send(build("syslog", **to(server, "relp+tls", tls={"ca": server.tls["ca"]})), aged())
    assert result.sign == "unseen" and "certificate" in result.advice and not server.lines()


async def test_an_event_over_rsyslogs_limit_is_the_one_that_fails(rsyslog, build):
    server = rsyslog("relp", direct=True, options='oversizeMode="abort"')
    destination = build("syslog", **to(server, "relp", max_event_bytes="20KB"))
    (result,) = await send(destination, aged(details="x" * 10_000))
    assert (result.outcome, result.sign) == ("retry", "") and "'max_event_bytes'" in result.advice


def test_a_run_of_events_over_rsyslogs_limit_does_not_hold_up_those_behind_it(rsyslog, make_relay):
    """With the default delays. The search draws lots, so `test_policy.py` checks how soon it ends."""
    server = rsyslog("relp", direct=True, options='oversizeMode="abort"')
    relay = make_relay(destinations={"out": {"type": "syslog", **to(server, "relp", max_event_bytes="20KB")}})
    large, good = [aged(details="x" * 10_000) for _ in range(30)], [aged() for _ in range(200)]
    relay.send([*large, *good])
    until(lambda: settled(relay) == len(good), "every good event", 160)
    assert sorted(stored(server)) == [item["id"] for item in good]


@pytest.mark.parametrize(
    ("scheme", "signal", "rounds"),
    [
        ("relp", "kill", 2),
        pytest.param("relp", "kill", 10, marks=pytest.mark.slow),
        pytest.param("relp+tls", "kill", 10, marks=pytest.mark.slow),
        pytest.param("relp", "stop", 10, marks=pytest.mark.slow),
    ],
)
def test_nothing_is_lost_when_rsyslog_is_killed_under_load(rsyslog, make_relay, scheme, signal, rounds):
    server = rsyslog(scheme, direct=True)
    relay = make_relay(destinations={"out": {"type": "syslog", **to(server, scheme), **FAST}})
    sent, tick = [], threading.Event()

    def size():
        return server.output.stat().st_size if server.output.exists() else 0

    server.kill()
    for _ in range(rounds):  # A backlog, so that each kill meets full windows.
        for _ in range(3):
            sent += (batch := [aged() for _ in range(1000)])
            relay.send(batch)
        before = size()
        server.start()
        for _ in range(30_000):  # Far quicker than `until`, in whose pauses a whole backlog passes.
            if size() > before + 100_000 or tick.wait(0.001):
                break
        getattr(server, signal)()
    server.start()
    until(lambda: settled(relay) == len(sent), "all to be delivered", 90)
    arrived = stored(server)
    print(
        len(sent), "sent,", len(sent) - len(set(arrived)), "lost,", len(arrived) - len(set(arrived)), "twice"
    )
    assert set(arrived) == {item["id"] for item in sent} and not settled(relay, "dead")


@pytest.mark.parametrize("scheme", [pytest.param(scheme, marks=pytest.mark.slow) for scheme in SCHEMES])
def test_nothing_is_lost_behind_a_balancer_without_a_backend(rsyslog, in_front_of, make_relay, scheme):
    server = rsyslog(scheme, direct=True)
    out = {"type": "syslog", **to(server, scheme, url=in_front_of(server, scheme)), **FAST}
    relay, sent = make_relay(destinations={"out": out}), [aged() for _ in range(2000)]
    relay.send(sent[:500])
    until(lambda: settled(relay) == 500)
    server.kill()
    relay.send(sent[500:1000], sent[1000:])
    assert "live backend" in relay.wait_for_log("delivery_failed")["advice"]
    until(lambda: status(relay)["destinations"]["out"]["state"] == "retrying")
    assert settled(relay) == 500
    server.start()
    until(lambda: settled(relay) == len(sent))
    assert sorted(stored(server)) == [item["id"] for item in sent]


async def test_a_balancer_without_a_backend_fails_the_probe_and_delivers_nothing(rsyslog, in_front_of, build):
    server = rsyslog("relp")
    destination = build("syslog", url=in_front_of(server, "relp"), timeout="500ms")
    server.kill()
    verdict, results = await probe(destination), await send(destination, *[aged()] * 20)
    assert verdict.verdict == "failed" and "live backend" in verdict.detail
    assert {(result.outcome, result.sign) for result in results} == {("retry", "unseen")}

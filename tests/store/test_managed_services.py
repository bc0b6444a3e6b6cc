"""Real servers with the commands of a managed service taken away. None of them is the service itself."""

import socket
import socketserver
import threading

import hiredis
import pytest

from relay.config.schema import Redis
from relay.store import Store
from relay.store.core import server_checks
from tests.harness.events import event
from tests.harness.relay import to_http
from tests.harness.topologies import Cluster
from tests.harness.waiting import until
from tests.store.conftest import config_with

REDIS_6_ON_A_SHEBANG = (
    b"-ERR Error compiling script (new function): user_script:1: unexpected symbol near '#'\r\n"
)


def without(*commands):
    return {f"rename-command {command}": '""' for command in commands}


@pytest.fixture
def disguise():
    """A front for a real server. It answers the commands in `replies` itself, INFO among them."""
    fronts = []

    def make(real, info, **replies):
        text = "".join(f"{key}:{value}\r\n" for key, value in info.items()).encode()
        replies["INFO"] = b"$%d\r\n%s\r\n" % (len(text), text)

        class Front(socketserver.BaseRequestHandler):
            def handle(self):
                commands = hiredis.Reader()
                with socket.create_connection(("127.0.0.1", real.port)) as behind:
                    while data := self.request.recv(65536):
                        commands.feed(data)
                        while command := commands.gets():
                            if (reply := replies.get(command[0].decode())) is None:
                                behind.sendall(hiredis.pack_command(tuple(command)))
                                reply = behind.recv(65536)
                            self.request.sendall(reply)

        fronts.append(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Front))
        threading.Thread(target=fronts[-1].serve_forever, args=[0.05], daemon=True).start()
        return f"redis://127.0.0.1:{fronts[-1].server_address[1]}"

    yield make
    for front in fronts:
        front.shutdown()
        front.server_close()


@pytest.fixture
def check(make_relay, receiver):
    def run(**redis):
        relay = make_relay(start=False, redis=redis, destinations={"out": to_http(receiver)})
        return relay.command("check", "--connect")

    return run


async def review(url, **settings):
    store = Store(config_with(redis=Redis(url=url, **settings)))
    found = await server_checks.check_settings(store)
    await store.close()
    assert all(("cannot be checked" in one.text) == (one.level == "note") for one in found)
    return found


def test_where_appendonly_cannot_be_set_the_advice_is_replicas(make_redis, check):
    checked = check(url=make_redis(appendonly="no", **without("CONFIG")).url)
    assert checked.returncode == 0
    assert "set appendonly" not in checked.stdout
    assert "ElastiCache, run replicas" in checked.stdout


async def test_elasticache_with_confirming_replicas_is_no_longer_a_warning(make_redis, disguise):
    info = {
        "os": "Amazon ElastiCache",
        "aof_enabled": 0,
        "maxmemory_policy": "noeviction",
        "connected_slaves": 1,
    }
    url = disguise(make_redis(**without("CONFIG")), info)
    assert {hazard.code for hazard in await review(url)} == {"redis_setting_loses"}
    assert {hazard.code for hazard in await review(url, min_replicas=1)} == {"redis_setting_unchecked"}


async def test_what_a_service_hides_is_not_taken_for_a_bad_setting(make_redis, disguise):
    real = make_redis(**without("CONFIG"))
    for url in (disguise(real, {"redis_version": "7.1"}), make_redis(**without("CONFIG", "INFO")).url):
        assert {hazard.code for hazard in await review(url, min_replicas=1)} == {"redis_setting_unchecked"}


@pytest.mark.parametrize("options", [without("WAIT"), {"user": "default on nopass ~* &* +@all -wait"}])
def test_a_forbidden_wait_is_named_and_not_taken_for_missing_replicas(make_redis, check, options):
    checked = check(url=make_redis(**options).url, min_replicas=1)
    assert checked.returncode == 1
    assert "WAIT is forbidden" in checked.stdout
    assert "are connected" not in checked.stdout


def test_events_wait_in_the_spool_with_that_cause_until_the_advice_is_followed(
    make_redis, make_relay, receiver
):
    url = make_redis(**without("WAIT")).url
    relay = make_relay(redis={"url": url, "min_replicas": 1}, destinations={"out": to_http(receiver)})
    relay.send(event("kept"))
    assert "WAIT is forbidden" in relay.wait_for_log("redis_unavailable")["cause"]
    relay.stop()
    relay.configure(redis={"url": url})
    relay.start()
    until(lambda: not list(relay.data_dir.glob("spool/*/*/*.spool")))
    assert receiver.wait_for(1)[0]["id"] == "kept"


def test_redis_6_is_named(redis_server, disguise, check):
    replies = {"EVAL": REDIS_6_ON_A_SHEBANG, "EVALSHA": b"-NOSCRIPT No matching script.\r\n"}
    checked = check(url=disguise(redis_server, {"redis_version": "6.0.14"}, **replies))
    assert checked.returncode == 1
    assert "too old to run the relay's scripts" in checked.stdout
    assert "Redis 6.0.14 is too old" in checked.stdout


@pytest.mark.parametrize("clustered", [False, True])
def test_a_server_without_hello_delivers(make_redis, make_relay, receiver, clustered):
    if clustered:
        settings = Cluster(lambda **options: make_redis(**options, **without("HELLO"))).settings
    else:
        settings = {"url": make_redis(**without("HELLO", "CLUSTER", "CLIENT", "CONFIG", "INFO")).url}
    relay = make_relay(redis=settings, queue={"shards": 4}, destinations={"out": to_http(receiver)})
    relay.send(*(event() for _ in range(8)))
    receiver.wait_for(8)
    checked = relay.command("check", "--connect")
    assert (checked.returncode, "a cluster" in checked.stdout) == (0, clustered)

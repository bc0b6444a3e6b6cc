import os
import shutil
import signal
import socket

import pytest
import redis
import trustme

from relay.config.schema import Redis
from relay.embedded import server as embedded
from relay.store import Store
from relay.store.core import server_checks
from tests.harness.events import event
from tests.harness.relay import to_http
from tests.harness.tools import program
from tests.harness.waiting import free_port, until
from tests.store.conftest import config_with


def delivers(make_relay, receiver, **settings):
    relay = make_relay(redis=settings, destinations={"out": to_http(receiver)})
    relay.send(event("through"))
    assert [item["id"] for item in receiver.wait_for(1)] == ["through"]
    return relay


def test_a_password_with_odd_characters_and_a_database_number_work(make_relay, make_redis, receiver):
    port = make_redis(requirepass="p@ss/word").port
    relay = delivers(make_relay, receiver, url=f"redis://:p%40ss%2Fword@127.0.0.1:{port}/3")
    relay.configure(redis={"url": f"redis://:wrong-password@127.0.0.1:{port}"})
    checked = relay.command("check", "--connect")
    assert (checked.returncode, "invalid username-password" in checked.stdout) == (1, True)
    assert "wrong-password" not in checked.stdout + checked.stderr


def test_the_documented_acl_is_enough(make_relay, make_redis, receiver):
    rules = "~relay:* +@all -@dangerous +info"
    port = make_redis(requirepass="other", user=f"auditor on >its-password {rules}").port
    relay = delivers(
        make_relay, receiver, url=f"redis://127.0.0.1:{port}", username="auditor", password="its-password"
    )
    assert "CONFIG is forbidden" in relay.wait_for_log("redis_setting_unsafe")["cause"]
    assert not relay.logged("redis_unavailable")


def test_a_unix_socket_works(make_relay, make_redis, receiver, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "r"
    make_redis(unixsocket=path)
    delivers(make_relay, receiver, url=f"unix://{path}")


def test_tls_with_an_own_ca_and_a_client_certificate_works(make_relay, make_redis, receiver, tmp_path):
    program("redis-server")  # The embedded server has no TLS.
    authority, ca, pair, port = trustme.CA(), tmp_path / "ca.pem", tmp_path / "pair.pem", free_port()
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pair)
    make_redis(
        binary="redis-server", tls_port=port, tls_cert_file=pair, tls_key_file=pair, tls_ca_cert_file=ca
    )
    relay = delivers(make_relay, receiver, url=f"rediss://127.0.0.1:{port}", tls={"ca": ca, "cert": pair})
    relay.configure(redis={"url": f"rediss://127.0.0.1:{port}", "tls": {"cert": pair}})
    assert "certificate verify failed" in relay.command("check", "--connect").stdout


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, []),
        ({"appendfsync": "everysec"}, ["appendfsync is everysec"]),
        (
            {"maxmemory_policy": "allkeys-lru", "appendonly": "no", "rename_command": 'CONFIG ""'},
            ["maxmemory-policy is allkeys-lru", "appendonly is off"],
        ),
    ],
)
async def test_a_setting_that_would_lose_events_is_named(make_redis, options, named):
    store = Store(config_with(redis=Redis(url=make_redis(**options).url)))
    assert [hazard.partition(",")[0] for hazard in await server_checks.hazards(store)] == named
    await store.close()


def test_the_server_answers_at_ready_also_in_a_long_folder_that_was_replaced(make_relay, receiver):
    relay = make_relay(start=False, data_dir="a" * 120, destinations={"out": to_http(receiver)})
    for _ in range(2):
        relay.start()
        with redis.Redis(unix_socket_path=embedded.socket_path(relay.data_dir), retry=None) as client:
            assert client.ping()
        assert relay.stop() == 0
        shutil.rmtree(relay.data_dir / "redis")


def test_the_embedded_server_is_private_durable_and_stops_with_the_relay(make_relay, receiver):
    relay = make_relay(data_dir="a" * 120 + "/" + "b" * 120, destinations={"out": to_http(receiver)})
    relay.send(event())
    receiver.wait_for(1)
    path = embedded.socket_path(relay.data_dir)
    with redis.Redis(unix_socket_path=path) as client:
        wanted = {"port": "0", "appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
        assert client.config_get(*wanted) == wanted
        assert "valkey_version" in client.info("server")
    assert os.stat(path).st_mode & 0o077 == 0
    second = relay.command("run")
    assert (second.returncode, second.stderr.count("\n")) == (1, 1)
    assert "another `relay run` is already using the data" in second.stderr
    assert relay.stop() == 0
    assert relay.embedded_pid is None
    with socket.socket(socket.AF_UNIX) as probe:
        assert probe.connect_ex(path) != 0


@pytest.mark.long
def test_a_server_left_over_by_kill_9_does_not_get_in_the_way(make_relay, make_receiver):
    receiver = make_receiver(start=False)
    relay = make_relay(destinations={"out": to_http(receiver)})
    relay.send(event("before"))
    leftover = relay.embedded_pid
    os.kill(leftover, signal.SIGSTOP)
    relay.kill()
    assert relay.embedded_pid == leftover
    receiver.start()
    relay.start().send(event("after"))
    until(lambda: {item["id"] for item in receiver.events} == {"before", "after"})
    assert relay.embedded_pid != leftover

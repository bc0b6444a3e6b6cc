"""A real relay, against servers that move, rotate their secrets, or stand behind a proxy."""

import json
import shutil
from pathlib import Path

import pytest
from aiohttp import web

from tests.destinations.standins.identities import ROLE
from tests.gitlab.setups import sources
from tests.gitlab.standin import Gitlab
from tests.harness.commands import run, status, wait_for
from tests.harness.events import event, ids
from tests.harness.relay import FAST, to_http
from tests.harness.tools import program
from tests.harness.waiting import free_port, until
from tests.network.servers import SPLUNK, Pki, Proxy


class Hosts:
    """The only names that a relay with `env` can look up."""

    def __init__(self, folder):
        self._path = folder / "hosts.json"
        self.env = {"PYTHONPATH": str(Path(__file__).parent / "hosts"), "TEST_HOSTS": str(self._path)}

    def point(self, name, receiver):
        self._path.with_suffix(".new").write_text(json.dumps({name: receiver.port}))
        self._path.with_suffix(".new").replace(self._path)


def problems(relay):
    return " ".join(f"{each['text']} {each['advice']}" for each in status(relay)["problems"])


def test_a_name_that_moves_is_followed_while_the_old_balancer_answers_503(
    make_relay, make_receiver, tmp_path
):
    old, new, hosts = make_receiver(), make_receiver(), Hosts(tmp_path)
    hosts.point("siem.test", old)
    relay = make_relay(env=hosts.env, destinations={"out": to_http(old, url="http://siem.test")})
    relay.send(event())
    old.wait_for(1)
    old.answer = 503
    relay.send(waiting := event())
    until(lambda: len(old.requests) > 2)
    hosts.point("siem.test", new)
    assert ids(new.wait_for(1)) == ids([waiting])


def test_no_proxy_exempts_ranges_and_domains_and_the_proxys_refusal_is_its_own(
    make_relay, make_receiver, closing, tmp_path
):
    by_range, by_domain, proxy, hosts = make_receiver(), make_receiver(), closing(Proxy()), Hosts(tmp_path)
    hosts.point("siem.corp.test", by_domain)
    relay = make_relay(
        env=hosts.env | {"HTTP_PROXY": proxy.url, "NO_PROXY": "127.0.0.0/8,*.corp.test"},
        destinations={
            "range": to_http(by_range),
            "domain": to_http(by_domain, url="http://siem.corp.test"),
            "refused": to_http(by_domain, url="http://siem.other.test"),
        },
    )
    relay.send(event())
    assert by_range.wait_for(1) == by_domain.wait_for(1)
    said = until(lambda: "403" in (text := problems(relay)) and text)
    assert f"HTTP 403 from the proxy {proxy.address}" in said and "permission" not in said
    assert {headers["host"] for _, headers in proxy.asked} == {"siem.other.test"}


def test_s3_asks_sts_for_a_web_identity_through_its_proxy_and_with_its_ca(
    make_relay, clouds, closing, monkeypatch
):
    way = clouds.bucket()
    monkeypatch.delenv("AWS_CA_BUNDLE")
    clouds.environment.set(AWS_WEB_IDENTITY_TOKEN_FILE=way.service.token_file, AWS_ROLE_ARN=ROLE)
    way.vendor.stop()
    way.vendor.server.tls = way.service.secure.tls
    way.vendor.start()
    proxy = closing(Proxy(way.service.secure.port, way.vendor.server.port))
    settings = {key: value for key, value in way.settings.items() if key not in way.service.login}
    settings |= {"type": "s3", "endpoint": way.vendor.server.url, "proxy": proxy.url, **FAST}
    make_relay(destinations={"out": settings}).send(event())
    until(lambda: way.vendor.stored)
    assert way.service.issued == ["pod", "role"]
    assert [target for target, _ in proxy.asked].count(f"127.0.0.1:{way.service.secure.port}") == 2


def tls_redis(make_redis, pki, **options):
    """The server, and its port for TLS."""
    port = free_port()
    files = {"tls_cert_file": pki.pair, "tls_key_file": pki.pair, "tls_ca_cert_file": pki.ca}
    return make_redis(binary=program("redis-server"), tls_port=port, **files, **options), port


@pytest.mark.parametrize("kind", ["issuing", "bare", "splunk"])
def test_a_destination_redis_and_gitlab_trust_the_same_certificates(
    kind, make_relay, make_redis, make_stand_in, closing, tmp_path
):
    pki, splunk = Pki(tmp_path / "pki", kind), make_stand_in("splunk_hec")
    tls = {"ca": pki.ca} | ({"server_name": SPLUNK} if kind == "splunk" else {})
    splunk.stop()
    splunk.server.tls = pki.server()
    splunk.start()
    gitlab = closing(Gitlab(tls=pki.server()).start())
    _, port = tls_redis(make_redis, pki, tls_auth_clients="no")
    out = {"type": "splunk_hec", **splunk.settings(), "url": splunk.server.url, "tls": tls, **FAST}
    redis = {"url": f"rediss://127.0.0.1:{port}", "tls": tls}
    relay = make_relay(redis=redis, sources=sources(gitlab, tls=tls), destinations={"out": out})
    relay.send(sent := event())
    until(lambda: splunk.ids == ids([sent]) and gitlab.requests, lambda: relay.stderr)


def test_redis_tls_ca_replaces_the_systems_cas_and_options_in_the_url_still_apply(
    make_relay, make_redis, tmp_path
):
    system, other = Pki(tmp_path / "system"), Pki(tmp_path / "other")
    url = f"rediss://127.0.0.1:{tls_redis(make_redis, system, tls_auth_clients='no')[1]}"
    out, env = {"out": {"type": "stdout"}}, {"SSL_CERT_FILE": str(system.ca)}
    relay = make_relay(start=False, env=env, redis={"url": url, "tls": {"ca": other.ca}}, destinations=out)
    assert "'redis.tls.ca'" in run(relay, "check", "--connect", exits=1).stdout
    relay.env = None
    relay.configure(redis={"url": f"{url}?ssl_ca_certs={system.ca}"})
    assert "ok      redis" in run(relay, "check", "--connect").stdout


def start_redis(make_redis, topology, pki, password):
    """Its servers, with the text of each one's file as it was at the start, and the relay's settings."""
    options = {"requirepass": password, "start": False}
    if topology == "cluster":
        options |= {"cluster_enabled": "yes", "cluster_port": free_port(), "tls_cluster": "yes"}
        options |= {"cluster_announce_ip": "127.0.0.1"}
    server, port = tls_redis(make_redis, pki, **options)
    servers, settings = [server], {"url": f"rediss://127.0.0.1:{port}"}
    if topology == "sentinel":
        lines = {"sentinel monitor": f"audit 127.0.0.1 {port} 1", "sentinel auth-pass": f"audit {password}"}
        options |= lines | {"requirepass": f"sentinel-{password}", "tls_replication": "yes"}
        sentinel, port = tls_redis(make_redis, pki, arguments=["--sentinel"], **options)
        servers.append(sentinel)
        own = {"nodes": [f"127.0.0.1:{port}"], "password": "sentinel-${file:password}"}
        settings["sentinel"] = {"master": "audit", **own}
    texts = {each: (each.folder / "server.conf").read_text() for each in servers}
    for each in servers:
        each.start()
    if topology == "cluster":
        server.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    return texts, settings


@pytest.mark.parametrize(
    "topology", ["single", *(pytest.param(name, marks=pytest.mark.long) for name in ("sentinel", "cluster"))]
)
def test_new_connections_to_redis_use_a_rotated_password_certificate_and_ca(
    topology, make_relay, make_redis, receiver, tmp_path
):
    pki = Pki(tmp_path / "pki")
    servers, settings = start_redis(make_redis, topology, pki, "first-password")
    settings |= {"password": "${file:password}", "tls": {"ca": "tls/ca.pem", "cert": "tls/pair.pem"}}
    relay = make_relay(start=False, redis=settings, destinations={"out": to_http(receiver)})

    def hand_out(password):
        shutil.copytree(tmp_path / "pki", relay.folder / "tls", dirs_exist_ok=True)
        (relay.folder / "password").write_text(password)

    hand_out("first-password")
    relay.start().send(before := event())
    receiver.wait_for(1)

    hand_out("second-password")
    relay.wait_for_log("reloaded")
    for server in servers:
        server.client.client_kill_filter(_type="normal")
    relay.send(between := event())
    until(lambda: set(ids(receiver.events)) == set(ids([before, between])), lambda: relay.stderr, 60)

    reloads = len(relay.logged("reloaded"))
    Pki(tmp_path / "pki")
    hand_out("second-password")
    until(lambda: len(relay.logged("reloaded")) > reloads)
    for server, text in servers.items():
        server.kill()
        (server.folder / "server.conf").write_text(text.replace("first-password", "second-password"))
        server.start()
    relay.send(after := event())
    until(lambda: set(ids(receiver.events)) == set(ids([before, between, after])), lambda: relay.stderr, 60)
    assert not relay.logged("restart_needed") and "-password" not in relay.stderr


def test_the_earlier_password_serves_until_redis_has_the_new_one(make_relay, make_redis, receiver):
    server = make_redis(requirepass="first-password")
    relay = make_relay(
        redis={"url": server.url, "password": "first-password"}, destinations={"out": to_http(receiver)}
    )
    relay.send(event())
    receiver.wait_for(1)
    for count, password in enumerate(["mistyped-password", "second-password"], 1):
        relay.configure(redis={"url": server.url, "password": password})
        until(lambda count=count: len(relay.logged("reloaded")) == count)
    server.client.client_kill_filter(_type="normal")
    relay.send(event())
    receiver.wait_for(2)
    assert relay.logged("redis_login_refused")

    server.client.config_set("requirepass", "second-password")
    server.client.client_kill_filter(_type="normal")
    relay.send(event())
    assert receiver.wait_for(3) and "-password" not in relay.stderr


def test_the_password_of_another_redis_is_not_given_to_the_one_in_use(make_relay, make_redis, receiver):
    server = make_redis(requirepass="first-password")
    relay = make_relay(
        redis={"url": server.url, "password": "first-password"}, destinations={"out": to_http(receiver)}
    )
    relay.configure(redis={"url": f"redis://127.0.0.1:{free_port()}", "password": "second-password"})
    assert relay.wait_for_log("restart_needed")["settings"] == "redis"
    server.client.client_kill_filter(_type="normal")
    relay.send(event())
    assert receiver.wait_for(1) and not server.client.acl_log()


def test_gitlabs_replies_may_carry_a_large_header(make_relay, make_receiver, closing, redis_server):
    gitlab = closing(Gitlab().start())
    gitlab.save(3, stream=False, ago=5)

    async def with_a_policy(request):
        response = await gitlab._answer(request)
        response.headers["Content-Security-Policy"] = "a" * 9000
        return response

    relay = make_relay(
        start=False,
        redis={"url": redis_server.url},
        sources=sources(make_receiver(with_a_policy)),
        destinations={"out": {"type": "stdout"}},
    )
    assert "Added 3." in run(relay, "backfill", "--since", "1h").stdout


def test_rocket_chat_gets_a_message_once(make_relay, make_receiver):
    chat = make_receiver(lambda _: web.json_response({"success": True}))
    relay = make_relay(destinations={"chat": {"type": "slack", "url": f"{chat.url}/hooks/made/up", **FAST}})
    relay.send(event())
    wait_for(relay, "chat", delivered=1, backlog=0)
    assert len(chat.requests) == 1

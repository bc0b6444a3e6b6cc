"""Every client of the relay trusts the same servers, and names a failure in the same words."""

import ast
import asyncio
import importlib
import pkgutil
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
from click.testing import CliRunner

import relay
from relay import cli, destinations
from relay.config import ConfigError, schema
from relay.config.tls import ClientTls
from relay.config.values import HostPort, Section
from relay.gitlab import connect
from relay.gitlab.client import Client
from relay.gitlab.errors import GitlabError
from relay.store.core.client import RedisClient, StoreError
from tests.destinations.calls import aged, send
from tests.destinations.standins.identities import ROLE
from tests.harness.waiting import free_port
from tests.network.servers import SPLUNK, Pki, Proxy, TlsPort

OVER_HTTP = {
    **dict.fromkeys(("datadog", "elasticsearch", "http", "loki", "otlp"), "url"),
    **dict.fromkeys(("slack", "splunk_hec", "sumo_logic"), "url"),
    **dict.fromkeys(("google_secops", "s3", "sentinel"), "endpoint"),
}
"""Each type, and the setting with its address."""
SIGN_IN = ["oauth", "aws_role", "aws_web_identity", "azure", "google"]
REDIS = ["redis", "redis_sentinel", "redis_cluster"]
TO_THE_INGRESS = ["gitlab_connect", "relay_send"]
"""These have no `tls` of their own, and trust the system's CAs."""
WITH_PROXY = [*OVER_HTTP, *SIGN_IN, "gitlab"]
WITH_TLS = [*WITH_PROXY, *REDIS, "syslog", "relp", "kafka"]
CLIENTS = [*WITH_TLS, *TO_THE_INGRESS]

SETTINGS = {"GitlabApi", "Redis", "WebSettings", "SyslogSettings", "KafkaSettings"}
"""Those that declare a client's `tls`."""
OPENERS = {
    "ClientSession": {"HttpClient"},
    "PoolManager": {"_pool"},
    "ProxyManager": {"_pool"},
    "urlopen": {"request"},
    "URLLib3Session": {"AwsSigner"},  # For the metadata service, which has neither TLS nor a proxy.
    "create_client": {"AwsSigner"},
    "HttpClient": {"WebDestination", "Client", "probe", "_post"},
    "create_connection": {"Transport"},
    "open_connection": {"RelpClient"},
    "Redis": {"RedisClient"},
    "RedisCluster": {"RedisClient"},
    "Sentinel": {"RedisClient"},
    "AdminClient": {"probe"},
    "Producer": {"KafkaWriter"},
    "create_default_context": {"ClientTls"},
    "RedisSSLContext": {"RedisAccess"},
    "SSLContext": {"ServerTls"},
    "HTTPConnection": set(),
    "HTTPSConnection": set(),
}
"""Each call that makes a connection or its TLS, and the classes and functions that may make it."""


class Clients:
    """Each method lets one client call `address` once, and returns what it then tells the operator."""

    def __init__(self, request, address, tls, proxy):
        self._fixture, self._address, self._url = request.getfixturevalue, address, f"https://{address}"
        self._tls, self._proxy = tls, proxy

    async def call(self, name):
        if name not in OVER_HTTP:
            return await getattr(self, name)()
        stand_in = self._fixture("make_stand_in")(name)
        self._fixture("loopback").set(NO_PROXY=stand_in.url.removeprefix("http://"))  # Its token service.
        return await self._send(stand_in, **{OVER_HTTP[name]: self._url})

    async def oauth(self):
        return await self._send(self._fixture("make_stand_in")("sentinel"), authority=self._url)

    async def aws_role(self):
        return await self._aws(access_key_id="user", secret_access_key="made-up", role_arn=ROLE)

    async def aws_web_identity(self):
        (token := self._fixture("tmp_path") / "token").write_text("made-up")
        self._fixture("loopback").set(AWS_WEB_IDENTITY_TOKEN_FILE=token, AWS_ROLE_ARN=ROLE)
        return await self._aws()

    async def azure(self):
        way = self._fixture("clouds").workload()
        return await self._send("sentinel", **way.settings | {"authority": self._url})

    async def google(self):
        way = self._fixture("clouds").federated()
        way.service.federation(token_url=f"{self._url}/v1/token")
        return await self._send("google_secops", **way.settings)

    async def syslog(self):
        return await self._send("syslog", url=f"tls://{self._address}")

    async def relp(self):
        return await self._send("syslog", url=f"relp+tls://{self._address}")

    async def kafka(self):
        return await self._send("kafka", brokers=self._address, topic="audit", timeout="5s")

    async def gitlab(self):
        api = schema.GitlabApi(url=self._url, token="made-up", tls=ClientTls(**self._tls), proxy=self._proxy)
        with pytest.raises(GitlabError) as raised:
            async with Client("gitlab", api) as client:
                await client.touch("version")
        return str(raised.value)

    async def gitlab_connect(self):
        with pytest.raises(GitlabError) as raised:
            await connect.probe(self._url, "made-up", schema.GitlabApi(url=self._url, token="made-up"))
        return str(raised.value)

    async def relay_send(self):
        path = self._fixture("make_relay")(start=False, destinations={"out": {"type": "stdout"}}).path
        words = ["send", "-c", str(path), "--url", self._url]
        return (await asyncio.to_thread(CliRunner().invoke, cli.main, words)).output

    async def redis(self):
        return await self._redis(self._address)

    async def redis_sentinel(self):
        return await self._redis("127.0.0.1", sentinel=schema.Sentinel(master="audit", nodes=self._nodes))

    async def redis_cluster(self):
        return await self._redis(f"127.0.0.1:{free_port()}", nodes=self._nodes)

    @property
    def _nodes(self):
        return (HostPort("127.0.0.1", int(self._address.rpartition(":")[2])),)

    async def _redis(self, address, **settings):
        link = RedisClient(schema.Redis(url=f"rediss://{address}", tls=ClientTls(**self._tls), **settings))
        with pytest.raises(StoreError) as raised:
            await link.call("GET", "key")
        await link.close()
        return str(raised.value)

    async def _aws(self, **login):
        self._fixture("loopback").set(AWS_ENDPOINT_URL_STS=self._url)
        nowhere = f"http://127.0.0.1:{free_port()}"
        return await self._send("s3", endpoint=nowhere, bucket="audit", region="eu-west-1", **login)

    async def _send(self, target, **settings):
        settings |= {"tls": self._tls or None, "proxy": self._proxy}
        (result,) = await send(self._fixture("build")(target, **settings), aged())
        return f"{result.cause}; {result.advice}"


@pytest.fixture
def call(request, build, monkeypatch):
    monkeypatch.setattr("google.auth._exponential_backoff.ExponentialBackoff._calculate_jitter", lambda _: 0)
    monkeypatch.setattr("relay.store.core.client._SENTINEL_TIMEOUT_SECONDS", 10)
    monkeypatch.setattr("relay.store.core.client._CONNECT_TIMEOUT_SECONDS", 10)
    return lambda name, port, proxy=None, **tls: Clients(request, port.address, tls, proxy).call(name)


def test_no_client_is_missing_from_this_file():
    for module in pkgutil.walk_packages(relay.__path__, "relay."):
        if module.name != "relay.__main__":
            importlib.import_module(module.name)

    def sections(base):
        return {base, *(each for child in base.__subclasses__() for each in sections(child))}

    def has_tls(section):
        kind = get_type_hints(section).get("tls")
        return any(isinstance(each, type) and issubclass(each, ClientTls) for each in (kind, *get_args(kind)))

    declaring = {each for each in sections(Section) if "tls" in each.__annotations__ and has_tls(each)}
    assert {each.__name__ for each in declaring} == SETTINGS
    local = {"archive", "file", "stdout"}
    assert set(destinations.TYPES) - local == {*OVER_HTTP, "syslog", "kafka"}
    assert not any(has_tls(destinations.settings_of(kind)) for kind in local)

    found = {name: set() for name in OPENERS}
    for path in Path(relay.__file__).parent.rglob("*.py"):
        for owner in ast.parse(path.read_text()).body:
            for node in ast.walk(owner):
                called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
                is_setting = called.endswith("Redis") and "schema" in (path.stem, called.partition(".")[0])
                if (name := called.rpartition(".")[2]) in found and not is_setting:
                    found[name].add(getattr(owner, "name", path.name))
    assert found == OPENERS


@pytest.mark.parametrize("kind", ["issuing", "bare"])
@pytest.mark.parametrize("client", CLIENTS)
async def test_an_issuing_ca_alone_and_a_ca_without_key_usage_are_trusted(
    client, kind, call, closing, loopback, tmp_path
):
    port = closing(TlsPort(pki := Pki(tmp_path / "pki", kind)))
    if client in TO_THE_INGRESS:
        loopback.set(SSL_CERT_FILE=pki.ca)
    said = await call(client, port, ca=pki.ca)
    # librdkafka has no setting for a chain that ends before a root.
    assert port.spoken_to == ((client, kind) != ("kafka", "issuing")), said


@pytest.mark.parametrize("client", CLIENTS)
async def test_the_systems_cas_are_trusted_unless_tls_names_others(client, call, closing, loopback, tmp_path):
    port, other = closing(TlsPort(system := Pki(tmp_path / "system"))), Pki(tmp_path / "other")
    loopback.set(SSL_CERT_FILE=other.ca if client in TO_THE_INGRESS else system.ca)
    said = await call(client, port, ca=other.ca)
    assert not port.spoken_to and "certificate verify failed" in said, said
    assert "<redis." not in said
    assert "tls.ca'" in said or client in TO_THE_INGRESS, said
    loopback.set(SSL_CERT_FILE=system.ca)
    said = await call(client, port)
    assert port.spoken_to, said


@pytest.mark.parametrize("client", [name for name in WITH_TLS if name != "kafka"])
async def test_server_name_is_the_name_in_the_certificate_but_not_a_token_services(
    client, call, closing, tmp_path
):
    port = closing(TlsPort(pki := Pki(tmp_path / "pki", "splunk")))
    said = await call(client, port, ca=pki.ca, server_name="another")
    assert not port.spoken_to and "mismatch" in said, said
    assert ("tls.server_name'" in said) == (client not in SIGN_IN), said
    said = await call(client, port, ca=pki.ca, server_name=SPLUNK)
    assert port.spoken_to == (client not in SIGN_IN), said


@pytest.mark.parametrize(
    ("kind", "settings", "name", "message"),
    [
        ("kafka", {"brokers": "127.0.0.1:9", "topic": "a"}, SPLUNK, "the name that it advertises"),
        *(
            ("http", {"url": "https://127.0.0.1"}, name, "not a host's name")
            for name in (".a", "a:443", "a/")
        ),
    ],
)
async def test_a_server_name_that_cannot_work_is_refused(build, kind, settings, name, message):
    with pytest.raises(ConfigError, match=message):
        build(kind, **settings, tls={"server_name": name})


@pytest.mark.parametrize("client", [*WITH_PROXY, "gitlab_connect"])
async def test_a_proxy_is_used_and_its_failure_is_named_as_its_own(client, call, closing, loopback, tmp_path):
    port, proxy = closing(TlsPort(pki := Pki(tmp_path / "pki"))), closing(Proxy())
    loopback.set(SSL_CERT_FILE=pki.ca, HTTPS_PROXY=proxy.url.replace("//", "//user:pass%40word@"))
    said = await call(client, port)
    assert f"the proxy answered http 403 for {port.address}" in said.lower() and "pass" not in said, said
    assert proxy.asked[0][1]["proxy-authorization"] == "Basic dXNlcjpwYXNzQHdvcmQ=" and not port.spoken_to

    proxy.allowed[port.address] = port.port
    said = await call(client, port)
    assert port.spoken_to, said

    loopback.set(HTTPS_PROXY=(down := f"127.0.0.1:{free_port()}"))
    assert f"cannot connect to the proxy {down}" in (await call(client, port)).lower()


@pytest.mark.parametrize("client", CLIENTS)
async def test_no_proxy_takes_a_range(client, call, closing, loopback, tmp_path):
    port, proxy = closing(TlsPort(pki := Pki(tmp_path / "pki"))), closing(Proxy())
    loopback.set(SSL_CERT_FILE=pki.ca, HTTPS_PROXY=proxy.url, no_proxy="*.corp.test, 127.0.0.0/8")
    said = await call(client, port)
    assert port.spoken_to and not proxy.asked, said


async def test_server_name_holds_inside_a_proxys_tunnel(call, closing, tmp_path):
    port = closing(TlsPort(pki := Pki(tmp_path / "pki", "splunk")))
    proxy = closing(Proxy(port.port))
    said = await call("splunk_hec", port, proxy.url, ca=pki.ca, server_name=SPLUNK)
    assert port.spoken_to and proxy.asked, said

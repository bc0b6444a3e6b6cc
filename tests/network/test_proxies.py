import pytest
from yarl import URL

from relay.network.proxies import proxy_for
from tests.destinations.calls import aged, send


@pytest.mark.parametrize(
    ("entries", "exempt", "not_exempt"),
    [
        ("10.0.0.0/8", ["10.1.2.3", "10.1.2.3:8088"], ["11.0.0.1", "10.corp.test", "[::1]"]),
        ("10.1.2.3", ["10.1.2.3"], ["110.1.2.3"]),
        ("*.corp.test", ["siem.corp.test", "a.b.corp.test."], ["notcorp.test", "corp.test.example"]),
        (".Corp.Test", ["siem.corp.test", "corp.test"], ["notcorp.test"]),
        ("corp.test", ["siem.corp.test", "corp.test"], ["notcorp.test"]),
        ("corp.test:8088,other.test:443", ["corp.test:8088", "other.test"], ["corp.test", "other.test:1"]),
        ("::1 fd00::/8,[fe80::1]:8088", ["[::1]", "[fd12::1]", "[fe80::1]:8088"], ["[fe80::1]", "[::2]"]),
        ("localhost, *", ["siem.test", "10.1.2.3"], []),
        (",.,10.0.0.0/99,:,[", [], ["siem.test", "10.1.2.3"]),
    ],
)
def test_no_proxy_takes_the_usual_forms(loopback, entries, exempt, not_exempt):
    loopback.set(HTTPS_PROXY="127.0.0.1:3128", NO_PROXY=entries)
    chosen = {host: proxy_for(URL(f"https://{host}"), None) for host in exempt + not_exempt}
    assert chosen == dict.fromkeys(exempt) | dict.fromkeys(not_exempt, "http://127.0.0.1:3128")


def test_the_setting_comes_before_the_environment(loopback):
    loopback.set(HTTPS_PROXY="127.0.0.1:3128", NO_PROXY="*")
    assert proxy_for(URL("https://siem.test"), "http://127.0.0.1:1") == "http://127.0.0.1:1"


async def test_an_unmarked_refusal_may_be_the_proxys_or_the_servers(make_receiver, receiver, build):
    (result,) = await send(build("http", url=receiver.url, proxy=make_receiver(403).url), aged())
    assert "from the proxy 127.0.0.1" in result.reason and "or the server behind it" in result.reason
    assert "NO_PROXY" in result.advice and "if the server itself answered: the credential" in result.advice


async def test_a_proxy_variable_that_is_no_address_blames_no_event(receiver, build, loopback):
    loopback.set(HTTP_PROXY="http://user:secret-word@127.0.0.1:port")
    (result,) = await send(build("http", url=receiver.url), aged())
    assert (result.outcome, result.sign) == ("misconfigured", "unseen"), result
    assert "proxy" in result.reason and "secret-word" not in result.reason

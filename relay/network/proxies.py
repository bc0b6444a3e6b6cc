"""Which proxy a request goes through, and whether a reply may be that proxy's own."""

import re
import urllib.request
from collections.abc import Mapping
from ipaddress import ip_address, ip_network

from yarl import URL

from relay.network.errors import proxy_advice

_WITH_PORT = re.compile(r"(\[.*\]|[^:]*):(\d+)")
_OWN_STATUSES = (403, 407, 502, 503, 504)


def proxy_for(target: URL, configured: str | None) -> str | None:
    """The setting applies to every host. NO_PROXY exempts only from the environment's proxy."""
    if configured:
        return configured
    variables = urllib.request.getproxies()
    proxy = variables.get(target.scheme)
    if not proxy or any(_covers(entry, target) for entry in re.findall(r"[^,\s]+", variables.get("no", ""))):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"  # As curl reads host:3128.


def _covers(entry: str, target: URL) -> bool:
    """No name is looked up, so a range covers only a host that is written as an address."""
    if found := _WITH_PORT.fullmatch(entry):
        entry = found[1]
        if int(found[2]) != target.port:
            return False
    if entry == "*":
        return True
    host = (target.host or "").rstrip(".")
    try:
        return ip_address(host) in ip_network(re.sub(r"[\[\]]", "", entry), strict=False)
    except ValueError:
        return f".{host}".endswith("." + entry.lower().removeprefix("*").strip("."))


def host_and_port(url: str | URL) -> str:
    """All of an address that an error may show."""
    try:
        return f"{URL(url).host}:{URL(url).port}"
    except ValueError:
        return "an address that is not valid"


def blame_proxy(
    proxy: str | None, status: int, headers: Mapping[str, str], advice: str, prefix: str = ""
) -> tuple[str, str]:
    """Words to follow the status, and the advice, for a reply to plain HTTP that came through `proxy`.

    Without a tunnel the proxy answers just as the server does, and only some proxies mark their own replies.
    """
    if not proxy or status not in _OWN_STATUSES:
        return "", advice
    source, check = f" from the proxy {host_and_port(proxy)}", proxy_advice(status, prefix)
    if status == 407 or "X-Squid-Error" in headers or "error=" in headers.get("Proxy-Status", ""):
        return source, check
    return f"{source} or the server behind it", f"{check}; if the server itself answered: {advice}"

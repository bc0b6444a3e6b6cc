import json

import pytest

from bench import geoip
from relay import notices
from relay.config.load import Needs
from relay.config.schema import Enrich
from relay.enrich.enricher import Enricher
from relay.events import Event
from relay.process.load_config import load_config
from tests.harness.events import event


@pytest.fixture
async def places():
    enricher = Enricher()

    async def find(paths, *addresses):
        lines = [json.dumps(event(ip_address=address)).encode() for address in addresses]
        events = [Event(n, "gitlab", "repository_git_operation", 0, line) for n, line in enumerate(lines)]
        enriched, lacking = await enricher.add(Enrich(geoip=tuple(paths)), events)
        assert [event.line for event in events] == lines
        return [one.fields().get("relay_place") for one in enriched], lacking

    yield find
    await enricher.close()
    assert not unreadable()


def unreadable():
    return [one.text for one in notices.current() if one.code == "geoip_unreadable"]


async def test_nested_and_flat_records_give_the_same_fields(places, cities, tmp_path):
    flat = {
        "country_code": "NO",
        "country": "Norway",
        "asn": "AS64500",
        "as_name": "Example",
        "latitude": "69.5",
    }
    odd = {"country": 5, "city": [], "asn": "none", "latitude": float("nan"), "longitude": 500.0}
    networks = tmp_path / "flat.mmdb"
    networks.write_bytes(geoip.database({"192.0.2.0/24": flat, "198.51.100.0/24": flat, "10.0.0.0/8": odd}))
    nowhere = ("10.0.0.1", "203.0.113.1", "2001:db8::1", "", "192.0.2", "1.1.1.1\0", None, 7)
    (both, mapped, second, *rest), lacking = await places(
        [cities, networks], "192.0.2.10", "::ffff:192.0.2.10", "198.51.100.1", *nowhere
    )
    network = {"as_number": 64500, "as_name": "Example"}
    nested = {"country_code": "SE", "country": "Sweden", "region": "Norrbotten", "city": "Luleå"}
    assert both == mapped == nested | {"continent_code": "EU", "latitude": 65.5, "longitude": 22.25} | network
    assert second == {"country_code": "NO", "country": "Norway", "latitude": 69.5} | network
    assert (rest, lacking) == ([None] * len(nowhere), set())


async def test_maxminds_own_databases(places, maxmind_databases):
    found, _ = await places(maxmind_databases, "81.2.69.142", "1.128.0.0", "2001:218::1")
    assert (found[0]["city"], found[1]["as_number"], found[2]["country_code"]) == ("London", 1221, "JP")


async def test_a_file_may_be_overwritten_in_place_damaged_or_deleted(places, cities):
    async def city(address):
        return (await places([cities], address))[0][0]["city"]

    assert await city("192.0.2.1") == "Luleå"
    good = geoip.database({"192.0.2.0/24": geoip.city("Kiruna")})
    for n, damage in enumerate((b"", good[: len(good) // 2], None), 2):
        cities.unlink() if damage is None else cities.write_bytes(damage)
        assert await city(f"192.0.2.{n}") == "Luleå"
        assert str(cities) in unreadable()[0]
    cities.write_bytes(good)
    assert (await city("192.0.2.1"), unreadable()) == ("Kiruna", [])


@pytest.mark.parametrize("content", [b"no database", geoip.database({"192.0.2.0/24": {"city": b"\x00\xff"}})])
async def test_an_event_goes_without_a_place_that_cannot_be_read_and_is_counted(places, cities, content):
    cities.write_bytes(content)
    assert await places([cities], "192.0.2.1", "") == ([None, None], {0})
    assert unreadable()


@pytest.mark.parametrize(
    ("redact", "warned"),
    [
        ({"people": "mask"}, True),
        ({"remove": ["ip_address", "details.ip_address"]}, True),
        ({"remove": ["details.user_agent"]}, False),
    ],
)
def test_check_warns_if_redaction_removes_every_place(cities, tmp_path, redact, warned):
    siem = {"type": "stdout", "enrich": {"geoip": [str(cities)]}, "redact": redact}
    sources = {"gitlab": {"tokens": ["a-token-of-enough-length"]}}
    path = tmp_path / "relay.yaml"
    path.write_text(
        json.dumps({"sources": sources, "destinations": {"siem": siem}, "routes": [{"to": "siem"}]})
    )
    warnings = load_config(path, Needs.EVERYTHING).warnings
    assert ["'geoip' adds nothing" in one for one in warnings] == ([True] if warned else [])

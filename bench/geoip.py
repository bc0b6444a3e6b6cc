"""Writes a MaxMind DB file of made-up places, for the benchmarks and the tests."""

import struct
from collections.abc import Mapping
from ipaddress import IPv4Network

from relay.events import Json, JsonObject

_DOUBLE, _TEXT, _MAP, _UINT16, _UINT32, _UINT64, _ARRAY = 3, 2, 7, 5, 6, 9, 11


def _head(kind: int, size: int) -> bytes:
    """For sizes below 285."""
    short, more = (size, b"") if size < 29 else (29, bytes([size - 29]))
    return (bytes([kind << 5 | short]) if kind <= _MAP else bytes([short, kind - 7])) + more


def _encode(value: Json, integer: int = _UINT32) -> bytes:
    if isinstance(value, dict):
        return _head(_MAP, len(value)) + b"".join(_encode(key) + _encode(one) for key, one in value.items())
    if isinstance(value, list):
        return _head(_ARRAY, len(value)) + b"".join(map(_encode, value))
    if isinstance(value, bytes):
        return value
    if isinstance(value, str):
        return _head(_TEXT, len(value.encode())) + value.encode()
    if isinstance(value, float):
        return _head(_DOUBLE, 8) + struct.pack(">d", value)
    size = (value.bit_length() + 7) // 8
    return _head(integer, size) + bytes(value.to_bytes(size))


def database(records: Mapping[str, JsonObject]) -> bytes:
    """`records` is by IPv4 network, and no two networks overlap."""
    nodes: list[list[int | None]] = [[None, None]]
    data, leaves = b"", {}
    for text, record in records.items():
        network, node = IPv4Network(text), 0
        *way, last = map(int, f"{int(network.network_address):032b}"[: network.prefixlen])
        for bit in way:
            if (following := nodes[node][bit]) is None:
                following = nodes[node][bit] = len(nodes)
                nodes.append([None, None])
            node = following
        leaves[node, last] = len(data)
        data += _encode(record)
    for (node, bit), offset in leaves.items():
        nodes[node][bit] = len(nodes) + 16 + offset
    tree = b"".join((len(nodes) if one is None else one).to_bytes(4) for pair in nodes for one in pair)
    short = {
        "record_size": 32,
        "ip_version": 4,
        "binary_format_major_version": 2,
        "binary_format_minor_version": 0,
    }
    metadata = {key: _encode(value, _UINT16) for key, value in short.items()} | {
        "node_count": len(nodes),
        "build_epoch": _encode(1_790_000_000, _UINT64),
        "database_type": "Made-Up",
        "languages": ["en"],
        "description": {"en": "Made-up places"},
    }
    return tree + bytes(16) + data + b"\xab\xcd\xefMaxMind.com" + _encode(metadata)


def city(name: str) -> JsonObject:
    """A record in the nested shape."""
    return {
        "country": {"iso_code": "SE", "names": {"en": "Sweden"}},
        "continent": {"code": "EU"},
        "subdivisions": [{"names": {"en": "Norrbotten"}}],
        "city": {"names": {"en": name}},
        "location": {"latitude": 65.5, "longitude": 22.25},
    }

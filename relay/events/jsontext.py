"""Reads all valid JSON, including the corners that msgspec refuses."""

import json
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

import msgspec

Json: TypeAlias = Any
JsonObject: TypeAlias = dict[str, Any]

STRING = rb'"(?:[^"\\]++|\\.)*+"'
_UNSPACED = re.compile(rb"(?:" + STRING + rb"|[^ \t\r\n])++", re.DOTALL)
_SURROGATE = re.compile("[\ud800-\udfff]")
_LONGEST_INTEGER = 4000  # Python refuses to convert more than 4,300 digits.

_decode = msgspec.json.Decoder().decode


def parse(line: bytes) -> Json:
    """Any valid JSON. Raises ValueError for what is not."""
    try:
        return _decode(line)
    except ValueError:
        return parse_leniently(line)


parse_object: Callable[[bytes], JsonObject] = parse
"""The fields of a line that decoding has already found to be a JSON object."""


def parse_leniently(text: bytes) -> Json:
    """Parse JSON that holds lone surrogates (read as U+FFFD) or outsized numbers (read as text).

    Raises ValueError for what is not JSON.
    """
    value = json.loads(text.decode(), parse_float=_float, parse_int=_integer, parse_constant=_refuse)
    return json.loads(well_formed(json.dumps(value, ensure_ascii=False)))


def well_formed(text: str) -> str:
    """`text` with U+FFFD for whatever UTF-8 cannot hold."""
    return text if text.isascii() else _SURROGATE.sub("\ufffd", text)


def one_line(text: bytes) -> bytes:
    """Drop the white space between the tokens of valid JSON. Numbers and escapes keep their spelling."""
    try:
        return msgspec.json.format(text, indent=-1)
    except ValueError:
        line = bytearray()  # `re.sub` would hold a hundred bytes for each token.
        for found in _UNSPACED.finditer(text):
            line += found[0]
        return bytes(line)


def _float(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


def _integer(text: str) -> int | str:
    return int(text) if len(text) <= _LONGEST_INTEGER else text


def _refuse(text: str) -> NoReturn:
    raise ValueError(f"{text} is not a JSON value")


_decode_level = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def top_level(line: bytes | msgspec.Raw) -> JsonObject:
    """An object's members, with the values left as the bytes that they were."""
    return _decode_level(line)


def value_at(value: Json, steps: list[str]) -> Json:
    """None where the path of keys leads nowhere."""
    for step in steps:
        value = value.get(step) if type(value) is dict else None
    return value

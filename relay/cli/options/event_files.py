"""The files of events that `relay send` and `relay route` read."""

import gzip
import zlib
from typing import BinaryIO

from relay.cli.context import Failure


def name_of(file: BinaryIO) -> str:
    return str(getattr(file, "name", "-"))


def unpacked(name: str, data: bytes) -> bytes:
    """The body as the ingress would store it. What the ingress would refuse is a Failure."""
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise Failure(f"{name}: the file is gzip that does not unpack: {error}") from None
    if not data.strip():
        raise Failure(f"{name}: the file is empty")
    return data

"""The few OTLP messages that the relay needs, in protobuf. Each is written from its JSON form."""

from collections.abc import Iterator

from relay.events import JsonObject

_VARINT, _FIXED64, _BYTES, _FIXED32 = 0, 1, 2, 5
_NUMBERS = {
    **dict.fromkeys(("resourceLogs", "resource", "scope", "name", "key", "stringValue", "timeUnixNano"), 1),
    **dict.fromkeys(("scopeLogs", "logRecords", "version", "value", "severityNumber"), 2),
    "severityText": 3,
    "body": 5,
    "attributes": 6,
    "observedTimeUnixNano": 11,
    "eventName": 12,
}


def write(message: JsonObject, *, is_resource: bool = False) -> bytes:
    """Bytes among the values stand for a message that is already written."""
    parts = []
    for name, values in message.items():
        tag = (1 if is_resource else _NUMBERS[name]) << 3  # A resource has its `attributes` first.
        for value in values if type(values) is list else [values]:
            if name.endswith("UnixNano"):
                parts += [_varint(tag | _FIXED64), int(value).to_bytes(8, "little")]
            elif type(value) is int:
                parts += [_varint(tag | _VARINT), _varint(value)]
            else:
                if type(value) is dict:
                    value = write(value, is_resource=name == "resource")
                data = value.encode() if type(value) is str else value
                parts += [_varint(tag | _BYTES), _varint(len(data)), data]
    return b"".join(parts)


def read_response(body: bytes) -> tuple[int, str]:
    """The number of rejected records, and the message. Raises ValueError if `body` is something else."""
    response = dict(_fields(body))
    partial = response.get(1, None if body else b"")
    if not isinstance(partial, bytes):
        raise ValueError("not an export response")
    fields = dict(_fields(partial))
    rejected, message = fields.get(1, 0), fields.get(2, b"")
    if not (isinstance(rejected, int) and isinstance(message, bytes)):
        raise ValueError("not a partial success")
    return rejected, message.decode(errors="replace")


def status_message(body: bytes) -> bytes:
    """The text in an error's `google.rpc.Status`; `body` itself if it is something else."""
    try:
        message = dict(_fields(body)).get(2)
    except ValueError:
        return body
    return message if isinstance(message, bytes) else body


def _varint(number: int) -> bytes:
    data = bytearray()
    while number > 0x7F:
        data.append(number & 0x7F | 0x80)
        number >>= 7
    data.append(number)
    return bytes(data)


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    number = 0
    for n, byte in enumerate(data[start : start + 10]):
        number |= (byte & 0x7F) << 7 * n
        if byte < 0x80:
            return number, start + n + 1
    raise ValueError("a number does not end")


def _fields(data: bytes) -> Iterator[tuple[int, int | bytes]]:
    position = 0
    while position < len(data):
        tag, position = _read_varint(data, position)
        if tag & 7 == _VARINT:
            number, position = _read_varint(data, position)
            yield tag >> 3, number
            continue
        size = {_FIXED64: 8, _FIXED32: 4}.get(tag & 7)
        if tag & 7 == _BYTES:
            size, position = _read_varint(data, position)
        if size is None or position + size > len(data):
            raise ValueError("not protobuf")
        yield tag >> 3, data[position : position + size]
        position += size

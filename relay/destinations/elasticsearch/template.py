"""The index template for a format's documents, and how a real index differs from it."""

import re
from collections.abc import Iterator

import msgspec

from relay.config.schema import Format
from relay.destinations.elasticsearch.documents import TEXT_FIELDS
from relay.events import Json, JsonObject
from relay.events.shapes import TEST_FIELD
from relay.formats import field_types
from relay.formats.field_types import FieldTypes

_KEYWORD = {"type": "keyword", "ignore_above": 8191}  # Lucene refuses a term of over 32,766 bytes.
_MAPPINGS: dict[str, JsonObject] = {
    "keyword": _KEYWORD,
    "unindexed": {"type": "keyword", "index": False, "doc_values": False},
    "address": {"type": "ip", "ignore_malformed": True, "fields": {"keyword": _KEYWORD}},
}
_AS_FROM_GITLAB: FieldTypes = {
    **dict.fromkeys(sorted(TEXT_FIELDS), "keyword"),
    **dict.fromkeys(("details", "other_fields", "unparsed"), "text"),
    "ip_address": "address",
    TEST_FIELD: "boolean",
    "relay_truncated.original_bytes": "long",
    **field_types.OWN,
}
_FIELDS: dict[str, FieldTypes] = {
    "gitlab": {"created_at": "date", "relay_source": "keyword", **_AS_FROM_GITLAB},
    "audit_log": {
        **dict.fromkeys(("data_stream.type", "data_stream.dataset", "event.dataset", "tags"), "keyword"),
        "message": "text",
        "ip_address": "address",
        **field_types.OWN,
    },
    "ecs": field_types.ECS,
    "ocsf": field_types.OCSF | {f"unmapped.{path}": kind for path, kind in _AS_FROM_GITLAB.items()},
}
_AS_GOOD = {
    "keyword": ("constant_keyword", "wildcard"),
    "date": ("date_nanos",),
    "long": ("integer", "short"),
    "double": ("float",),
}
_NEVER_GUESSED = ("ip", "geo_point")
_DATE_MATH = re.compile(r"\{.*\}")
_DATA_STREAM = re.compile(r"logs-[^-]+-.+")
_PRIORITY = 500
"""Above Elastic's own templates."""
_BLOCKS = ("write", "read_only", "read_only_allow_delete")
_NAMED = 3


def field_mappings(name: Format) -> dict[str, JsonObject]:
    fields = {"@timestamp": "date", **_FIELDS[name]}
    return {path: _MAPPINGS.get(kind, {"type": kind}) for path, kind in fields.items()}


def index_pattern(index: str) -> str:
    """For a name with a date in it, such as `<audit-{now/d}>`, all the indexes that it stands for."""
    return _DATE_MATH.sub("*", index[1:-1]) if index.startswith("<") else index


def index_template(name: Format, index: str) -> JsonObject:
    """The body for `PUT _index_template/NAME`."""
    mappings: JsonObject = {
        "date_detection": False,
        "dynamic_templates": [{"added_text": {"match_mapping_type": "string", "mapping": _KEYWORD}}],
    }
    for path, mapping in field_mappings(name).items():
        parent = mappings
        for step in path.split("."):
            parent = parent.setdefault("properties", {}).setdefault(step, {})
        parent |= mapping
    pattern = index_pattern(index)
    return {
        "index_patterns": [pattern],
        # Two templates whose patterns overlap may not share a priority. The narrower one wins.
        "priority": _PRIORITY + len(pattern),
        **({"data_stream": {}} if _DATA_STREAM.fullmatch(index) else {}),
        "template": {"mappings": mappings},
    }


class IndexState(msgspec.Struct):
    settings: JsonObject = {}
    mappings: JsonObject = {}
    aliases: dict[str, JsonObject] = {}


def write_index(reply: bytes, name: str) -> IndexState:
    """From the reply to `GET NAME`, the index that takes writes. Raises ValueError for any other reply."""

    def rank(index: IndexState) -> tuple[bool, str]:
        is_chosen = index.aliases.get(name, {}).get("is_write_index") is True
        return is_chosen, str(index.settings.get("index.creation_date"))

    # An alias or a data stream also has older indexes, which are often read-only.
    return max(msgspec.json.decode(reply, type=dict[str, IndexState]).values(), key=rank)


def obstacle(settings: JsonObject) -> str | None:
    """Why an index with these flat settings takes no events, and the cure."""
    if settings.get("index.verified_before_close") == "true":
        return "is closed: open it"
    if blocks := [key for block in _BLOCKS if settings.get(key := f"index.blocks.{block}") == "true"]:
        return f"is blocked by {' and '.join(blocks)}: check the cluster's disk space, and lift the block"
    return None


def differences(name: Format, mappings: JsonObject) -> str | None:
    """The fields whose real type would make searches miss events, the gravest first."""
    real, found = dict(_flat(mappings)), []
    for path, wanted in sorted(field_mappings(name).items(), key=lambda item: item[1]["type"] != "ip"):
        kind, mapped = wanted["type"], real.get(path)
        if kind == "text" or wanted.get("index") is False:
            continue
        if mapped is None:
            if kind in _NEVER_GUESSED and not mappings.get("dynamic_templates"):
                found.append(f"{path} is not mapped as {kind}")
        elif (has := mapped.get("type", "object")) not in (kind, *_AS_GOOD.get(kind, ())):
            found.append(f"{path} is {has}, not {kind}")
        elif wanted.get("ignore_malformed") and not mapped.get("ignore_malformed"):
            found.insert(0, f"{path} lacks ignore_malformed, so it refuses an empty or hidden address")
    more = [f"and {len(found) - _NAMED} more"] if len(found) > _NAMED else []
    return "; ".join(found[:_NAMED] + more) or None


def _flat(mapping: Json, prefix: str = "") -> Iterator[tuple[str, JsonObject]]:
    for key, inner in mapping.get("properties", {}).items():
        yield prefix + key, inner
        yield from _flat(inner, f"{prefix}{key}.")

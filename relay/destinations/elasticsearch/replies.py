"""Reads the items and errors of the bulk API, to tell a document's fault from the cluster's."""

import re
from collections.abc import Sequence

import msgspec

from relay.destinations.base import Record
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Result
from relay.destinations.quoted_text import unquoted_matches
from relay.events import Json
from relay.network.errors import is_passing

IN_FAILURE_STORE = Result(
    Outcome.DELIVERED,
    "kept in the failure store, not the index",
    "searches miss these events, and the store deletes them after 30 days by default: read the cause"
    " in the data stream's '::failures', mend its mapping or pipeline, and replay them",
)
DROPPED_BY_PIPELINE = Result(
    Outcome.DELIVERED,
    "dropped by an ingest pipeline",
    "if that is not meant, remove the 'drop' processor from the index's pipeline, and replay the events",
)
ALREADY_THERE = Result(Outcome.DELIVERED, "it was already there", already_there=True)
CAVEATS = {
    "failure_store": IN_FAILURE_STORE,
    "dropped_by_pipeline": DROPPED_BY_PIPELINE,
    "already_there": ALREADY_THERE,
}
"""By the reason under which they are counted."""

_BUSY = "the cluster is busy or full; the relay keeps trying"
_CHECK_THE_INDEX = "check 'index', its state and the credential's rights"
_TYPES = {
    **dict.fromkeys(
        ("index_closed_exception", "invalid_index_name_exception", "index_not_found_exception"),
        _CHECK_THE_INDEX,
    ),
    **dict.fromkeys(("validation_exception", "index_creation_exception"), _CHECK_THE_INDEX),
    "cluster_block_exception": "the index or the cluster is blocked: check its disk space and its blocks",
}
_BUSY_TYPES = re.compile("shard|node_|master|cluster_manager|circuit_breaking|rejected_execution|transport")
# These share their type with a bad document's errors, so only the start of the reason tells them apart.
_VAGUE_TYPES = ("illegal_argument_exception", "illegal_state_exception", "validation_exception")
_REASONS = (
    (
        re.compile(r"^Validation Failed\b.{0,200}?maximum \w* ?shards open"),
        "the cluster is at its shard limit: delete old indices, or raise cluster.max_shards_per_node",
    ),
    (re.compile("^no write index"), "give the alias in 'index' a write index"),
    (
        re.compile("^Document ID is not supported"),
        "this kind of collection takes no document ids: set 'document_ids: false'",
    ),
    (
        re.compile("^explicit index in bulk is not allowed"),
        "set rest.action.multi.allow_explicit_index to true on the cluster",
    ),
    (re.compile("^pipeline with id"), "the index names an ingest pipeline that is missing or broken"),
    (
        re.compile("^There are no ingest nodes"),
        "the index has a pipeline, so the cluster needs an ingest node",
    ),
)


def classify_item(item: Json, record: Record) -> Result:
    match item:
        case {"create": {"status": 200 | 201, "failure_store": "used"}}:
            return IN_FAILURE_STORE
        case {"create": {"status": 200 | 201, "result": "noop"}}:
            return DROPPED_BY_PIPELINE
        case {"create": {"status": 409}}:
            return ALREADY_THERE
        case {"create": {"status": 200 | 201}}:
            return DELIVERED
        case {"create": {"status": int(status), **rest}}:
            error = rest.get("error")
        case _:
            advice, text = "check what answers at 'url'", msgspec.json.encode(item).decode()
            return Result(Outcome.MISCONFIGURED, "an item has no status", advice, text, sign=FailureKind.BUSY)
    text = f"{error.get('type')}: {error.get('reason')}" if type(error) is dict else str(error)
    reason, advice = f"item status {status}", own_trouble(error, [record])
    if is_passing(status):
        if advice or status != 500:
            return Result(Outcome.RETRY, reason, advice or _BUSY, text, sign=FailureKind.BUSY)
        # As from a pipeline's `fail` processor, which refuses the same document for ever.
        return Result(Outcome.RETRY, reason, "check the index's ingest pipeline and the cluster's log", text)
    if status in (400, 413) and not advice:
        return Result(Outcome.REJECTED, reason, "check the index's mapping and its ingest pipeline", text)
    return Result(Outcome.MISCONFIGURED, reason, advice or _CHECK_THE_INDEX, text, sign=FailureKind.BUSY)


def own_trouble(error: Json, records: Sequence[Record]) -> str:
    """The advice for an error that no document could avoid; empty for any other."""
    if type(error) is not dict:
        return ""
    kind, reason = str(error.get("type")), str(error.get("reason"))
    if kind in _VAGUE_TYPES:
        for pattern, advice in _REASONS:
            if unquoted_matches(reason, pattern, records):
                return advice
    return _TYPES.get(kind) or (_BUSY if _BUSY_TYPES.search(kind) else "")

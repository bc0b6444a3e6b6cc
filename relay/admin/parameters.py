"""What each operation under `/api/` takes, and how a request gives it."""

import json
from collections import Counter
from typing import Annotated, TypeVar

import msgspec
from aiohttp import web

from relay.errors import BadRequestError
from relay.operations.operator import Given
from relay.search.filters import Filter
from relay.search.query import typed_filter

_LISTS = ("match", "unless")


class Parameters(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A misspelt filter is refused, since a purge without it would take too much."""


class ChoiceRequest(Parameters, kw_only=True):
    match: list[str] = []
    unless: list[str] = []
    since: str | None = None
    until: str | None = None
    text: str | None = None

    def filter(self, ref: str | None = None) -> Filter:
        given = {name: getattr(self, name) for name in ChoiceRequest.__struct_fields__}
        return Filter(**given, ref=ref)


Limit = Annotated[int, msgspec.Meta(ge=1, le=1000)]


class TypedRequest(ChoiceRequest, kw_only=True):
    q: str | None = None

    def filter(self, ref: str | None = None) -> Filter:
        if self.q is None:
            return super().filter(ref)
        return typed_filter(self.q, **{name: getattr(self, name) for name in ChoiceRequest.__struct_fields__})


class WhereRequest(TypedRequest, kw_only=True):
    archive: str | None = None


class SearchRequest(WhereRequest, kw_only=True):
    before: str | None = None
    limit: Limit = 50
    states: bool = False


class LettersRequest(ChoiceRequest, kw_only=True):
    destination: str | None = None
    reason: str | None = None
    ref: str | None = None


class ListRequest(LettersRequest, kw_only=True):
    limit: Limit = 50


class PurgeRequest(LettersRequest, kw_only=True):
    yes: bool = False
    backlog: bool = False


class SuspectsRequest(LettersRequest, kw_only=True):
    all: bool = False


class ListSuspectsRequest(SuspectsRequest, kw_only=True):
    limit: Limit = 50


class RejectRequest(SuspectsRequest, kw_only=True):
    yes: bool = False


class ReplayRequest(TypedRequest, kw_only=True):
    to: str
    ignore_routes: bool = False
    only_skipped: bool = False
    only_missed: bool = False
    renamed: str | None = None
    no_summarize: bool = False
    dry_run: bool = False


class WriteOffRequest(Parameters, kw_only=True):
    what: str
    reason: str = ""


class MoveBacklogRequest(Parameters, kw_only=True):
    old: str
    new: str


class TraceRequest(Parameters, kw_only=True):
    id: str | None = None
    ref: str | None = None
    as_text: bool = False


class PreviewRequest(Parameters, kw_only=True):
    ref: str
    destination: str


class ActionsRequest(Parameters, kw_only=True):
    limit: Limit = 50


class TimelineRequest(Parameters, kw_only=True):
    after_ms: int = 0


P = TypeVar("P", bound=Parameters)


async def read(request: web.Request, kind: type[P]) -> P:
    """From the query of a GET, or the JSON body of a POST."""
    query = request.query
    try:
        if request.method == "GET":
            given = {key: query.getall(key) if key in _LISTS else query[key] for key in query}
            return msgspec.convert(given, kind, strict=False)
        if query:
            raise ValueError("a POST takes its parameters as a JSON body")
        body = await request.read() or b"{}"
        found = msgspec.json.decode(body, type=kind)
        for name, times in Counter(key for key, _ in json.loads(body, object_pairs_hook=list)).items():
            if times > 1:  # The last would win, and a filter be dropped in silence.
                raise ValueError(f"'{name}' is given more than once")
        return found
    except (ValueError, RecursionError) as error:
        raise BadRequestError(str(error)) from None


def options(given: Parameters, *beside: str) -> Given:
    return {name: value for name, value in msgspec.structs.asdict(given).items() if name not in beside}

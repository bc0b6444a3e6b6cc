"""The operations under `/api/`. `server` has checked the token before any of this runs."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import msgspec
from aiohttp import web

from relay import import_lock
from relay.admin import parameters
from relay.admin.parameters import Limit as Limit
from relay.admin.sampler import Sampler
from relay.delivery.work_cycle import AddLookUps
from relay.errors import BadRequestError, ConflictError
from relay.operations.dead_letters import DeadLetters
from relay.operations.operator import Operator, named
from relay.operations.replay import Replay
from relay.operations.suspects import Suspects
from relay.operations.throttle import Progress
from relay.search.filters import Filter
from relay.search.history import Search, Tail
from relay.search.preview import Previewer
from relay.search.trace import trace
from relay.status import losses
from relay.store import Store, StoreError
from relay.store.ledger import actions

if TYPE_CHECKING:
    from relay.search.archive.scan import ArchiveScan

_STATUS_SECONDS = 3.0


def reply(content: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(content), status=status, content_type="application/json")


async def _stream(request: web.Request, groups: AsyncIterator[Sequence[Any]]) -> web.StreamResponse:
    """NDJSON. An error on the way breaks the connection, so that a part cannot pass for the whole."""
    response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
    await response.prepare(request)
    try:
        async for group in groups:
            await response.write(msgspec.json.Encoder().encode_lines(group))
    except (StoreError, ConnectionError, BadRequestError, ConflictError):
        if request.transport:
            request.transport.abort()
    return response


def _load_archive_search() -> "Callable[..., contextlib.AbstractAsyncContextManager[ArchiveScan]]":
    with import_lock.ONE_AT_A_TIME:
        from relay.admin.archive_search import scan_of
    return scan_of


class Api:
    def __init__(
        self, store: Store, sampler: Sampler, process: str = "", enrich: AddLookUps | None = None
    ) -> None:
        """`process` is this process's name in status."""
        self._store, self._sampler, self._process = store, sampler, process
        self._enrich = enrich

    def routes(self) -> list[web.RouteDef]:
        reads: dict[str, Callable[[web.Request], Awaitable[web.StreamResponse]]] = {
            "status": self._status,
            "timeline": self._timeline,
            "search": self._search,
            "search/count": self._count,
            "search/export": self._export_events,
            "tail": self._tail,
            "trace": self._trace,
            "preview": self._preview,
            "dead": self._dead,
            "dead/export": self._export,
            "suspects": self._suspects,
            "actions": self._actions,
        }
        return [
            *(web.get(f"/api/{path}", handler, allow_head=False) for path, handler in reads.items()),
            web.post("/api/dead/redrive", self._redrive),
            web.post("/api/dead/purge", self._purge),
            web.post("/api/suspects/reject", self._reject),
            web.post("/api/replay", self._replay),
            web.post("/api/write-off", self._write_off),
            web.post("/api/move-backlog", self._move_backlog),
            web.post("/api/destinations/{name}/{action:pause|resume}", self._pause),
        ]

    async def _status(self, _: web.Request) -> web.Response:
        return reply(await self._sampler.fresh(_STATUS_SECONDS))

    async def _timeline(self, request: web.Request) -> web.Response:
        after_ms = (await parameters.read(request, parameters.TimelineRequest)).after_ms
        return reply({"points": [point for point in self._sampler.timeline if point.at_ms > after_ms]})

    @contextlib.asynccontextmanager
    async def _searching(
        self, given: parameters.WhereRequest, wanted: Filter, before: str | None = None
    ) -> "AsyncIterator[Search | ArchiveScan]":
        if not given.archive:
            yield Search(self._store, wanted, before)
            return
        scan_of = await asyncio.to_thread(_load_archive_search)
        async with scan_of(self._store.config, given.archive, wanted, before) as scan:
            yield scan

    async def _search(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.SearchRequest)
        async with self._searching(given, wanted := given.filter(), given.before) as search:
            newest = (
                search.newest_with_states if given.states and isinstance(search, Search) else search.newest
            )
            events, more = await newest(given.limit)
            warnings = [*wanted.notes, *await search.warnings(), *([] if events else wanted.hints)]
        return reply({"events": events, "more": more, "next": search.next, "warnings": warnings})

    async def _count(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.WhereRequest)
        async with self._searching(given, wanted := given.filter()) as search:
            total = await search.count()
            return reply({"total": total, "warnings": [*wanted.notes, *await search.warnings()]})

    async def _export_events(self, request: web.Request) -> web.StreamResponse:
        given = await parameters.read(request, parameters.WhereRequest)

        async def lines() -> AsyncIterator[Sequence[object]]:
            async for views in search.everything():
                yield views
            if gaps := await search.warnings():
                yield [{"incomplete": gaps}]

        async with self._searching(given, given.filter()) as search:
            return await _stream(request, lines())

    async def _tail(self, request: web.Request) -> web.StreamResponse:
        tail = Tail(self._store, (await parameters.read(request, parameters.TypedRequest)).filter())
        await tail.begin()
        return await _stream(request, tail.follow(lambda _: None))

    async def _trace(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.TraceRequest)
        found = await trace(self._store, event_id=given.id, ref=given.ref)
        if given.as_text:  # A browser that parses an event cannot print it as it was: 1.0 becomes 1.
            for one in found.events:
                one.event = msgspec.Raw(msgspec.json.encode(bytes(one.event).decode(errors="replace")))
        return reply(found)

    async def _preview(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.PreviewRequest)
        previewer = await Previewer.in_process(self._store, self._process, self._enrich)
        return reply(await previewer.of_ref(self._store, given.ref, given.destination))

    async def _choose(self, given: parameters.LettersRequest) -> DeadLetters:
        return await DeadLetters.choose(self._store, given.destination, given.filter(given.ref), given.reason)

    async def _choose_to_change(self, given: parameters.LettersRequest) -> DeadLetters:
        wanted = given.filter(given.ref)
        return await DeadLetters.choose_to_change(self._store, given.destination, wanted, given.reason)

    async def _dead(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.ListRequest)
        letters, more = await (await self._choose(given)).newest(self._store, given.limit)
        return reply({"letters": letters, "more": more})

    async def _export(self, request: web.Request) -> web.StreamResponse:
        chosen = await self._choose(await parameters.read(request, parameters.LettersRequest))
        return await _stream(request, chosen.everything(self._store))

    async def _actions(self, request: web.Request) -> web.Response:
        limit = (await parameters.read(request, parameters.ActionsRequest)).limit
        found = await actions.newest(self._store, limit + 1)
        return reply({"actions": found[:limit], "more": len(found) > limit})

    def _operator(self, request: web.Request) -> Operator:
        stated = unquote(request.headers.get("X-Relay-Operator", ""))
        return Operator(self._store, named(f"the API, from {request.remote}", stated))

    async def _redrive(self, request: web.Request) -> web.Response:
        given, progress = await parameters.read(request, parameters.LettersRequest), Progress()
        chosen = await self._choose_to_change(given)
        await self._operator(request).redrive(chosen, parameters.options(given, "destination"), progress)
        return reply({"redriven": progress.events, "warnings": progress.warnings})

    async def _purge(self, request: web.Request) -> web.Response:
        given, progress = await parameters.read(request, parameters.PurgeRequest), Progress()
        if not given.yes:
            raise BadRequestError('a purge cannot be undone: confirm it with "yes": true')
        chosen, options = await self._choose_to_change(given), parameters.options(given, "destination", "yes")
        discarded = await self._operator(request).purge(chosen, options, progress, backlog=given.backlog)
        return reply({"purged": progress.events, "backlog": discarded})

    async def _choose_suspects(self, given: parameters.SuspectsRequest) -> Suspects:
        wanted = given.filter(given.ref)
        return await Suspects.choose(
            self._store, given.destination, wanted, given.reason, all_failed=given.all
        )

    async def _suspects(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.ListSuspectsRequest)
        found, more = await (await self._choose_suspects(given)).newest(self._store, given.limit)
        return reply({"suspects": found, "more": more})

    async def _reject(self, request: web.Request) -> web.Response:
        given, progress = await parameters.read(request, parameters.RejectRequest), Progress()
        if not given.yes:
            raise BadRequestError('the relay stops trying these events: confirm it with "yes": true')
        chosen, options = await self._choose_suspects(given), parameters.options(given, "destination", "yes")
        await self._operator(request).reject(chosen, await chosen.refs(self._store), options, progress)
        return reply({"rejected": progress.events, "warnings": progress.warnings})

    async def _replay(self, request: web.Request) -> web.Response:
        given, progress = await parameters.read(request, parameters.ReplayRequest), Progress()
        if not given.since:
            raise BadRequestError("'since' is missing")
        options = {"ignore_routes": given.ignore_routes, "dry_run": given.dry_run}
        wanted = given.filter()
        progress.warnings += wanted.notes
        replay = Replay(self._store, given.to, wanted, progress, summarize=not given.no_summarize, **options)
        only = {"only_skipped": given.only_skipped, "only_missed": given.only_missed}
        work = partial(replay.from_history, **only, renamed=given.renamed)
        await self._operator(request).replay(given.to, parameters.options(given, "to"), progress, work)
        result = {"replayed": progress.events, "left_out": replay.left_out, "warnings": progress.warnings}
        return reply(result | {"summarized": replay.saving} if replay.saving.events else result)

    async def _write_off(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.WriteOffRequest)
        loss = await losses.find(self._store, given.what)
        return reply(await self._operator(request).write_off(given.what, loss, given.reason))

    async def _move_backlog(self, request: web.Request) -> web.Response:
        given = await parameters.read(request, parameters.MoveBacklogRequest)
        moved, left = await self._operator(request).move_backlog(given.old, given.new)
        return reply({"moved": moved, "left": left})

    async def _pause(self, request: web.Request) -> web.Response:
        paused = request.match_info["action"] == "pause"
        changed = await self._operator(request).set_paused(request.match_info["name"], paused=paused)
        return reply({"paused": paused, "changed": changed})

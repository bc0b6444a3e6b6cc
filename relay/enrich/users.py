"""One source's users: from this process's memory, from the cache in Redis, or else from GitLab.

Delivery never asks GitLab itself. It names the users that it lacks, and waits a little for one background
task, which goes on without it.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Mapping
from itertools import islice

import msgspec

from relay import notices
from relay.config.schema import GitlabApi
from relay.enrich.user_api import UserApi, limit_reached
from relay.events.relay_fields import UserFields
from relay.events.times import now_ms
from relay.gitlab.errors import GitlabError
from relay.logs import log
from relay.store import Store, StoreError
from relay.store.gitlab.users import KEEP_SECONDS, MOST_USERS, UserCache
from relay.tasks import Supervisor, wait_or_timeout

WAIT_SECONDS = 3.0
"""For GitLab. Waiting uses these up, and they come back only as other time passes."""
FRESH_SECONDS = 3600
_IN_MEMORY_SECONDS = 60
_RETRY_SECONDS = 3.0
_TURN_POLL_SECONDS = 0.05
_AT_ONCE = 10
_WORTH_A_LIST = 100
_MOST_WANTED = 10_000
_MOST_FOR_A_COMMAND = 20
_MOST_REQUESTS = 270
_LIMIT_SECONDS, _UNLIMITED_SECONDS = 600, 30
"""GitLab allows 300 in ten minutes. A token that is exempt keeps to the same number in less time."""
_SLOW = GitlabError(f"GitLab has not named them within {WAIT_SECONDS:.0f}s.", "Check that GitLab is healthy.")


class CachedUser(msgspec.Struct, array_like=True):
    """A stored format."""

    at_ms: int
    user: UserFields | None
    """None if GitLab has no such user."""


class Users:
    def __init__(self, store: Store, source: str, api: GitlabApi) -> None:
        self._settings = api
        self.cache, self._api = UserCache(store, api), UserApi(source, api)
        self._known: dict[int, bytes] = {}
        self._version, self._known_until = b"", 0.0
        self._missing: dict[int, None] = {}
        self._stale: set[int] = set()
        self._caller = 0
        self._trouble: GitlabError | None = None
        self._deadline, self._idle_since = 0.0, -math.inf
        self._wanted, self._progress = asyncio.Event(), asyncio.Event()
        self._tasks = Supervisor()
        self._tasks.start(f"users of {source}", self._run)

    def works_with(self, api: GitlabApi | None) -> bool:
        return api == self._settings and not self._trouble

    async def find(self, ids: set[int]) -> Mapping[int, bytes]:
        """Users as JSON, which is empty for one that GitLab does not have. Some may be missing."""
        with contextlib.suppress(StoreError):
            await self._read(ids)
        known, now = self._known, time.monotonic()
        if not (lacking := ids.difference(known)) or self._tasks.stop.is_set():
            return known
        found = {one: known[one] for one in ids - lacking}
        if not self._missing:
            regained = max(self._deadline - self._idle_since, 0) + now - self._idle_since
            self._deadline = now + min(regained, WAIT_SECONDS)
        self._missing |= dict.fromkeys(islice(lacking, _MOST_WANTED - len(self._missing)))
        self._wanted.set()
        while not (self._trouble or lacking.isdisjoint(self._missing)):
            if not await wait_or_timeout(self._progress, self._deadline - time.monotonic()):
                self._report(_SLOW)
            found |= {one: self._known[one] for one in lacking if one in self._known}
        return found

    async def close(self) -> None:
        await self._tasks.close(0)
        self._report(None)
        self._missing.clear()
        await self._api.close()

    async def _read(self, ids: set[int], *, again: bool = False) -> None:
        """Even with all of them in memory, ask Redis whether any worker has heard of a change."""
        if time.monotonic() > self._known_until or len(self._known) > MOST_USERS:
            self._known, self._known_until = {}, time.monotonic() + _IN_MEMORY_SECONDS
        asked = list(ids if again else ids.difference(self._known))
        version, entries = await self.cache.read(asked)
        if version != self._version:
            self._version, self._known = version, {}
            version, entries = await self.cache.read(list(ids))
        for one, entry in entries.items():
            with contextlib.suppress(ValueError):
                self._learn(one, msgspec.json.decode(entry, type=CachedUser), is_reread=True)

    def _learn(self, user_id: int, cached: CachedUser, *, is_reread: bool = False) -> None:
        age = (now_ms() - cached.at_ms) / 1000
        if age > KEEP_SECONDS:
            return
        self._known[user_id] = msgspec.json.encode(cached.user) if cached.user else b""
        self._give_up(user_id)
        # The list of members gets a cold cache through. Those who come again are worth a look-up.
        is_from_members = cached.user is not None and cached.user.bot is None
        if (age > FRESH_SECONDS or (is_reread and is_from_members)) and len(self._stale) < _MOST_WANTED:
            self._stale.add(user_id)
            self._wanted.set()

    def _give_up(self, user_id: int) -> None:
        self._stale.discard(user_id)
        if user_id in self._missing:
            del self._missing[user_id]
            self._idle_since = time.monotonic()
            self._wake_waiters()

    def _wake_waiters(self) -> None:
        self._progress.set()
        self._progress = asyncio.Event()

    async def _run(self) -> None:
        while True:
            if not (self._missing or self._stale or self._trouble):
                self._wanted.clear()
                await self._wanted.wait()
            try:
                pause = await self._take_turn()
            except GitlabError as error:
                self._report(error)
                pause = _RETRY_SECONDS
            except StoreError:
                pause = _RETRY_SECONDS
            if await wait_or_timeout(self._tasks.stop, pause):
                return

    async def _take_turn(self) -> float:
        """Return the seconds until the next."""
        has_turn = await self.cache.hold_turn()
        try:
            await self._read({*islice(self._missing, 1000), *islice(self._stale, _AT_ONCE)}, again=True)
            if not has_turn:
                return _RETRY_SECONDS / 2 if self._trouble else _TURN_POLL_SECONDS
            await self._ask()
        finally:
            if self._caller and (seconds := self._api.pace.held_for) > _TURN_POLL_SECONDS:
                await self.cache.keep_quiet(self._caller, seconds)
            if has_turn:
                await self.cache.hold_turn(keep=False)
        return _RETRY_SECONDS if self._trouble and not self._missing else 0

    async def _ask(self) -> None:
        api = self._api
        # This request is not among the few that GitLab allows, so an outage does not use those up.
        if not self._caller or (self._trouble and self._trouble.status != 429 and self._trouble is not _SLOW):
            caller = await api.caller()
            self._caller, api.sees_all = caller.id, caller.is_admin
        if len(self._missing) >= _WORTH_A_LIST:
            await self._list()
        is_renewal = not (self._missing or self._trouble)
        # After a failure one request shows whether GitLab is back, if need be about the token's own user.
        ids = list(islice(self._stale if is_renewal else self._missing or [self._caller], _AT_ONCE))
        has_failed = self._trouble not in (None, _SLOW)
        most = _MOST_REQUESTS // 2 if is_renewal else _MOST_REQUESTS
        seconds = _UNLIMITED_SECONDS if api.sees_all else _LIMIT_SECONDS
        allowed = await self.cache.allow(self._caller, 1 if has_failed else len(ids), most, seconds)
        if allowed:
            await self._look_up(ids[:allowed])
        elif ids:
            await self._list()
            self._stale.clear()  # They stay in use, and are wanted again when they are next read.
            if self._missing:
                raise limit_reached()

    async def _look_up(self, ids: list[int]) -> None:
        version, began = self._version, time.monotonic()
        answers = await asyncio.gather(*map(self._api.look_up, ids), return_exceptions=True)
        by_id = dict(zip(ids, answers, strict=True))
        await self._save(version, {n: one for n, one in by_id.items() if not isinstance(one, BaseException)})
        errors = {n: one for n, one in by_id.items() if isinstance(one, BaseException)}
        for user_id in errors:
            self._give_up(user_id)  # It may be this user alone that GitLab fails on.
        if error := next(iter(errors.values()), None):
            if isinstance(error, GitlabError):
                self._report(error)  # Before those who wait go on.
            raise error
        if time.monotonic() - began < WAIT_SECONDS and not self._missing:
            self._report(None)
        elif self._trouble:
            self._report(_SLOW)

    async def _list(self) -> None:
        if self._settings.group and await self.cache.may_list(FRESH_SECONDS):
            version = self._version
            async for page in self._api.pages():
                _, cached = await self.cache.read(list(page))
                # A member's entry says less than a look-up does.
                fuller = {n: user for n, user in page.items() if user.bot is not None or n not in cached}
                await self._save(version, fuller)
                await self.cache.hold_turn()

    async def _save(self, version: bytes, users: Mapping[int, UserFields | None]) -> None:
        cached = {one: CachedUser(now_ms(), user) for one, user in users.items()}
        entries = {one: msgspec.json.encode(entry) for one, entry in cached.items()}
        if await self.cache.save(version, entries) and version == self._version:
            for one, entry in cached.items():
                self._learn(one, entry)

    def _report(self, trouble: GitlabError | None) -> None:
        source = self._api.source
        if trouble:
            _post(source, trouble)
            if not self._trouble:
                log.warning("users_unavailable", source=source, cause=trouble.text)
        elif self._trouble:
            notices.withdraw("users_unavailable", source)
        self._trouble = trouble
        self._wake_waiters()


class UncachedUsers:
    """For a command, which may have no Redis. It looks up a few users, and none after GitLab has failed."""

    def __init__(self, source: str, api: GitlabApi) -> None:
        self._api = UserApi(source, api)
        self._known: dict[int, bytes] = {}
        self._failed = False

    async def find(self, ids: set[int]) -> Mapping[int, bytes]:
        try:
            async with asyncio.timeout(WAIT_SECONDS):
                for one in () if self._failed else ids.difference(self._known):
                    if len(self._known) == _MOST_FOR_A_COMMAND:
                        raise GitlabError(f"A preview looks up {_MOST_FOR_A_COMMAND} users at most.", "")
                    user = await self._api.look_up(one)
                    self._known[one] = msgspec.json.encode(user) if user else b""
        except (GitlabError, TimeoutError) as error:
            self._failed = True
            _post(self._api.source, error if isinstance(error, GitlabError) else _SLOW)
        return self._known

    async def close(self) -> None:
        notices.withdraw("users_unavailable", self._api.source)
        await self._api.close()


def _post(source: str, trouble: GitlabError) -> None:
    text = f"Some users of {source} cannot be looked up, so events go without them. {trouble.text}"
    notices.post("users_unavailable", "warning", text, trouble.advice, about=source)

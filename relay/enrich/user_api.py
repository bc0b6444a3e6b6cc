"""What GitLab's API tells one token about users."""

from collections.abc import AsyncIterator

import msgspec
from msgspec.structs import replace

from relay.config.schema import GitlabApi
from relay.events.relay_fields import UserFields
from relay.events.times import now_ms, rfc3339
from relay.gitlab import pace
from relay.gitlab.access import User
from relay.gitlab.client import ApiReply, Client, Position, escaped
from relay.gitlab.errors import GitlabError

_TIMEOUT_SECONDS = 10.0
_LEFT_TO_POLLING = 0.5
"""Of a limit that GitLab's replies announce."""
_MOST_PAGES = 100


class _Profile(msgspec.Struct):
    id: int
    username: str
    state: str | None = None
    bot: bool | None = None
    email: str | None = None
    public_email: str | None = None

    def fields(self) -> UserFields:
        email = self.email or self.public_email or None
        return UserFields(self.username, rfc3339(now_ms()), self.state, self.bot, email)


class UserApi(Client):
    """Each method raises GitlabError. None tries again."""

    def __init__(self, source: str, api: GitlabApi) -> None:
        super().__init__(source, replace(api, timeout=min(api.timeout, _TIMEOUT_SECONDS)))
        self.pace = pace.RateLimiter(pace.GROUP_A_MINUTE, _LEFT_TO_POLLING)
        self.sees_all = False
        """It is shown every address, and GitLab's limit on look-ups does not apply to it."""
        self.enterprise_users = (
            f"groups/{escaped(api.group.partition('/')[0])}/enterprise_users" if api.group else None
        )
        """None once GitLab has refused this list, which only GitLab.com has, and only for an Owner."""

    async def caller(self) -> User:
        return (await self.get("user", retry=False)).read(User)

    async def look_up(self, user_id: int) -> UserFields | None:
        """None if GitLab has no such user."""
        if (reply := await self._get_unless((404,), f"users/{user_id}", {})) is None:
            return None
        profile = reply.read(_Profile)
        profile.bot = bool(profile.bot)  # Only an entry from the list of members may lack it.
        self.sees_all = profile.email is not None
        if not (self.sees_all or profile.bot):
            reply = await self._list_enterprise_users({"username": profile.username})
            listed = reply.read(list[_Profile]) if reply else []
            profile.email = next((one.email for one in listed if one.id == user_id), None)
        return profile.fields()

    async def pages(self) -> AsyncIterator[dict[int, UserFields]]:
        """The group's enterprise users, then its other members, of whom GitLab does not say who is a bot."""
        seen: set[int] = set()
        for path in (None, f"groups/{escaped(self.api.group)}/members/all") if self.api.group else ():
            position: Position = {}
            for _ in range(_MOST_PAGES):
                query = {"per_page": "100"} | position
                asking = (
                    self._get_unless((403, 404), path, query) if path else self._list_enterprise_users(query)
                )
                if (reply := await asking) is None:
                    break
                page = {one.id: one.fields() for one in reply.read(list[_Profile]) if one.id not in seen}
                seen.update(page)
                yield page
                if (following := reply.next_page(position)) is None:
                    break
                position = following

    async def _list_enterprise_users(self, query: dict[str, str]) -> ApiReply | None:
        path = self.enterprise_users
        reply = await self._get_unless((400, 403, 404), path, query) if path else None
        if reply is None:
            self.enterprise_users = None
        return reply

    async def _get_unless(
        self, refusals: tuple[int, ...], path: str, query: dict[str, str]
    ) -> ApiReply | None:
        if self.pace.held_for:
            raise limit_reached()
        try:
            return await self.get(path, query, retry=False)
        except GitlabError as error:
            if error.status not in refusals:
                raise
            return None


def limit_reached() -> GitlabError:
    advice = "This passes as the cache fills. GitLab allows an administrator's or an Auditor's token more."
    return GitlabError("GitLab's limit on looking up users is used up.", advice, status=429, passing=True)

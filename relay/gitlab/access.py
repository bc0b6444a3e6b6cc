"""What the token may read, and the lists of audit events that make up a source."""

import re
from collections.abc import Container
from datetime import date
from typing import NamedTuple

import msgspec

from relay.gitlab.client import ApiReply, Client, Position, escaped
from relay.gitlab.errors import GitlabError, RoleError

_UNTOLD, _SECURITY_MANAGER, _DEVELOPER, _MAINTAINER, _OWNER = -1, 25, 30, 40, 50
_LEAST_FOR_OTHER_ROLES = (19, 3)
_MOST_LISTINGS = 3
_SCOPE = "The token also needs the scope read_api."
"""GitLab names its user even to a token with only read_user."""
_SELDOM = {"per_page": "1", "pagination": "keyset"}


class User(msgspec.Struct):
    id: int
    username: str
    is_admin: bool = False


class GitlabGroup(msgspec.Struct):
    id: int
    full_path: str


class Project(msgspec.Struct):
    id: int
    path_with_namespace: str


class Token(msgspec.Struct):
    scopes: list[str] = []
    expires_at: date | None = None


class _Member(msgspec.Struct):
    access_level: int


class _Version(msgspec.Struct):
    version: str


class _Authored(msgspec.Struct):
    author_id: int | None = None


class Scope(NamedTuple):
    """One list of audit events. Scopes are read in the order in which they sort."""

    kind: str
    """`groups`, `projects`, or empty for the instance."""
    id: int
    path: str

    @property
    def endpoint(self) -> str:
        return f"{self.kind}/{self.id}/audit_events" if self.kind else "audit_events"


class Access(NamedTuple):
    user: User
    group: GitlabGroup | None
    sees_streams: bool = True
    """Only an Owner or an administrator is shown the streaming destinations."""
    is_security_manager: bool = False

    @property
    def subject(self) -> str:
        return f"the group {self.group.full_path}" if self.group else "the instance"


async def get_unless(
    refusals: Container[int], client: Client, path: str, query: dict[str, str] | None = None
) -> ApiReply | None:
    """None if GitLab answers with one of these statuses."""
    try:
        return await client.get(path, query)
    except GitlabError as error:
        if error.status not in refusals:
            raise
        return None


async def find_group(client: Client) -> GitlabGroup | None:
    if client.api.group is None:
        return None
    reply = await client.get(f"groups/{escaped(client.api.group)}", {"with_projects": "false"})
    return reply.read(GitlabGroup)


async def check_role(client: Client) -> Access:
    """Raises RoleError unless GitLab will show everyone's events. Too low a role gets 200 all the same."""
    user = (await client.get("user")).read(User)
    access = Access(user, group := await find_group(client))
    level = await _level(client, group, user) if group else 0
    if level >= _OWNER:
        return access
    if user.is_admin:
        # In Admin Mode, a token without that scope has only the rights of its memberships.
        if not await get_unless([403], client, "audit_events", _SELDOM):
            text = f"GitLab refuses the administrator {user.username} the instance's audit events."
            advice = "They need Premium or Ultimate. With Admin Mode on, give the token the scope admin_mode."
            raise RoleError(text, f"{advice} {_SCOPE}")
        return access
    if group:
        if await _reads_any_event(client, group, user, level):
            return Access(user, group, sees_streams=False, is_security_manager=level == _SECURITY_MANAGER)
        text = f"{user.username} is not an Owner of {group.full_path}, so GitLab would hide others' events."
        raise RoleError(text, "Use the token of a Security Manager, or before GitLab 19.3 that of an Owner.")
    text = f"{user.username} is not an administrator, and so cannot read the instance's audit events."
    advice = "Use an administrator's token, or set api.group to a group that this user owns."
    raise RoleError(text, f"{advice} {_SCOPE}")


async def _reads_any_event(client: Client, group: GitlabGroup, user: User, level: int) -> bool:
    """GitLab does not tell an Auditor that it is one, so that is seen from what the group's list shows."""
    if (await find_version(client) or (0, 0)) < _LEAST_FOR_OTHER_ROLES:
        return False
    if level == _SECURITY_MANAGER:
        return True
    reply = await get_unless([403], client, f"groups/{group.id}/audit_events", _SELDOM | {"per_page": "100"})
    if reply is None:
        return False
    is_outsider = level == 0
    return is_outsider or any(one.author_id != user.id for one in reply.read(list[_Authored]))


async def find_version(client: Client) -> tuple[int, int] | None:
    """Major and minor. None if this token may not ask."""
    reply = await get_unless([403, 404], client, "version")
    found = re.match(r"(\d+)\.(\d+)", reply.read(_Version).version) if reply else None
    return (int(found[1]), int(found[2])) if found else None


async def _level(client: Client, group: GitlabGroup, user: User) -> int:
    try:
        return (await client.get(f"groups/{group.id}/members/all/{user.id}")).read(_Member).access_level
    except GitlabError as error:
        if error.status not in (403, 404):
            raise
        return 0 if error.status == 404 else _UNTOLD


async def describe_token(client: Client) -> Token | None:
    """None for a kind of token that cannot be asked."""
    reply = await get_unless([400, 403, 404], client, "personal_access_tokens/self")
    return reply.read(Token) if reply else None


async def list_scopes(client: Client, access: Access) -> list[Scope]:
    """A group's own list leaves out its subgroups and projects."""
    if (top := access.group) is None:
        return [Scope("", 0, "")]
    return sorted({Scope("groups", top.id, top.full_path), *await _below(client, top, {})})


async def list_hidden(client: Client, access: Access) -> set[Scope]:
    """Where a Security Manager also has a higher role, that one counts, and may see only its own events."""
    if not (access.group and access.is_security_manager):
        return set()
    hidden = await _below(client, access.group, {"min_access_level": str(_DEVELOPER)})
    for kind, enough in (("groups", _OWNER), ("projects", _MAINTAINER)) if hidden else ():
        whole = await _below(client, access.group, {"min_access_level": str(enough)})
        hidden -= {scope for scope in whole if scope.kind == kind}
    return hidden


async def _below(client: Client, top: GitlabGroup, query: dict[str, str]) -> set[Scope]:
    wanted = query | {"all_available": "true"}
    groups = await _list(client, f"groups/{top.id}/descendant_groups", wanted, GitlabGroup)
    wanted = query | {"include_subgroups": "true", "with_shared": "false", "simple": "true"}
    projects = await _list(client, f"groups/{top.id}/projects", wanted, Project)
    found = {"groups": groups, "projects": projects}
    return {Scope(kind, number, path) for kind in found for number, path in found[kind].items()}


async def _list(
    client: Client, endpoint: str, query: dict[str, str], kind: type[GitlabGroup | Project]
) -> dict[int, str]:
    """These lists page by offset, so a deletion meanwhile hides another item. Then they are read again."""
    found: dict[int, str] = {}
    for _ in range(_MOST_LISTINGS):
        totals: list[int] = []
        position: Position | None = {}
        while position is not None:
            reply = await client.get(
                endpoint, query | {"order_by": "id", "sort": "asc", "per_page": "100"} | position
            )
            if kind is GitlabGroup:
                found |= {one.id: one.full_path for one in reply.read(list[GitlabGroup])}
            else:
                found |= {one.id: one.path_with_namespace for one in reply.read(list[Project])}
            if (total := reply.headers.get("X-Total", "")).isdecimal():
                totals.append(int(total))
            position = reply.next_page(position)
        if totals == sorted(totals):
            break
    return found

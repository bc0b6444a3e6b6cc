"""A stand-in for GitLab: its REST API for audit events, with the documented roles, paging, limits and errors.

It streams what it saves, once and without a retry. `standin_streams.py` has the GraphQL side.
"""

import asyncio
import base64
import itertools
import json
import re
import time
import uuid
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from email.utils import formatdate
from urllib.parse import unquote, urlencode

import aiohttp
from aiohttp import web

from relay.events.times import now_ms, parse_ms, rfc3339
from tests.gitlab.standin_streams import Streams
from tests.harness.receiver import Receiver

REPORTER, SECURITY_MANAGER, DEVELOPER, MAINTAINER, OWNER = 20, 25, 30, 40, 50
READ_TOKEN, WRITE_TOKEN = "glpat-made-up-read-0001", "glpat-made-up-write-0001"
DAY_MS = 86_400_000


@dataclass
class Login:
    """A token with its user. `levels` has its roles by path, and the highest above a place counts there."""

    id: int
    username: str
    scopes: tuple = ("read_api",)
    levels: dict = field(default_factory=dict)
    is_admin: bool = False
    expires_at: date | None = None
    is_auditor: bool = False
    """GitLab shows this to administrators alone."""


@dataclass
class Account:
    username: str
    state: str = "active"
    bot: bool = False
    public_email: str = ""
    member: bool = False
    enterprise: bool = False
    """These two are of the group acme."""


class Refusal(Exception):
    def __init__(self, status, body, headers=None):
        kind = {"text": body} if isinstance(body, str) else {"data": body}
        make = web.Response if isinstance(body, str) else web.json_response
        self.response = make(status=status, headers=headers, **kind)


def _refusal(status, words):
    return Refusal(status, {"message": f"{status} {words}"})


class Gitlab:
    def __init__(self, *, tls=None):
        self._server = Receiver(self._answer, tls=tls)
        self.logins = {
            READ_TOKEN: Login(1, "root", levels={"acme": OWNER}, is_admin=True),
            WRITE_TOKEN: Login(1, "root", ("api",), {"acme": OWNER}, is_admin=True),
        }
        self.groups = {1: "acme", 2: "acme/platform", 3: "other"}
        self.projects = {11: "acme/app", 12: "acme/platform/api", 13: "acme/audit-canary", 14: "other/shared"}
        self.shared_with_acme = {14}
        self.plan, self.admin_mode, self.silent_mode = "ultimate", False, False
        self.version = (19, 3)
        self.compliance_off = set()
        """The projects in which "Security and compliance" is switched off."""
        self.rate_limit = None
        """Requests, and the seconds in which they may come."""
        self.link_base = None
        """GitLab builds a Link from its own idea of its address."""
        self.clock_ms = 0
        """How far its clock is ahead."""
        self.before = None
        """A function of the request, which may return a response in GitLab's place."""
        self.users = {1: Account("root")}
        self.has_enterprise_users = False
        """Only GitLab.com has."""
        self.user_limit = 300, 600
        """Of `GET /users/:id`, for each caller who cannot read all resources."""
        self.user_seconds = 0
        """How long that request takes."""
        self._looked_up = {}
        self.rows, self.streams = [], Streams(self)
        self.refused_for_rate = 0
        self._ids, self._window, self._downloads, self._sends = itertools.count(1000), (0, 0), [], set()

    url = property(lambda self: self._server.url)
    requests = property(lambda self: self._server.requests)

    def start(self):
        self._server.start()
        return self

    def stop(self):
        self._server.stop()

    def close(self):
        self.flush()
        self._server.close()

    def asked(self, pattern):
        return [request for request in list(self.requests) if re.search(pattern, request.path)]

    def save(
        self, count=1, *, path="acme/app", stream=True, ago=0, kind="member_updated", author=7, **details
    ):
        """Save events, and return them as the stream has them.

        A `path` of None is a user's event. A `kind` of None is from GitLab's older code, which saves no name
        and streams only the events of groups and projects.
        """
        events = [self._event(path, ago, kind, author, details) for _ in range(count)]
        self.rows += events
        if stream and (kind or path):
            self._server._call(self._stream(events))
        return events

    def git_operation(self):
        """It is streamed, and not saved."""
        event = self._event("acme/app", 0, "repository_git_operation", 7, {}) | {"id": str(uuid.uuid4())}
        self._server._call(self._stream([event]))
        return event

    def audit_later(self, path, kind, author, **details):
        """From within a request."""
        self.rows.append(event := self._event(path, 0, kind, author, details))
        self._sends.add(task := asyncio.create_task(self._stream([event])))
        task.add_done_callback(self._sends.discard)

    def flush(self):
        async def wait():
            await asyncio.gather(*self._sends)

        self._server._call(wait())

    def _event(self, path, ago, kind, author, details):
        places = [("Group", self.groups), ("Project", self.projects)]
        entity_type, entity_id = next(
            ((name, n) for name, paths in places for n, one in paths.items() if one == path), ("User", author)
        )
        twice = {
            "author_name": f"user{author}",
            "ip_address": "192.0.2.10",
            "entity_path": path or f"user{author}",
            "target_id": entity_id,
            "target_type": entity_type,
            "target_details": path or f"user{author}",
        }
        return {
            "id": next(self._ids),
            "author_id": author,
            "entity_id": entity_id,
            "entity_type": entity_type,
            "details": ({"event_name": kind} if kind else {}) | {"author_class": "User", **twice, **details},
            "created_at": rfc3339(now_ms() + self.clock_ms - int(ago * 1000)),
            "event_type": kind or "audit_operation",
            **twice,
        }

    async def _stream(self, events):
        if self.silent_mode or self.plan != "ultimate":
            return
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=8)) as session:
            for event in events:
                for url, headers in self.streams.targets(event):
                    assert url.startswith("http://127.0.0.1:"), "the stand-in posts only to loopback"
                    try:
                        async with session.post(url, data=json.dumps(event), headers=headers):
                            pass
                    except (aiohttp.ClientError, OSError):
                        pass

    async def _answer(self, request):
        response = self.before(request) if self.before else None
        if response is None:
            headers = {}
            try:
                self._throttle(headers)
                response = await self._route(request)
            except Refusal as refusal:
                response = refusal.response
            response.headers.update(headers)
        response.headers["Date"] = formatdate(time.time() + self.clock_ms / 1000, usegmt=True)
        return response

    def _throttle(self, headers):
        if self.rate_limit:
            (most, seconds), now = self.rate_limit, time.time()
            period = int(now // seconds)
            self._window = period, self._window[1] + 1 if self._window[0] == period else 1
            reset, seen = (period + 1) * seconds, self._window[1]
            told = {"Limit": most, "Observed": seen, "Remaining": max(most - seen, 0), "Reset": reset}
            headers |= {f"RateLimit-{name}": str(value) for name, value in told.items()}
            if seen > most:
                self.refused_for_rate += 1
                raise Refusal(429, "Retry later\n", {"Retry-After": str(reset - int(now))})

    def _login(self, request):
        token = request.headers.get("PRIVATE-TOKEN") or request.headers.get("Authorization", "")[7:]
        if (login := self.logins.get(token)) is None:
            raise _refusal(401, "Unauthorized")
        if login.expires_at and login.expires_at <= datetime.now(UTC).date():
            raise Refusal(401, {"error": "invalid_token", "error_description": "Token is expired."})
        return login

    def is_admin(self, login):
        return login.is_admin and (not self.admin_mode or "admin_mode" in login.scopes)

    def level(self, login, path):
        held = [level for place, level in login.levels.items() if f"{path}/".startswith(f"{place}/")]
        return OWNER if self.is_admin(login) else max(held, default=REPORTER if login.is_auditor else 0)

    def _with_least_role(self, login, query, places):
        least = int(query.get("min_access_level", 0))
        return [(n, path) for n, path in places.items() if self.level(login, path) >= least]

    async def _route(self, request):
        path, query, login = request.path.partition("?")[0], dict(request.raw.query), self._login(request)
        if path == "/api/v4/personal_access_tokens/self":
            expiry = login.expires_at and login.expires_at.isoformat()
            return web.json_response({"id": 5, "scopes": login.scopes, "active": True, "expires_at": expiry})
        is_about_a_user = re.fullmatch(r"/api/v4/(user|users/-?\d+)", path)
        if not {"api", "read_api", *(["read_user"] if is_about_a_user else [])} & set(login.scopes):
            raise Refusal(403, {"error": "insufficient_scope", "scope": "api read_api"})
        if (request.method, path) == ("POST", "/api/graphql"):
            return web.json_response(self.streams.execute(json.loads(request.body), login))
        if path == "/api/v4/version":
            return web.json_response({"version": "{}.{}.1-ee".format(*self.version), "revision": "0abc"})
        if path == "/api/v4/user":
            admin = {"is_admin": True} if login.is_admin else {}
            return web.json_response({"id": login.id, "username": login.username, **admin})
        if is_about_a_user:
            await asyncio.sleep(self.user_seconds)
            return self._user(login, int(path.rpartition("/")[2]))
        if path == "/api/v4/audit_events":
            if not self.is_admin(login) or self.plan == "free":
                raise _refusal(403, "Forbidden")
            return self._audit_events(path, query, self.rows)
        if found := re.fullmatch(r"/api/v4/(groups|projects)/([^/]+)(/.*)?", path):
            return self._of_a_place(path, query, login, found[1], unquote(found[2]), found[3] or "")
        raise Refusal(404, {"error": "404 Not Found"})

    def _user(self, login, number):
        reads_all = self.is_admin(login) or login.is_auditor
        if not reads_all:
            (most, seconds), now = self.user_limit, time.time()
            times = [at for at in self._looked_up.get(login.id, ()) if at > now - seconds]
            self._looked_up[login.id] = [*times, now]
            if len(times) >= most:
                self.refused_for_rate += 1
                words = {"error": "This endpoint has been requested too many times. Try again later."}
                raise Refusal(429, {"message": words}, {"Retry-After": str(seconds)})
        if number not in self.users:
            raise _refusal(404, "User Not Found")
        return web.json_response(self._account(number, email=reads_all, bot=True))

    def _account(self, number, *, email, bot):
        one = self.users[number]
        shown = {"id": number, "username": one.username, "name": one.username.title(), "state": one.state}
        if bot:
            shown |= {"bot": one.bot, "public_email": one.public_email}
        return shown | ({"email": f"{one.username}@corp.example"} if email else {})

    def _of_a_place(self, path, query, login, kind, name, rest):
        places, entity_type = (self.groups, "Group") if kind == "groups" else (self.projects, "Project")
        number = next((n for n, one in places.items() if name.lower() in (str(n), one)), None)
        if number is None or not (level := self.level(login, places[number])):
            raise _refusal(404, f"{entity_type} Not Found")
        own = places[number]
        if rest == "":
            return web.json_response(
                {"id": number, "full_path" if kind == "groups" else "path_with_namespace": own}
            )
        if rest == "/audit_events":
            audits = login.is_auditor or level == SECURITY_MANAGER
            is_off = kind == "projects" and number in self.compliance_off and self.version >= (19, 0)
            if (level < DEVELOPER and not audits) or is_off or self.plan == "free":
                raise _refusal(403, "Forbidden")
            rows = [
                row for row in self.rows if (row["entity_type"], row["entity_id"]) == (entity_type, number)
            ]
            if level < (OWNER if kind == "groups" else MAINTAINER) and not (
                audits and self.version >= (19, 3)
            ):
                rows = [row for row in rows if row["author_id"] == login.id]
            return self._audit_events(path, query, rows)
        if rest == f"/members/all/{login.id}" and (held := login.levels.get(own.partition("/")[0])):
            return web.json_response({"id": login.id, "access_level": held})
        if (own, rest) == ("acme", "/enterprise_users") and self.has_enterprise_users:
            if level < OWNER:
                raise _refusal(403, "Forbidden")
            name = query.get("username")
            chosen = [n for n, one in self.users.items() if one.enterprise and name in (None, one.username)]
            return self._by_offset(path, query, [self._account(n, email=True, bot=True) for n in chosen])
        if (own, rest) == ("acme", "/members/all"):
            members = [
                self._account(n, email=self.is_admin(login) or (one.enterprise and level == OWNER), bot=False)
                for n, one in self.users.items()
                if one.member
            ]
            return self._by_offset(path, query, members)
        if (kind, rest) == ("groups", "/descendant_groups"):
            groups = self._with_least_role(login, query, places)
            below = [{"id": n, "full_path": one} for n, one in groups if one.startswith(f"{own}/")]
            return self._by_offset(path, query, below)
        if (kind, rest) == ("groups", "/projects"):
            deep, shared = _flag(query, "include_subgroups", False), _flag(query, "with_shared", True)
            projects = [
                {"id": n, "path_with_namespace": one}
                for n, one in self._with_least_role(login, query, self.projects)
                if (one.startswith(f"{own}/") and (deep or one.rpartition("/")[0] == own))
                or (shared and own == "acme" and n in self.shared_with_acme)
            ]
            return self._by_offset(path, query, projects)
        if (kind, rest) == ("projects", "/repository/archive.zip") and level >= REPORTER:
            self._downloads = [at for at in self._downloads if at > time.time() - 60] + [time.time()]
            if len(self._downloads) > 5:
                raise Refusal(429, {"message": {"error": "This archive has been requested too many times."}})
            self.audit_later(own, "repository_download_operation", login.id)
            return web.Response(body=b"PK\5\6" + bytes(18), content_type="application/zip")
        raise _refusal(404, "Not found")

    def _audit_events(self, path, query, rows):
        first, last = (parse_ms(query.get(key)) for key in ("created_after", "created_before"))
        if first and last and last - first > 30 * DAY_MS:
            raise Refusal(400, {"error": "a query may span 30 days at most"})
        for key, keeps in (("created_after", str.__ge__), ("created_before", str.__le__)):
            if key in query:
                if (limit := parse_ms(query[key])) is None:
                    raise Refusal(400, {"error": f"{key} is invalid"})
                limit = rfc3339(limit)
                rows = [row for row in rows if keeps(row["created_at"], limit)]
        rows = sorted(rows, key=lambda row: -row["id"])
        if query.get("pagination") != "keyset":
            return self._by_offset(path, query, [_as_listed(row) for row in rows], totals=False)
        if (query.get("order_by", "id"), query.get("sort", "desc")) != ("id", "desc"):
            raise Refusal(405, {"error": "Keyset pagination is not yet available for this type of request"})
        if "cursor" in query:
            try:
                below = int(json.loads(base64.b64decode(query["cursor"]))["id"])
            except ValueError:
                raise Refusal(400, {"error": "cursor is invalid"}) from None
            rows = [row for row in rows if row["id"] < below]
        size, headers = _page_size(query), {}
        if len(rows) > size:
            cursor = base64.b64encode(json.dumps({"id": str(rows[size - 1]["id"]), "_kd": "n"}).encode())
            headers["Link"] = self._link(path, query | {"cursor": cursor.decode()}, "next")
        return web.json_response([_as_listed(row) for row in rows[:size]], headers=headers)

    def _by_offset(self, path, query, items, *, totals=True):
        size, page = _page_size(query), int(query.get("page", 1))
        more = len(items) > page * size
        links = [self._link(path, query | {"page": page + 1}, "next")] * more
        headers = {"X-Page": str(page), "X-Per-Page": str(size), "X-Next-Page": str(page + 1) * more}
        headers["Link"] = ", ".join([*links, self._link(path, query | {"page": 1}, "first")])
        if totals and len(items) <= 10_000:
            headers["X-Total"] = str(len(items))
        return web.json_response(items[(page - 1) * size : page * size], headers=headers)

    def _link(self, path, query, relation):
        return f'<{self.link_base or self.url}{path}?{urlencode(query)}>; rel="{relation}"'


def in_days(days):
    return datetime.now(UTC).date() + timedelta(days=days)


def _flag(query, name, default):
    return query.get(name, str(default)).lower() == "true"


def _page_size(query):
    return min(int(query.get("per_page", 20)), 100)


def _as_listed(row):
    """Seven keys, with Ruby's text for `from` and `to`, and the author's address added."""
    details = row["details"] | {"author_email": f"user{row['author_id']}@example.com"}
    for key in details.keys() & {"from", "to"}:
        value = details[key]
        details[key] = "" if value is None else value if isinstance(value, str) else ruby(value)
    kept = {key: row[key] for key in ("id", "author_id", "entity_id", "entity_type", "created_at")}
    return kept | {"event_name": details.get("event_name"), "details": details}


def ruby(value):
    return json.dumps(value, separators=(", ", "=>"))

"""Users, with a real Redis and the stand-in for GitLab. Each enricher stands for a worker."""

import asyncio
import json

import pytest
from aiohttp import web

from relay import notices
from relay.cli.samples import sample_events
from relay.config.load import Needs
from relay.config.schema import Enrich
from relay.enrich import users as users_module
from relay.enrich.enricher import Enricher
from relay.enrich.subjects import subjects_of
from relay.events import Event
from relay.process.load_config import load_config
from relay.store import Store
from relay.store.gitlab import users as cache_module
from tests.enrich.conftest import OWNER_TOKEN
from tests.gitlab.setups import sources
from tests.gitlab.standin import Account
from tests.harness.events import event

USERS = Enrich(users=True)
LOOK_UP = r"/users/-?\d+"


def stored(fields, ref=0, source="gitlab"):
    return Event(ref, source, fields["event_type"], 0, json.dumps(fields).encode())


def about(user, kind, **details):
    places = {"entity_type": "User", "entity_id": user, "target_type": "User", "target_id": user}
    return stored(event(event_type=kind, **places, details={"author_class": "User", **details}))


async def authors(enricher, *ids, source="gitlab"):
    events, lacking = await enricher.add(USERS, [stored(event(author_id=n), n, source) for n in ids])
    return [one.fields().get("relay_author", {}) for one in events], lacking


async def username(enricher, user, **options):
    return (await authors(enricher, user, **options))[0][0].get("username")


async def eventually(check):
    async with asyncio.timeout(60):
        while not await check():
            await asyncio.sleep(0.02)


def trouble():
    return [one.text for one in notices.current() if one.code == "users_unavailable"]


@pytest.fixture
async def worker(make_relay, redis_server, gitlab, monkeypatch):
    monkeypatch.setattr(
        users_module, "WAIT_SECONDS", 30
    )  # A starved machine must not look like a slow GitLab.
    monkeypatch.setattr(users_module, "_RETRY_SECONDS", 0.05)
    made = []

    def make(more=None, **api):
        relay = make_relay(
            start=False,
            redis={"url": redis_server.url},
            sources=sources(gitlab, **api) | (more or {}),
            destinations={"out": {"type": "stdout", "enrich": {"users": True}}},
        )
        store = Store(load_config(relay.path, Needs.EVERYTHING).config)
        enricher = Enricher(store)
        enricher.configure(store.config)
        enricher.store = store
        made.append(enricher)
        return enricher

    yield make
    for enricher in made:
        await enricher.close()
        await enricher.store.close()
    assert not trouble()


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, (7, 0)),
        ({"author_id": "7"}, (7, 0)),
        ({"target_type": "User", "target_id": 8}, (7, 8)),
        ({"author_id": -3, "details": {"author_class": "DeployKey"}}, (0, 0)),
        ({"author_id": 7, "details": {"author_class": "DeployToken"}}, (0, 0)),
        ({"author_id": 7, "details": {"author_class": "Gitlab::Audit::CiRunnerTokenAuthor"}}, (0, 0)),
        ({"author_id": -1, "author_name": "root", "target_type": "User", "target_id": -1}, (0, 0)),
        ({"author_id": "7/../../groups"}, (0, 0)),
        ({"author_id": 10**30}, (0, 0)),
        ({"author_id": True}, (0, 0)),
        ({"relay_author": {"username": "as.archived"}}, (0, 0)),
    ],
)
def test_only_a_users_id_is_taken_for_one(fields, expected):
    assert subjects_of(stored(event(**fields))) == (*expected, "192.0.2.10")


def test_a_sample_names_no_user():
    assert {subjects_of(stored(sample))[:2] for sample in sample_events()} == {(0, 0)}


@pytest.mark.parametrize(
    ("api", "enterprise", "emails"),
    [
        ({}, False, ["mvirtanen@corp.example", "tokonkwo@corp.example", "project_11_bot@corp.example"]),
        (
            {"token": OWNER_TOKEN, "group": "acme/platform"},
            True,
            ["mvirtanen@corp.example", "t@public.example", None],
        ),
        ({"token": OWNER_TOKEN, "group": "acme"}, False, [None, "t@public.example", None]),
    ],
)
async def test_workers_ask_once_for_what_the_token_may_see(worker, gitlab, api, enterprise, emails):
    gitlab.has_enterprise_users = enterprise
    answers = await asyncio.gather(*(authors(worker(**api), 7, 8, 9, 404, -2) for _ in range(3)))
    for found, lacking in [*answers, await authors(worker(**api), 7, 8, 9, 404, -2)]:
        assert [(one["username"], one["state"], one["bot"]) for one in found[:3]] == [
            ("mvirtanen", "active", False),
            ("tokonkwo", "blocked", False),
            ("project_11_bot", "active", True),
        ]
        assert ([one.get("email") for one in found[:3]], found[3:], lacking) == (emails, [{}, {}], set())
    assert len(gitlab.asked(LOOK_UP)) == 4


async def test_an_id_belongs_to_its_sources_gitlab(worker, make_gitlab):
    other = make_gitlab()
    other.users[7] = Account("someone.else")
    more = {"other": sources(other, tokens=())["gitlab"], "plain": {"tokens": ["another-test-token-0002"]}}
    mixed = [stored(event(), n, source) for n, source in enumerate(("gitlab", "other", "plain", "removed"))]
    events, lacking = await worker(more).add(USERS, mixed)
    names = [one.fields().get("relay_author", {}).get("username") for one in events]
    assert (names, lacking) == (["mvirtanen", "someone.else", None, None], set())


async def test_a_change_that_one_worker_sees_renews_the_user_for_all(worker, gitlab):
    first, second = worker(), worker()
    assert await username(first, 7) == "mvirtanen"
    changes = [about(7, "user_username_updated"), about(7, "audit_operation", change="email address")]
    for n, change in enumerate(changes):
        gitlab.users[7].username = f"renamed{n}"
        await second.notice_changes(
            [about(7, "audit_operation", **{"with": "standard"}), about(8, change.type)]
        )
        assert await username(first, 7) != f"renamed{n}"
        await second.notice_changes([change])
        assert await username(first, 7) == f"renamed{n}"


async def test_an_answer_from_before_a_change_is_not_stored(worker):
    cache = worker()._users["gitlab"].cache
    version, _ = await cache.read([7])
    await cache.forget([7])
    assert not await cache.save(version, {7: b"[0,null]"})


async def test_an_old_entry_is_used_while_it_is_renewed(worker, gitlab, monkeypatch):
    await username(worker(), 7)
    gitlab.users[7].username, later = "renamed", users_module.now_ms() + 2 * 3600_000
    monkeypatch.setattr(users_module, "now_ms", lambda: later)
    enricher = worker()
    assert await username(enricher, 7) == "mvirtanen"

    async def is_renewed():
        return await username(enricher, 7) == "renamed"

    await eventually(is_renewed)


async def test_the_cache_is_bounded_and_all_its_keys_expire(worker, monkeypatch):
    monkeypatch.setattr(cache_module, "MOST_USERS", 5)
    enricher = worker()
    await authors(enricher, *range(100, 130))
    link = enricher.store.link
    assert await link.call("HLEN", enricher._users["gitlab"].cache.key) == 5
    assert -1 not in [await link.call("TTL", key) for key in await link.ask("", "KEYS", "*")]


async def test_workers_together_keep_within_the_limit_and_lists_save_requests(worker, gitlab):
    gitlab.has_enterprise_users = True
    gitlab.users |= {n: Account(f"u{n}", member=True, enterprise=n < 1100) for n in range(1000, 1400)}
    first, second = (worker(token=OWNER_TOKEN, group="acme") for _ in range(2))
    found, lacking = await authors(first, *range(1000, 1400))
    assert (found[0]["email"], found[-1]["username"], lacking) == ("u1000@corp.example", "u1399", set())
    assert not gitlab.asked(LOOK_UP)

    answers = await asyncio.gather(authors(first, *range(2000, 2200)), authors(second, *range(3000, 3200)))
    assert sum(len(lacking) for _, lacking in answers) == 400 - 270
    assert (len(gitlab.asked(LOOK_UP)), gitlab.refused_for_rate) == (270, 0)
    assert "limit" in trouble()[0]
    assert await username(second, 1000) == "u1000"


async def test_a_member_from_the_list_is_looked_up_once_its_events_come(worker, gitlab, monkeypatch):
    monkeypatch.setattr(users_module, "_IN_MEMORY_SECONDS", 0)
    gitlab.users |= {n: Account(f"u{n}", member=True, bot=True) for n in range(1000, 1200)}
    enricher = worker(token=OWNER_TOKEN, group="acme")
    await authors(enricher, *range(1000, 1100))

    async def is_known_as_a_bot():
        return (await authors(enricher, 1150))[0][0].get("bot")

    await eventually(is_known_as_a_bot)
    assert len(gitlab.asked(LOOK_UP)) <= 101


async def test_a_limit_that_gitlab_announces_holds_all_workers_and_leaves_half_to_polling(worker, gitlab):
    gitlab.rate_limit = 60, 10**9
    assert (await authors(worker(), *range(100, 190)))[1]
    asked = len(gitlab.asked(LOOK_UP))
    assert (await authors(worker(), 7))[1] == {7}
    assert len(gitlab.asked(LOOK_UP)) == asked <= 40


@pytest.mark.parametrize("fault", ["slow", "failing"])
async def test_delivery_waits_once_for_a_bad_gitlab_and_again_when_it_is_back(
    worker, gitlab, monkeypatch, fault
):
    enricher = worker()
    assert await username(enricher, 7) == "mvirtanen"
    with monkeypatch.context() as patch:
        patch.setattr(users_module, "WAIT_SECONDS", 0.2)
        if fault == "slow":
            gitlab.user_seconds = 1
        else:
            gitlab.before = lambda request: web.Response(status=502)
        found, lacking = await authors(enricher, 7, 8)
        assert (found[0]["username"], found[1], lacking, len(trouble())) == ("mvirtanen", {}, {8}, 1)
    # It may wait for 30 s again, and so would get these if it did.
    assert (await authors(enricher, 9, 41))[1] == {9, 41}
    gitlab.before, gitlab.user_seconds = None, 0

    async def is_back():
        return not trouble()

    await eventually(is_back)
    enricher._users["gitlab"]._idle_since -= 30
    assert await username(enricher, 2) == "olga"


async def test_short_waits_do_not_add_up_over_a_backlog(worker, gitlab, monkeypatch):
    monkeypatch.setattr(users_module, "WAIT_SECONDS", 0.5)
    gitlab.user_seconds, enricher = 0.3, worker()
    lacking = [(await authors(enricher, user))[1] for user in range(100, 130)]
    assert sum(map(len, lacking)) > 15

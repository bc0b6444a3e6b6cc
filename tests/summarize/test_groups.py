"""Which events are counted together, what a summary states, and the setting itself."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from relay.config.destination import Summarize
from relay.store.summaries import MOST_ADDRESSES
from relay.summarize.groups import Grouping, Sorter
from relay.summarize.members import MemberReader
from relay.summarize.replay import ReplayGroups
from relay.summarize.totals import summary
from tests.gitlab_shapes import SHAPES, received, streamed
from tests.harness.commands import run
from tests.harness.events import event
from tests.harness.stage import stored
from tests.seal.vaults import Vault

JOB_TOKEN = "user_authenticated_using_job_token"


def git(action="git-upload-pack", **message):
    return {"details": {"author_class": "User", "custom_message": {"action": action, **message}}}


def groups_of(events, **settings):
    """Each event's group, or None. The first of a group is counted too."""
    sorter = Sorter(Grouping(Summarize(every=3600, **settings)))
    sorter.add(enumerate(events))
    sorter.add([(group.first_number, events[group.first_number]) for group in sorter.groups.values()])
    found = {number: group for group in sorter.groups.values() for number in group.numbers}
    return [found.get(number) for number in range(len(events))]


def groups(*items, **settings):
    return groups_of(stored(items), **settings)


def summary_of(group):
    return summary("s", group.totals("null")).fields()


@pytest.mark.parametrize(
    "item",
    [
        event(**git("git-receive-pack", verb="push")),
        event(event_type="user_created"),
        event(relay_test=True),
        event(relay_summary={"count": 1}),
        event(created_at="yesterday"),
        event(ip_address=["10.0.0.1"]),
        event(author_name="x" * 5000),
        event(**git(written_bytes="many")),
        event(**git(written_bytes=-1)),
        b"git-upload-pack",
    ],
)
def test_pushes_other_types_samples_and_anything_odd_go_whole(item):
    assert [one is None for one in groups(event(), item)] == [False, True]


@pytest.mark.parametrize(
    ("owner", "step"), [(MemberReader, "read_slowly"), (Grouping, "window"), (Grouping, "kind")]
)
def test_an_event_that_raises_at_any_step_goes_whole_and_the_rest_are_counted(monkeypatch, owner, step):
    sorter = Sorter(Grouping(Summarize(every=3600)))
    first, odd, last = stored([event(), event(target_id=[], created_at="2026-03-05T00:00:00Z"), event()])
    sorter.add([(0, first)])
    monkeypatch.setattr(owner, step, lambda *_: 1 / 0)
    assert sorter.add([(1, odd)]) == [odd]
    monkeypatch.undo()
    assert sorter.add([(2, last)]) == []
    assert [group.numbers for group in sorter.groups.values()] == [[2]]


@pytest.mark.parametrize(
    ("one", "other", "together"),
    [
        ({"ip_address": "10.1.2.3"}, {"ip_address": "fd00::1"}, True),
        ({"created_at": "2026-03-04T05:00:00Z"}, {"created_at": "2026-03-04T06:59:59.999+01:00"}, True),
        ({"event_type": JOB_TOKEN, "target_id": 1}, {"event_type": JOB_TOKEN, "target_id": 2}, True),
        (git(protocol="ssh"), git(protocol="http"), True),
        ({}, {"ip_address": "192.0.2.11"}, False),
        ({"ip_address": "10.1.2.3"}, {"ip_address": ""}, False),
        ({"author_id": -3, "author_name": "argocd"}, {"author_id": -3, "author_name": "backup"}, False),
        ({"author_id": 1}, {"author_id": True}, False),
        ({"author_id": 1}, {"author_id": 1.0}, False),
        ({"entity_path": "x" * 300}, {"entity_path": "x" * 300}, True),
        ({}, {"entity_id": 30}, False),
        ({}, {"event_type": JOB_TOKEN}, False),
        (git(verb="pull"), git(verb="clone"), False),
        (git(), git(verb="pull"), False),
        ({}, {"created_at": "2026-03-04T06:00:00Z"}, False),
    ],
)
def test_the_default_groups(one, other, together):
    first, second = groups(event(**one), event(**other))
    assert (first.name == second.name) == together


def test_a_by_of_ones_own_tells_private_addresses_apart():
    items = event(ip_address="10.0.0.1"), event(ip_address="10.0.0.2")
    assert len({one.name for one in groups(*items, by=("ip_address",))}) == 2


def test_the_id_of_a_replayed_summary_says_nothing_of_what_redaction_may_hide():
    def ids(*items):
        replay, found = ReplayGroups(None, "siem", Summarize(every=3600)), stored(items)
        replay.whole([replace(one, ref=ref) for ref, one in enumerate(found)])
        return [one.summary.id() for pack in replay.summaries(of_all=True) for one in pack]

    one, other = event(), event(author_name="Someone", ip_address="192.0.2.99")
    assert ids(one, one) == ids(other, other)
    assert len({*ids(one, one), *ids(one, one, one), *ids(one, other, one, one, other)}) == 4


def test_a_replay_closes_a_group_with_many_addresses_and_the_next_event_goes_whole():
    items = [event(id=n, ip_address=f"10.0.{n // 250}.{n % 250}") for n in range(MOST_ADDRESSES + 4)]
    replay = ReplayGroups(None, "siem", Summarize(every=3600))
    whole = replay.whole([replace(one, ref=ref) for ref, one in enumerate(stored(items))])
    made = [one.summary.fields()["relay_summary"] for pack in replay.summaries(of_all=True) for one in pack]
    assert [one.ref for one in whole] == [0, MOST_ADDRESSES + 1]
    assert [(one["count"], len(one["addresses"])) for one in made] == [(MOST_ADDRESSES,) * 2, (2, 2)]


def test_match_replaces_the_default_and_unless_narrows_it():
    items = event(), event(author_id=8), event(event_type="user_created")
    assert list(map(bool, groups(*items, unless={"author_id": ("8",)}))) == [True, False, False]
    assert list(map(bool, groups(*items, match={"event_type": ("user_*",)}))) == [False, False, True]
    assert list(map(bool, groups(*items, unless={"relay.severity": ("*",)}))) == [False, False, False]


def test_a_summary_states_only_what_is_true_of_all_its_events():
    held, _ = groups(
        event(author_id=1, created_at="2026-03-04T05:30:00Z", **git(written_bytes=5)),
        event(author_id=2, entity_id=30, ip_address="10.0.0.1", **git(written_bytes=7)),
        by=("entity_type", "details.custom_message.action", "details.absent"),
    )
    assert summary_of(held) == {
        "id": "s",
        "event_type": "repository_git_operation",
        "created_at": "2026-03-04T05:30:00.000Z",
        "entity_type": "Project",
        "details": {"custom_message": {"action": "git-upload-pack"}},
        "relay_summary": {
            "count": 2,
            "first_at": "2026-03-04T05:06:07.089Z",
            "last_at": "2026-03-04T05:30:00.000Z",
            "addresses": ["10.0.0.1", "192.0.2.10"],
            "written_bytes": 12,
        },
    }


HOURLY = {"type": "stdout", "summarize": {"every": "1h"}}
GIT = {"match": {"event_type": "repository_*"}}


@pytest.mark.parametrize(
    ("routes", "warns"),
    [
        ([{"to": ["siem", "all"]}], False),
        ([{"to": ["siem"], **GIT}, {"to": ["all"]}], False),
        ([{"to": ["siem"]}, {"to": ["all"], "unless": GIT["match"]}], True),
        ([{"to": ["siem"]}, {"to": ["all"], "match": {"relay.severity": "high"}}], True),
    ],
)
def test_check_warns_unless_another_destination_keeps_the_originals(make_relay, routes, warns):
    relay = make_relay(start=False, destinations={"siem": HOURLY, "all": {"type": "stdout"}}, routes=routes)
    assert ("no other destination" in run(relay, "check").output) == warns


def test_check_warns_of_a_sealed_summary_and_of_misspelt_fields(make_relay, tmp_path):
    vault = Vault(tmp_path)
    sealed = {"type": "archive", "path": vault.path, "seal": {"key": vault.key_path}}
    summarize = {"every": "1h", "by": ["autor_id"], "unless": {"entity_pth": "x"}}
    relay = make_relay(start=False, destinations={"vault": sealed | {"summarize": summarize}})
    output = run(relay, "check").output
    assert all(words in output for words in ("'vault' is sealed", "'author_id'", "'entity_path'"))


@pytest.mark.parametrize(
    "wrong",
    [
        {"every": "10ms"},
        {"every": "9999999d"},
        {"by": ["id"]},
        {"by": ["relay.severity"]},
        {"match": {"author_id": []}},
    ],
)
def test_settings_that_cannot_work_are_refused(make_relay, wrong):
    relay = make_relay(start=False, destinations={"siem": HOURLY | {"summarize": {"every": "1h"} | wrong}})
    result = relay.command("check")
    assert result.returncode
    assert f"summarize.{next(iter(wrong))}" in result.stderr


@pytest.mark.parametrize("shape", SHAPES)
def test_each_of_gitlabs_shapes_is_read_as_the_stream_is(shape):
    fields = streamed("repository_git_operation", {"action": "git-upload-pack", "written_bytes": 5})
    one, other = groups_of([received(fields), received(SHAPES[shape](fields))])
    counted = summary_of(one)["relay_summary"]
    assert one is other
    assert (counted["addresses"], counted["written_bytes"]) == ([fields["ip_address"]], 10)


def test_a_message_counts_where_a_setting_names_it():
    items = [event(event_type=JOB_TOKEN, details={"custom_message": text}) for text in ("job 1", "job 2")]
    assert len({one.name for one in groups(*items)}) == 1
    assert len({one.name for one in groups(*items, by=("details.custom_message",))}) == 2
    assert list(map(bool, groups(*items, unless={"details.custom_message": ("* 2",)}))) == [True, False]


ODD = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=3) | st.just("2026-03-04T05:06:07Z"),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["custom_message", "written_bytes", "user"]), inner, max_size=2)
    ),
)
KEYS = [
    "id",
    "time",
    "created_at",
    "details",
    "custom_message",
    "ip_address",
    "meta",
    "meta.user",
    "target_id",
]


@given(st.dictionaries(st.sampled_from(KEYS), ODD, max_size=3))
def test_an_odd_event_goes_whole_or_has_a_summary_and_does_not_affect_its_neighbour(changes):
    for by in (None, ("details", "details.custom_message.user", "meta", "meta.user")):
        plain, odd = groups(event(), event() | changes, match={"source": ("gitlab",)}, by=by)
        assert plain
        if odd:
            made = summary("s", odd.totals(odd.first_id))
            assert made.fields()["relay_summary"]["count"] == 1 + (odd is plain)


@pytest.mark.parametrize(
    ("path", "one", "other"),
    [
        ("ip_address", {"ip_address": "2"}, {}),
        ("target_id", {"target_id": 2}, {}),
        ("id", {"id": 2}, {"id": 3}),
        ("number", {"number": 2}, {"number": 3}),
        ("time", {"time": 2}, {}),
        ("id.b", {"id": {"b": 2}}, {"id": {"b": 3}}),
        ("a.b", {"a": {"b": 2}}, {"a": {"b": 3}}),
        ('a"b', {'a"b': 2}, {}),
        ("meta.user", {"meta.user": 2}, {}),
        ("details.meta", {"details": git()["details"] | {"meta": 2}}, git()),
        ("details.custom_message.meta.user", git(meta={"user": 2}), git()),
        ("details.custom_message.written_bytes", git(written_bytes=2), git(written_bytes=3)),
        ("details.custom_message.protocol", git(protocol=2), git(protocol=3)),
    ],
)
def test_what_was_decided_for_one_event_is_not_taken_for_another_that_differs(path, one, other):
    items = event() | other, event() | one, event() | other
    assert list(map(bool, groups(*items, unless={path: ("2",)}))) == [True, False, True]

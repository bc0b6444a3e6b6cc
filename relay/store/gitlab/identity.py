"""Ties polling's place and the record to a GitLab and group, so that they outlast the name of a source.

The keys keep the name that the source had first, which is where earlier releases look for them too. There,
the document `identity` says whose they are. Under any later name, the document `stored_as` points there.
"""

import re
from collections.abc import Mapping
from itertools import count
from typing import Annotated, NamedTuple

import msgspec

from relay.config.schema import GitlabApi
from relay.store import Store
from relay.store.gitlab import checks, polling
from relay.store.gitlab.polling import Slot

_IDENTITY = "identity"


class _Identity(msgspec.Struct):
    subject: str
    names: Annotated[list[str], msgspec.Meta(min_length=1)]
    """All that the source has had, the latest last."""


class _Place(msgspec.Struct):
    subject: str = ""


class _Watermark(msgspec.Struct):
    read_ms: int = 0
    place: _Place | None = None


class Names(NamedTuple):
    stored_as: str
    """In the keys of the watermark, the record and the poller's turn."""
    of_events: list[str]
    """The source's name and its earlier ones, which its events and counters bear."""


def subject_of(api: GitlabApi) -> str:
    return f"{api.url} {api.group or ''}"


def is_same(subject: str, other: str) -> bool:
    """Whether two subjects differ in their spelling at most."""
    one, two = (re.sub(r"(/api(/v4|/graphql)?)?/* ", " ", text.lower()) for text in (subject, other))
    return one == two


def latest_name(stored_as: str, documents: Mapping[bytes, bytes]) -> str:
    """Of the source whose documents these are. Raises ValueError."""
    stored = documents.get(_IDENTITY.encode())
    return msgspec.json.decode(stored, type=_Identity).names[-1] if stored else stored_as


async def names_of(store: Store, name: str, api: GitlabApi) -> Names:
    """It is not cached, so that all processes agree even after Redis has lost its data."""
    sources, subject = store.config.sources, subject_of(api)
    subjects = {one: subject_of(source.api) for one, source in sources.items() if source.api}
    # Two sources that poll one group side by side each get all of its events.
    twins = {one for one, other in subjects.items() if one != name and is_same(subject, other)}
    pointer = Slot(store, name, checks.STORED_AS, str)
    stored_as = await pointer.read() or name
    own = await Slot(store, stored_as, _IDENTITY, _Identity).read()
    if not (own and is_same(own.subject, subject) and name in own.names and twins.isdisjoint(own.names)):
        stored = await _read_all(store)
        stored_as = _share_out(stored, subjects | {name: subject})[name]
        earlier = stored[stored_as].names if stored_as in stored else []
        own = _Identity(subject, [one for one in earlier if one != name and one not in twins] + [name])
        await Slot(store, stored_as, _IDENTITY, _Identity).write(own)
        await pointer.write(stored_as)
    return Names(stored_as, [one for one in own.names if one == name or one not in sources])


async def _read_all(store: Store) -> dict[str, _Identity]:
    """By the name in their keys, those first that have read furthest."""
    found = []
    for name in await polling.stored_names(store):
        mark = await Slot(store, name, checks.WATERMARK, _Watermark).read()
        identity = await Slot(store, name, _IDENTITY, _Identity).read()
        if mark and not identity:  # Release 0.2.0 names the subject only in its latest round.
            identity = _Identity(mark.place.subject if mark.place else "", [name])
        if identity:
            found.append((-mark.read_ms if mark else 0, name, identity))
    return {name: identity for _, name, identity in sorted(found)}


def _share_out(stored: Mapping[str, _Identity], subjects: Mapping[str, str]) -> dict[str, str]:
    """Give each source the keys that fit it best, and no two the same."""
    fits = []
    for name, subject in sorted(subjects.items()):
        for n, (stored_as, identity) in enumerate(stored.items()):
            same = is_same(identity.subject, subject)
            # The name alone fits too: GitLab may have a new address, or the group a new path.
            if same or name in identity.names:
                fits.append((not same, identity.names[-1] != name, n, name, stored_as))
    given: dict[str, str] = {}
    for *_, name, stored_as in sorted(fits):
        if name not in given and stored_as not in given.values():
            given[name] = stored_as
    for name in subjects.keys() - given.keys():
        choices = (f"{name}@{n}" if n else name for n in count())
        given[name] = next(one for one in choices if one not in stored)
    return given

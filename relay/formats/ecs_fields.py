"""The objects of an ECS document. A field that is None is left out.

`relay template` reads the fields' types from here. Text is a keyword, unless it is marked otherwise.
"""

from typing import Annotated

import msgspec

Date = Annotated[str, "date"]
Ip = Annotated[str, "ip"]
Prose = Annotated[str, "text"]
Unindexed = Annotated[str, "unindexed"]


class _Fields(msgspec.Struct, omit_defaults=True, gc=False):
    pass


class EventFields(_Fields):
    action: str
    kind: str
    category: list[str]
    type: list[str]
    outcome: str
    severity: int
    id: str | None = None
    dataset: str | None = None
    created: Date | None = None
    original: Unindexed | None = None
    start: Date | None = None
    end: Date | None = None
    duration: int | None = None


class Identity(_Fields):
    id: str | None = None
    name: str | None = None


class Named(_Fields):
    """A user."""

    id: str | None = None
    name: str | None = None
    roles: list[str | None] | None = None
    target: "Named | None" = None
    changes: "Named | None" = None
    full_name: str | None = None
    email: str | None = None


class Geo(_Fields):
    country_iso_code: str | None = None
    country_name: str | None = None
    region_name: str | None = None
    city_name: str | None = None
    continent_code: str | None = None
    location: Annotated[dict[str, float], "geo_point"] | None = None


class AutonomousSystem(_Fields):
    number: int | None = None
    organization: Identity | None = None


class SourceFields(_Fields):
    ip: Ip
    geo: Geo | None = None
    network: AutonomousSystem | None = msgspec.field(default=None, name="as")


class Observer(_Fields):
    vendor: str
    product: str
    name: str


class Related(_Fields):
    user: list[str] | None = None
    ip: list[Ip] | None = None


class Author(_Fields):
    type: str
    name: str | None = None


class Entity(_Fields):
    type: str | None = None
    id: str | None = None
    path: str | None = None


class Target(_Fields):
    type: str | None = None
    id: str | None = None
    details: str | None = None


class Git(_Fields):
    action: str | None = None
    protocol: str | None = None
    verb: str | None = None


class RoleFields(_Fields):
    name: str
    before: str | None = None
    after: str | None = None


class SignInFields(_Fields):
    protocol: str | None = None
    factor: str | None = None
    is_mfa: bool | None = None


class GitlabFields(_Fields):
    """What ECS has no field for."""

    author: Author
    entity: Entity | None = None
    target: Target | None = None
    impersonator: Identity | None = None
    on_behalf_of: Identity | None = None
    git: Git | None = None
    role: RoleFields | None = None
    sign_in: SignInFields | None = None
    details: Prose | None = None


DOCUMENT = {
    "@timestamp": Date,
    "ecs.version": str,
    "event": EventFields,
    "message": Prose,
    "gitlab": GitlabFields,
    "user": Named,
    "group": Identity,
    "rule": Identity,
    "source": SourceFields,
    "observer": Observer,
    "related": Related,
    "labels.relay_test": str,
    "relay_truncated.original_bytes": int,
}
"""The top level, apart from the fields of summaries, findings and enrichment."""

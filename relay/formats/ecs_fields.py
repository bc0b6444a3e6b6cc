"""The objects of an ECS document. A field that is None is left out."""

import msgspec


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
    created: str | None = None
    original: str | None = None


class Named(_Fields):
    """A user or a group."""

    id: str | None = None
    name: str | None = None
    roles: list[str | None] | None = None
    target: "Named | None" = None
    changes: "Named | None" = None


class Observer(_Fields):
    vendor: str
    product: str
    name: str


class Related(_Fields):
    user: list[str] | None = None
    ip: list[str] | None = None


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
    impersonator: Named | None = None
    on_behalf_of: Named | None = None
    git: Git | None = None
    role: RoleFields | None = None
    sign_in: SignInFields | None = None
    details: str | None = None

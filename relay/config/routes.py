"""The settings of routes, and of their tests."""

import ipaddress
from typing import Annotated, Any

from msgspec import field

from relay.config.errors import SettingError
from relay.config.values import FieldPath, Scalar, Section, Text

Network = Annotated[
    ipaddress.IPv4Network | ipaddress.IPv6Network,
    Scalar(lambda text: ipaddress.ip_network(text, strict=False)),
]


class Operators(Section, kw_only=True, frozen=True):
    """All that are given must hold."""

    cidr: tuple[Network, ...] | None = None
    """An address in any of these networks."""
    exists: bool | None = None
    """Whether the field is present and not null."""
    gt: float | None = None
    """A number above this one."""
    lt: float | None = None
    """A number below this one."""

    def __post_init__(self) -> None:
        if self.cidr == () or (self.cidr, self.exists, self.gt, self.lt) == (None,) * 4:
            raise ValueError("needs a value for one of: cidr, exists, gt, lt")


Condition = tuple[str | Operators | None, ...]
"""Any one must hold. Text may hold `*`; None stands for JSON's null."""


def refuse_empty_lists(**clauses: dict[FieldPath, Condition]) -> None:
    for key, conditions in clauses.items():
        for path, condition in conditions.items():
            if not condition:
                raise SettingError(f"{key}.{path}", "an empty list matches nothing")


class Route(Section, kw_only=True, frozen=True):
    name: Text = ""
    """Shown by trace and status."""
    match: dict[FieldPath, Condition] = field(default_factory=dict)
    """The route takes an event if all of these fields match."""
    unless: dict[FieldPath, Condition] = field(default_factory=dict)
    """The route leaves an event out if all of these fields match."""
    to: tuple[str, ...]
    """The names of the destinations."""

    def __post_init__(self) -> None:
        if not self.to:
            raise SettingError("to", "names no destination")
        refuse_empty_lists(match=self.match, unless=self.unless)


class RouteTest(Section, kw_only=True, frozen=True):
    name: Text = ""
    """Shown by `relay check`."""
    source: str | None = None
    """The event's source. By default, the first."""
    event: dict[str, Any]
    """The event's fields, as GitLab sends them."""
    to: tuple[str, ...]
    """Exactly the destinations that must get it."""

"""The names of GitLab's audit event types, up to version 19.6."""

from functools import cache
from importlib.resources import files

from relay.events.decode import UNKNOWN_TYPE


@cache
def listed_types() -> frozenset[str]:
    """The types in GitLab's published list."""
    return frozenset(files(__package__).joinpath("event_types.txt").read_text("utf-8").split())


def known_types() -> frozenset[str]:
    """The listed types, GitLab's generic one, and the relay's name for an event without a type."""
    return listed_types() | {"audit_operation", UNKNOWN_TYPE}

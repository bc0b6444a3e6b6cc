"""Relays GitLab's audit event stream to SIEMs without losing an event."""

from relay import _moved

__version__ = "0.3.0"

_moved.install()

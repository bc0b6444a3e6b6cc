"""The `seal` section of a destination."""

from importlib import import_module
from typing import TYPE_CHECKING

from relay import import_lock
from relay.config import PositiveDuration, SettingError, Text
from relay.config.values import FilePath, Section

if TYPE_CHECKING:
    from relay.seal.keys import PrivateKey

_SHORTEST_SECONDS = 0.1


class Seal(Section, kw_only=True, frozen=True):
    key: FilePath
    second_key: FilePath | None = None
    """Signs too, for the time of a rotation."""
    every: PositiveDuration = 300.0
    heads_to: tuple[Text, ...] = ()
    """The destinations that get each new head as an event."""

    def __post_init__(self) -> None:
        if self.every < _SHORTEST_SECONDS:
            raise SettingError("every", "must be at least 100ms, since each digest is a file that stays")
        with import_lock.ONE_AT_A_TIME:
            import_module("relay.seal.keys")
        self.load_keys()

    def load_keys(self) -> "list[PrivateKey]":
        from relay.seal import keys  # Already imported, so the event loop need not wait for the lock.

        found = {}
        for setting, path in (("key", self.key), ("second_key", self.second_key)):
            try:
                if path is not None:
                    key = keys.load_private(path)
                    found[key.public.id] = key
            except keys.KeyFileError as error:
                raise SettingError(setting, str(error)) from None
        return list(found.values())


def feeds(seal: Seal | None) -> dict[str, str]:
    """For `DestinationSettings.feeds`."""
    return {f"seal.heads_to[{n}]": name for n, name in enumerate(seal.heads_to if seal else ())}

"""The `seal` section of a destination."""

from importlib import import_module
from typing import TYPE_CHECKING

from relay import import_lock
from relay.config import PositiveDuration, SettingError, Text
from relay.config.values import FilePath, Section

if TYPE_CHECKING:
    from relay.seal.keys import PrivateKey, PublicKey

_SHORTEST_SECONDS = 0.1


class Seal(Section, kw_only=True, frozen=True):
    key: FilePath
    second_key: FilePath | None = None
    """Signs too, for the time of a rotation."""
    every: PositiveDuration = 300.0
    heads_to: tuple[Text, ...] = ()
    """The destinations that get each new head as an event."""
    verify_every: PositiveDuration | None = None
    """How often one worker verifies the archive."""
    verify_since: PositiveDuration | None = None
    """How far back it verifies, if a retention rule removes older files."""
    verify_keys: tuple[FilePath, ...] = ()
    """The public keys of earlier rotations, which it also trusts."""

    def __post_init__(self) -> None:
        if self.every < _SHORTEST_SECONDS:
            raise SettingError("every", "must be at least 100ms, since each digest is a file that stays")
        with import_lock.ONE_AT_A_TIME:
            import_module("relay.seal.keys")
        self.public_keys()
        for setting in ("verify_since", "verify_keys"):
            if getattr(self, setting) and not self.verify_every:
                raise SettingError(setting, "has no effect without 'verify_every'")

    def public_keys(self) -> "list[PublicKey]":
        """All that a verification trusts."""
        from relay.seal import keys

        try:
            return [*(key.public for key in self.load_keys()), *map(keys.load_public, self.verify_keys)]
        except keys.KeyFileError as error:
            raise SettingError("verify_keys", str(error)) from None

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

"""The configuration file: its schema, how it is read, and errors that name the line."""

from relay.config.errors import ConfigError, Place, SettingError
from relay.config.schema import Batch, Config, DestinationSettings, Redact, Retry
from relay.config.values import (
    Address,
    Count,
    Duration,
    FilePath,
    Headers,
    PositiveDuration,
    Secret,
    SecretUrl,
    Section,
    Size,
    Text,
    Url,
)

__all__ = [
    "Address",
    "Batch",
    "Config",
    "ConfigError",
    "Count",
    "DestinationSettings",
    "Duration",
    "FilePath",
    "Headers",
    "Place",
    "PositiveDuration",
    "Redact",
    "Retry",
    "Secret",
    "SecretUrl",
    "Section",
    "SettingError",
    "Size",
    "Text",
    "Url",
]

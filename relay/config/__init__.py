"""The configuration file: its schema, how it is read, and errors that name the line."""

from relay.config.errors import ConfigError as ConfigError
from relay.config.errors import Place as Place
from relay.config.errors import SettingError as SettingError
from relay.config.schema import Batch as Batch
from relay.config.schema import Config as Config
from relay.config.schema import DestinationSettings as DestinationSettings
from relay.config.schema import Redact as Redact
from relay.config.schema import Retry as Retry
from relay.config.values import Address as Address
from relay.config.values import Count as Count
from relay.config.values import Duration as Duration
from relay.config.values import FilePath as FilePath
from relay.config.values import Headers as Headers
from relay.config.values import PositiveDuration as PositiveDuration
from relay.config.values import Secret as Secret
from relay.config.values import SecretUrl as SecretUrl
from relay.config.values import Section as Section
from relay.config.values import Size as Size
from relay.config.values import Text as Text
from relay.config.values import Url as Url

"""The settings that every destination has."""

from importlib.util import find_spec
from typing import Any, ClassVar, Literal

from msgspec import field

from relay.config import values
from relay.config.errors import SettingError, did_you_mean
from relay.config.extras import missing_extra
from relay.config.routes import Condition, refuse_empty_lists
from relay.config.values import Count, Duration, FieldPath, FilePath, PositiveDuration, Secret, Section, Size

ARCHIVE_TYPES = ("archive", "s3")
Format = Literal["gitlab", "audit_log", "ocsf", "ecs", "cef", "leef"]


class Batch(Section, kw_only=True, frozen=True):
    max_events: Count = 1000
    """The most events in one batch."""
    max_bytes: Size = 1_000_000
    """The most bytes in one batch."""
    max_wait: Duration = 0.1
    """How long an event waits for its batch to fill."""


class Retry(Section, kw_only=True, frozen=True):
    initial_delay: PositiveDuration = 0.5
    """The pause after the first failure."""
    max_delay: PositiveDuration = 30.0
    """The longest pause between two tries."""


class Redact(Section, kw_only=True, frozen=True):
    remove: tuple[FieldPath, ...] = ()
    """The fields to delete."""
    mask: tuple[FieldPath, ...] = ()
    """The fields whose values become [redacted]."""
    hash: tuple[FieldPath, ...] = ()
    """The fields whose values become a keyed hash. It needs `key`."""
    people: Literal["hash", "mask"] | None = None
    """Hides names, usernames, e-mail and IP addresses."""
    key: Secret | None = None
    """The key for hashes."""

    def __post_init__(self) -> None:
        if (self.hash or self.people == "hash") and self.key is None:
            cause = "needs 'key': without one, names and addresses can be guessed back"
            raise SettingError("hash" if self.hash else "people", cause)


class Enrich(Section, kw_only=True, frozen=True):
    users: bool = False
    """Adds usernames and e-mail addresses. It needs `api` on the source."""
    geoip: tuple[FilePath, ...] = ()
    """MaxMind DB files, from which it adds the country, city and network."""

    def __post_init__(self) -> None:
        if self.geoip and not find_spec("maxminddb"):
            raise missing_extra("geoip", "geoip")

    @property
    def active(self) -> bool:
        return self.users or bool(self.geoip)


class Summarize(Section, kw_only=True, frozen=True):
    every: PositiveDuration
    """The length of a window. Each group's first event in it goes whole, and one summary follows."""
    match: dict[FieldPath, Condition] = field(default_factory=dict)
    """Summarizes an event if all of these fields match. By default, Git reads and job-token sign-ins."""
    unless: dict[FieldPath, Condition] = field(default_factory=dict)
    """Sends an event whole if all of these fields match."""
    by: tuple[FieldPath, ...] | None = None
    """What a group shares, besides source and type. By default author, project, Git verb and address."""

    def __post_init__(self) -> None:
        if not 1 <= self.every <= 365 * 86_400:
            raise SettingError("every", "must be from 1s to 365d")
        refuse_empty_lists(match=self.match, unless=self.unless)
        for path in self.by or ():
            if path.partition(".")[0] in ("id", "created_at"):
                raise SettingError("by", f"cannot hold '{path}', since a summary has its own")
            if path.startswith(("relay.", "relay_")):
                raise SettingError("by", f"takes only GitLab's fields; use '{path}' in 'match' or 'unless'")


class DestinationSettings(Section, kw_only=True, frozen=True):
    """What every destination has. A subclass adds its own keys and may change the defaults."""

    FORMATS: ClassVar[tuple[Format, ...]] = ("gitlab", "ocsf", "ecs", "audit_log", "cef", "leef")
    """The formats that make sense for this type."""

    type: str
    """The kind of destination. It decides which other keys there are."""
    format: Format = "gitlab"
    """The form in which it gets each event."""
    batch: Batch = Batch()
    """How many events go in one request."""
    retry: Retry = Retry()
    """The pauses between tries."""
    timeout: PositiveDuration = 30.0
    """The time allowed for one request."""
    concurrency: Count = 4
    """How many batches a worker sends at once."""
    when_full: Literal["block", "skip"] = "block"
    """When its backlog has no room: `block` holds up all destinations, and `skip` leaves this one out."""
    enrich: Enrich = Enrich()
    """What to look up and add to each event."""
    redact: Redact = Redact()
    """What to hide from this destination."""
    add: dict[FieldPath, Any] = field(default_factory=dict)
    """Fields to put into every event."""
    summarize: Summarize | None = None
    """Counts events that repeat each other, and sends summaries in their place."""
    leef_delimiter: values.LeefDelimiter | None = None
    """With `format: leef`, writes LEEF 2.0 with this character between the fields."""
    original: bool = True
    """Whether OCSF, ECS, CEF and LEEF carry a copy of the whole event."""

    def __post_init__(self) -> None:
        if self.format not in self.FORMATS:
            hint = did_you_mean("", self.FORMATS)
            raise SettingError("format", f"a '{self.type}' destination cannot take '{self.format}'{hint}")
        if self.leef_delimiter and self.format != "leef":
            raise SettingError("leef_delimiter", "has no effect unless 'format' is leef")
        if not self.original and self.format in ("gitlab", "audit_log"):
            raise SettingError("original", "has no effect unless 'format' is ocsf, ecs, cef or leef")

    def warnings(self) -> dict[str, str]:
        """By key, what is allowed but probably not meant, with its cure."""
        return {}

    def feeds(self) -> dict[str, str]:
        """By key, the destinations to which this one sends events of the relay's own."""
        return {}

"""The settings of a detection."""

from typing import Literal

from msgspec import field

from relay.config.errors import SettingError
from relay.config.routes import Condition, Route
from relay.config.values import Count, FieldPath, Name, PositiveDuration, Section

_HIGHEST_THRESHOLD = 5000


class Detection(Section, kw_only=True, frozen=True):
    name: Name
    """Shown in its findings, and by status."""
    match: dict[FieldPath, Condition] = field(default_factory=dict)
    """It counts an event if all of these fields match."""
    unless: dict[FieldPath, Condition] = field(default_factory=dict)
    """It leaves an event out if all of these fields match."""
    by: tuple[FieldPath, ...] = ()
    """Events with the same values in these fields are a group, and each group is counted apart."""
    distinct: FieldPath | None = None
    """Counts the different values of this field, in place of events."""
    at_least: Count
    """The count that makes a finding, up to 5000."""
    within: PositiveDuration
    """The length of the window, by `created_at`."""
    severity: Literal["informational", "low", "medium", "high", "critical"] = "high"
    """That of its findings."""
    to: tuple[str, ...]
    """The names of the destinations that get its findings."""

    def __post_init__(self) -> None:
        Route(match=self.match, unless=self.unless, to=self.to)  # It checks these three.
        if self.at_least > _HIGHEST_THRESHOLD:
            raise SettingError("at_least", f"can be at most {_HIGHEST_THRESHOLD}; shorten 'within' instead")
        if self.distinct in self.by and self.at_least > 1:
            raise SettingError("distinct", "is also in 'by', so each group has only one value of it")

    @property
    def within_ms(self) -> int:
        return round(min(self.within * 1000, 2**50))

"""The options of a run, and its results as Markdown tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_TARGETS = ("Figure", "Measured", "Target", "Met")


class Options(NamedTuple):
    rounds: int
    seconds: float
    fluent_bit: Path | None
    baseline: Path | None


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[int(share * (len(values) - 1))]


def rounded(value: float) -> str:
    """Two digits, which is all that the noise allows."""
    return f"{float(f'{value:.2g}'):,.10g}"


class Report:
    def __init__(self) -> None:
        self._tables: dict[tuple[str, ...], list[tuple[str, ...]]] = {}

    def row(self, columns: tuple[str, ...], *cells: str) -> None:
        self._tables.setdefault(columns, []).append(cells)

    def at_least(self, figure: str, value: float, target: float) -> None:
        self.row(
            _TARGETS, figure, f"{value:.3g}", f"at least {target:.3g}", "yes" if value >= target else "**no**"
        )

    def under(self, figure: str, value: float, target: float) -> None:
        self.row(
            _TARGETS, figure, f"{value:.3g}", f"under {target:.3g}", "yes" if value < target else "**no**"
        )

    def note(self, figure: str, value: float) -> None:
        self.row(_TARGETS, figure, f"{value:.3g}", "", "")

    def __str__(self) -> str:
        return "\n\n".join(
            "\n".join(f"| {' | '.join(cells)} |" for cells in (columns, ("---",) * len(columns), *rows))
            for columns, rows in self._tables.items()
        )

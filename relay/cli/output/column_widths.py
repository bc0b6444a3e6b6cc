"""Shares a terminal's width among the columns of a table."""

from collections.abc import Sequence
from typing import NamedTuple

GAP = "  "
ESSENTIAL = 1
_NARROWEST = 5


class Need(NamedTuple):
    """What one column asks for, in cells."""

    least: int
    """With less it is of little use."""
    usual: int
    whole: int
    elastic: bool
    """It gains from every cell. Any other column takes one of these three widths."""
    expendable: int
    """In a narrow terminal, the column with the highest number is left out first.
    One with ESSENTIAL or less is squeezed before it is left out."""


def share_out(needs: Sequence[Need], room: int) -> list[int]:
    """Widths that fit into `room` with the gaps between them. A column that is left out gets 0."""
    widths = [need.least for need in needs]

    def spare() -> int:
        return room - sum(width + len(GAP) for width in widths if width) + len(GAP)

    def stretch(goals: Sequence[int]) -> None:
        elastic = [n for n, need in enumerate(needs) if need.elastic and widths[n]]
        while spare() > 0 and (short := [n for n in elastic if widths[n] < goals[n]]):
            widths[min(short, key=lambda n: widths[n] / needs[n].usual)] += 1

    def step_up(goals: Sequence[int]) -> None:
        for n, need in enumerate(needs):
            if widths[n] and not need.elastic and goals[n] - widths[n] <= spare():
                widths[n] = goals[n]

    for n in sorted(range(len(needs)), key=lambda n: -needs[n].expendable):
        if spare() < 0:
            may_shrink = needs[n].elastic and needs[n].expendable <= ESSENTIAL
            widths[n] = squeezed if may_shrink and (squeezed := widths[n] + spare()) >= _NARROWEST else 0
    usual, whole = [need.usual for need in needs], [need.whole for need in needs]
    step_up(usual)
    stretch(usual)
    step_up(whole)
    stretch(whole)
    return widths

"""Keeps a slip in a filter from widening a purge, a redrive, a reject or a replay."""

import re
from collections.abc import Awaitable, Callable, Collection, Iterator

from relay.config.field_names import MEANING_FIELDS, is_known, warning_about
from relay.config.lint.conditions import warning_about_choice
from relay.config.schema import Operators
from relay.errors import BadRequestError
from relay.routing.fields import BESIDE_THE_LINE
from relay.search.filters import Filter

_STRAY_SIGNS = re.compile(r"""[=~'"\s]|.*\s$""")


async def refuse_slips(
    wanted: Filter,
    sources: Collection[str],
    finds: Callable[[Filter], Awaitable[bool]],
    reason: str | None = None,
) -> None:
    """Raises BadRequestError. `finds` tells whether a filter takes any of the events that are at stake.

    GitLab adds fields and types, so a name that looks wrong is accepted if one of those events has it.
    """
    for name in ["reason"] if reason is not None and not reason.strip() else wanted.empty:
        raise BadRequestError(f"'{name}' is empty: give it a value, or leave it out")
    for condition, cause in _doubtful(wanted, sources):
        if not await finds(Filter(match=[condition])) and await finds(Filter()):
            raise BadRequestError(f"no event has {condition}, so nothing was done: {cause}")


def _doubtful(wanted: Filter, sources: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each condition that probably no event meets, and why."""
    for path in wanted.paths:
        if not (is_known(path) or path in MEANING_FIELDS or path in BESIDE_THE_LINE):
            yield f"{path}={{exists: true}}", f"'{path}' {warning_about(path) or 'is not a known field'}"
    for path, choice in wanted.exceptions:
        cause = warning_about_choice(path, choice, {"source": sources})
        if isinstance(choice, Operators):
            if cause:
                raise BadRequestError(cause)
        elif not choice:
            yield f"{path}=", f"the value for {path} is empty"
        elif _STRAY_SIGNS.match(choice):
            yield f"{path}={choice}", f"'{choice}' is compared as it stands, with its signs and spaces"
        elif cause:
            yield f"{path}={choice}", cause

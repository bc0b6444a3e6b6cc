"""Redaction that would let personal data leave in clear, or that undoes another setting."""

from collections.abc import Collection, Iterator

from relay.config.field_names import MEANING_FIELDS, is_the_relays, warning_about
from relay.config.lint import LintWarning
from relay.config.schema import DestinationSettings, Redact
from relay.events.shapes import REPEATED

_COPIES = (*((name, f"details.{name}") for name in REPEATED), ("event_type", "details.event_name"))
_COVERED_BY_PEOPLE = ("author_name", "ip_address")


def warnings_about_redaction(where: str, redact: Redact, written: Collection[str]) -> Iterator[LintWarning]:
    """`where` names the `redact` section, and `written` all the settings that stand in the file."""
    lists = {"remove": redact.remove, "mask": redact.mask, "hash": redact.hash}
    paths = {path for named in lists.values() for path in named}
    empty = [key for key, named in lists.items() if not named and f"{where}.{key}" in written]
    for key in empty:
        yield f"{where}.{key}", f"'{key}' names no path, so it hides nothing; list the paths, or delete it"
    if where in written and not (paths or redact.people or empty):
        yield where, "'redact' hides nothing; indent 'people', 'remove', 'mask' or 'hash' below it"
    copies = uncovered_copies(redact)
    for key, named in lists.items():
        for n, path in enumerate(named):
            if cause := _warning_about_path(path, paths):
                yield f"{where}.{key}[{n}]", f"{key}: '{path}' hides nothing: it {cause}"
            elif copy := copies.pop(path, None):
                yield f"{where}.{key}[{n}]", f"{describe_copy(path, copy)}; add '{copy}'"


def warnings_about_places(where: str, settings: DestinationSettings) -> Iterator[LintWarning]:
    """`where` names the destination."""
    redact = settings.redact
    if settings.enrich.geoip and (
        redact.people or "ip_address" in (*redact.remove, *redact.mask, *redact.hash)
    ):
        cause = "'geoip' adds nothing, because 'redact' hides the address, and with it the place; delete one"
        yield f"{where}.enrich.geoip", cause


def uncovered_copies(redact: Redact) -> dict[str, str]:
    """For each redacted field of which GitLab sends a second copy that is not, the path of that copy."""
    paths = {*redact.remove, *redact.mask, *redact.hash}
    return {
        named: copy
        for pair in _COPIES
        if not (redact.people and pair[0] in _COVERED_BY_PEOPLE)
        for named, copy in (pair, pair[::-1])
        if named in paths and copy not in paths and copy.partition(".")[0] not in paths
    }


def describe_copy(named: str, copy: str) -> str:
    return f"'{named}' is redacted, but GitLab sends the same value in '{copy}', which is not"


def _warning_about_path(path: str, paths: Collection[str]) -> str | None:
    if path in ("source", *MEANING_FIELDS):
        return "is a field of routes only, and no part of the event; delete it"
    if f"details.{path}" in paths and not warning_about(f"details.{path}"):
        return None  # audit_json.log has the keys of `details` at its top level too.
    return None if is_the_relays(path) else warning_about(path)

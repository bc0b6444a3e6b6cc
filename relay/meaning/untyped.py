"""Finds today's type for an event that GitLab saved without one, which tells what happened in `details`.

`untyped.tsv` is model-labelled from GitLab's source. A row holds the words with which a key of `details`
begins. There, `*` is one word, such as a path, and `-` is anything. A row must end before any name that can
hold a space. If such a name follows a bare verb, as in "Removed NAME from the group", the row names the
target's type. It then wins over the rows that the name could imitate.
"""

import csv
import re
from collections.abc import Container
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from relay.events import JsonObject
from relay.events.shapes import GENERIC_TYPE, named_type
from relay.meaning.git import git_operation
from relay.meaning.values import word

_KEYS = ("failed_login", "with", "add", "remove", "change", "custom_message")
_END_OF_A_WORD = r"(?=[.,:]?(?: |\Z))"
# Most types for a change are named after the setting. These are their names, by the target's type.
_OF_A_FEATURE = ("project_feature_{}_updated", "project_feature_{}_access_level_updated")
_NAMES = {
    "User": ("user_{}_updated",),
    "Group": ("group_{}_updated",),
    "Project": ("project_{}_updated", *_OF_A_FEATURE),
    "ProjectFeature": _OF_A_FEATURE,
    "ProjectCiCdSetting": ("project_cicd_{}_updated",),
}


class Row(NamedTuple):
    """An empty text stands for any."""

    key: str
    begins: str
    entity_type: str
    target_type: str
    event_type: str


def todays_type(fields: JsonObject, details: JsonObject, listed: Container[str]) -> str:
    """The type that GitLab gives such an event today, or the generic one."""
    if (name := named_type(fields)) and name != GENERIC_TYPE:
        return name
    if git_operation(details).action:
        return "repository_git_operation"
    entity = word(fields.get("entity_type"))
    target = word(fields.get("target_type") or details.get("target_type"))
    for key in _KEYS:
        if not (text := word(details.get(key))):
            continue
        for row, pattern in _patterns(key):
            if row.target_type in ("", target) and row.entity_type in ("", entity) and pattern.match(text):
                return row.event_type
        if key == "change":
            return _named_after(text, target or entity, listed)
    return GENERIC_TYPE


@cache
def rows() -> list[Row]:
    lines = files(__package__).joinpath("untyped.tsv").read_text("utf-8").splitlines()
    return [
        Row(**{column: "" if value == "-" else value for column, value in row.items()})
        for row in csv.DictReader(lines, delimiter="\t")
    ]


@cache
def _patterns(key: str) -> list[tuple[Row, re.Pattern[str]]]:
    """The narrowest row comes first, so the order of the file decides nothing."""
    narrowest_first = sorted(
        (row for row in rows() if row.key == key),
        key=lambda row: (not row.target_type, not row.entity_type, -len(row.begins.split())),
    )
    return [(row, _pattern(row.begins)) for row in narrowest_first]


def _pattern(begins: str) -> re.Pattern[str]:
    words = re.escape(begins).replace(r"\*", "[^ ]++")
    return re.compile(words + _END_OF_A_WORD if words else "", re.IGNORECASE)


def _named_after(change: str, target: str, listed: Container[str]) -> str:
    setting = "visibility_level" if change == "visibility" else change[:100].replace(" ", "_")
    names = (name.format(setting) for name in (*_NAMES.get(target, ()), "{}_updated"))
    return next((name for name in names if name in listed), GENERIC_TYPE)

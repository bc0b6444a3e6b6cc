"""Classifies an event: by its row in `mapping.tsv`, else by its name, then by what its fields add.

The table is model-labelled from the names of the types, GitLab's descriptions of them and its source.
Text that a user chooses must decide nothing here: read keys that GitLab fills, or its own words at an
end of the message.
"""

import csv
from collections.abc import Mapping
from functools import cache, lru_cache
from importlib.resources import files
from typing import cast

from msgspec.structs import replace

from relay.events import Json, JsonObject, as_streamed
from relay.events.decode import UNKNOWN_TYPE
from relay.events.relay_fields import DETECTION
from relay.events.shapes import GENERIC_TYPE
from relay.meaning.attempts import Check, check_for, outcome_by
from relay.meaning.classification import Classification, Outcome, Severity
from relay.meaning.controls import controls, rate
from relay.meaning.git import git_operation
from relay.meaning.name_rules import classify_name
from relay.meaning.refinements import REFINEMENTS, Refinement
from relay.meaning.untyped import todays_type

_LONGEST_NAME = 128
_PLAIN_VERBS = {"add": "create", "remove": "delete", "change": "update"}


def classify(event_type: str, fields: JsonObject) -> Classification:
    """The class, activity, outcome and severity of an event in any shape. Any `fields` will do, even none."""
    fields = as_streamed(fields)
    details = fields.get("details")
    return interpret(event_type, fields, details if type(details) is dict else {})[1]


def interpret(event_type: str, fields: JsonObject, details: JsonObject) -> tuple[str, Classification]:
    """For an event in the stream's shape: the type that it stands for, and its classification."""
    if DETECTION in fields or event_type == DETECTION:  # Redaction may have hidden either.
        return DETECTION, _finding(fields.get(DETECTION))
    if event_type in (GENERIC_TYPE, UNKNOWN_TYPE):
        event_type = todays_type(fields, details, table())
        if event_type in (GENERIC_TYPE, UNKNOWN_TYPE):
            return event_type, _by_verb(details)
    row, check, refine = _plan(event_type[:_LONGEST_NAME])
    if check and (outcome := outcome_by(check, fields, details)):
        # A refused attempt has changed nothing, but an attempt on an identity is still worth a look.
        is_minor = outcome == "failure" and row.event_class != "account_change"
        return event_type, replace(row, outcome=outcome, severity=Severity.LOW if is_minor else row.severity)
    return event_type, refine(row, event_type, fields, details) if refine else row


@lru_cache(maxsize=2048)
def _plan(event_type: str) -> tuple[Classification, Check | None, Refinement | None]:
    """A type's row, and what has to read its fields. For most types nothing does."""
    refine = _control if event_type in controls() else REFINEMENTS.get(event_type)
    return table().get(event_type) or classify_name(event_type), check_for(event_type), refine


def _control(row: Classification, event_type: str, fields: JsonObject, details: JsonObject) -> Classification:
    return replace(row, severity=rate(event_type, details, row.severity))


def meaning_of(event_type: str, fields: JsonObject) -> Mapping[str, str]:
    """`classify` in the words of `mapping.tsv`, under the keys `class`, `activity`, `outcome`, `severity`."""
    return _in_words(classify(event_type, fields))


@cache
def _in_words(row: Classification) -> Mapping[str, str]:
    severity = row.severity.name.lower()
    return {"class": row.event_class, "activity": row.activity, "outcome": row.outcome, "severity": severity}


@cache
def table() -> dict[str, Classification]:
    lines = files(__package__).joinpath("mapping.tsv").read_text("utf-8").splitlines()
    return {
        row["event_type"]: Classification(
            row["class"], row["activity"], cast(Outcome, row["outcome"]), Severity[row["severity"].upper()]
        )
        for row in csv.DictReader(lines, delimiter="\t")
    }


def git_action(details: JsonObject) -> Json:
    return git_operation(details).action


def _finding(detection: Json) -> Classification:
    named = str(detection.get("severity")).upper() if type(detection) is dict else ""
    severity = Severity.__members__.get(named, Severity.HIGH)
    return Classification("detection_finding", "create", "unknown", severity)


def _by_verb(details: JsonObject) -> Classification:
    for verb, activity in _PLAIN_VERBS.items():
        if details.get(verb):
            return Classification("entity_management", activity, "success", Severity.LOW)
    return Classification("entity_management", "unknown", "unknown", Severity.INFORMATIONAL)

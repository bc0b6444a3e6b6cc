"""Routes, detections and tests that do not say what they seem to."""

import difflib
from collections.abc import Collection, Iterator, Mapping

from relay.config.detections import Detection
from relay.config.errors import did_you_mean
from relay.config.field_names import MEANING_FIELDS, is_known, misspelling_of, warning_about
from relay.config.lint import LintWarning
from relay.config.lint.conditions import Vocabularies, warning_about_choice
from relay.config.schema import Condition, Config, Route
from relay.events import Json, JsonObject
from relay.events.catalog import known_types
from relay.events.shapes import TEST_FIELD, is_log_line

_WHEN_EMPTY = {"match": "the route takes every event", "unless": "it leaves nothing out"}


def warnings_about_routes(
    config: Config, written: Collection[str], meanings: Vocabularies
) -> Iterator[LintWarning]:
    """`written` names the settings that stand in the file. `meanings` has the words for `relay.` fields."""
    rules: dict[str, Route | Detection] = {f"routes[{n}]": one for n, one in enumerate(config.routes)}
    rules |= {f"detections[{n}]": one for n, one in enumerate(config.detections)}
    used = {name for rule in rules.values() for name in rule.to}
    used.update(name for one in config.destinations.values() for name in one.feeds().values())
    for name in config.destinations:
        if name not in used:
            yield f"destinations.{name}", f"no route uses the destination '{name}'"
    vocabularies = {"source": tuple(config.sources), **meanings}
    for place, route in rules.items():
        for key, conditions in (("match", route.match), ("unless", route.unless)):
            where = f"{place}.{key}"
            if not conditions and where in written:
                yield where, f"'{key}' is empty, so {_WHEN_EMPTY[key]}; indent fields below it, or delete it"
            yield from _of_conditions(where, conditions, vocabularies)
        if _excludes_itself(route):
            yield f"{place}.unless", "'unless' leaves out all that 'match' takes; change one of them"
    for n, detection in enumerate(config.detections):
        paths = {f"by[{m}]": path for m, path in enumerate(detection.by)} | {"distinct": detection.distinct}
        for key, path in paths.items():
            if path and (cause := _of_a_field(path, ())):
                yield f"detections[{n}].{key}", f"'{path}' {cause}"
    for name, one in config.destinations.items():
        if one.summarize:
            where = f"destinations.{name}.summarize"
            yield from _of_conditions(f"{where}.match", one.summarize.match, vocabularies)
            yield from _of_conditions(f"{where}.unless", one.summarize.unless, vocabularies)
            for n, path in enumerate(one.summarize.by or ()):
                if cause := _of_a_field(path, ()):
                    yield f"{where}.by[{n}]", f"'{path}' {cause}"
        yield from _of_summaries(config, name, written)
    for n, test in enumerate(config.tests):
        yield from _of_a_test_event(f"tests[{n}].event", test.event)


def _of_summaries(config: Config, name: str, written: Collection[str]) -> Iterator[LintWarning]:
    settings, where = config.destinations[name], f"destinations.{name}.summarize"
    if not settings.summarize:
        if where in written:
            yield where, "'summarize' is empty, so every event goes whole; give 'every', or delete it"
        return
    if getattr(settings, "seal", None):
        yield (
            where,
            f"'{name}' is sealed, but its seal will cover only counts of most events; summarize elsewhere",
        )
    keeping = [
        route for route in config.routes if any(not config.destinations[to].summarize for to in route.to)
    ]
    if not all(any(_covers(k, route) for k in keeping) for route in config.routes if name in route.to):
        cure = "route them to an archive too"
        yield where, f"no other destination is sure to keep the events that '{name}' only counts; {cure}"


def _covers(wide: Route, narrow: Route) -> bool:
    """Whether it surely takes all that the other takes."""
    return wide.unless in ({}, narrow.unless) and all(
        path in narrow.match and set(narrow.match[path]) <= set(condition)
        for path, condition in wide.match.items()
    )


def _of_conditions(
    where: str, conditions: Mapping[str, Condition], vocabularies: Vocabularies
) -> Iterator[LintWarning]:
    for path, condition in conditions.items():
        if cause := _of_a_field(path, condition):
            yield f"{where}.{path}", f"'{path}' {cause}"
            continue
        for n, choice in enumerate(condition):
            if cause := warning_about_choice(path, choice, vocabularies):
                yield f"{where}.{path}[{n}]", cause


def _of_a_field(path: str, condition: Condition) -> str | None:
    if path in ("source", TEST_FIELD, *MEANING_FIELDS):
        return None
    if difflib.get_close_matches(path.lower(), [TEST_FIELD], cutoff=0.85):
        return f"is not one of the relay's fields; did you mean '{TEST_FIELD}'?"
    if path == "severity" and condition != ("INFO",):  # Every line of audit_json.log has that one.
        return "is not a field of GitLab's events; did you mean 'relay.severity'?"
    if path.lower().startswith("relay") or difflib.get_close_matches(path, MEANING_FIELDS, cutoff=0.85):
        return f"is not one of the relay's fields{did_you_mean(path, MEANING_FIELDS)}"
    if path == "unless" or difflib.get_close_matches(path.lower(), ["source"], cutoff=0.82):
        cure = "indent it as far as 'match'" if path == "unless" else "did you mean 'source'?"
        return f"is not a field of GitLab's events; {cure}"
    if any(step.isdecimal() for step in path.split(".")):
        return "picks an item of a list, which a route cannot; name the list, and any item may match"
    return warning_about(path)


def _excludes_itself(route: Route | Detection) -> bool:
    return bool(route.unless) and all(
        path in route.match and set(route.match[path]) <= set(condition)
        for path, condition in route.unless.items()
    )


def _of_a_test_event(where: str, event: JsonObject) -> Iterator[LintWarning]:
    """Its values are free, since a test may be about an event that should match nothing."""
    for key, value in event.items():
        if cause := _of_a_test_field(key, value, flat=is_log_line(event)):
            yield f"{where}.{key}", f"'{key}' {cause}"
    for path in _inner_paths("details", event.get("details")):
        if meant := misspelling_of(path):
            yield f"{where}.{path}", f"'{path}' is not a field of GitLab's events; did you mean '{meant}'?"
    name = event.get("event_type")
    if type(name) is str and name not in known_types():
        for meant in difflib.get_close_matches(name.lower(), known_types(), n=1, cutoff=0.9):
            cause = f"'{name}' is not in GitLab's list of event types; did you mean '{meant}'?"
            yield f"{where}.event_type", cause


def _of_a_test_field(key: str, value: Json, *, flat: bool) -> str | None:
    if key == "relay" or key in MEANING_FIELDS or (key == "severity" and value != "INFO"):
        return "has no effect, since the relay works out an event's meaning; give its event_type and details"
    if key == "source":
        return "in a test's event has no effect; put it beside 'event'"
    if key.startswith("details.") and is_known(key):
        nested = ": {".join(key.split(".")) + ": …" + "}" * key.count(".")
        return f"is one key here, not a path; write {nested}"
    return warning_about(key, any_unknown=False) if key and not flat else None


def _inner_paths(path: str, value: Json) -> Iterator[str]:
    for key, inner in value.items() if type(value) is dict else ():
        yield f"{path}.{key}"
        if key == "custom_message":
            yield from _inner_paths(f"{path}.{key}", inner)

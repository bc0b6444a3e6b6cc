"""Rates the change of a setting by its direction. `controls.tsv` says which way each one is stricter.

A change that is plainly stricter is low at most. One whose direction cannot be read counts as looser.
"""

import csv
import re
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Literal, NamedTuple

from relay.events import Json, JsonObject
from relay.meaning.classification import Severity
from relay.meaning.values import endings, flag, is_redacted, items, message, number, word

Direction = Literal["stricter", "wider", "looser"]
"""`wider` is a step short of public."""

_AUDIENCES = {
    "disabled": -1,
    "private": 0,
    "0": 0,
    "internal": 10,
    "enabled": 10,
    "10": 10,
    "public": 20,
    "20": 20,
}
_ABOUT_SECURITY = re.compile(
    "auth(?!or(_|$))|passw|token|secret|key|cert|ssl|saml|ldap|sign_?(in|up)|login|session|factor|otp|captcha"
    "|allow|deny|whitelist|restrict|protect|prevent|enforce|require|lock|disable|visib|public|admin|approv"
    "|polic|secur|complian|audit|export|import|mirror|runner|member|delet|ban_|_ips?(_|$)|verif|throttle"
    "|_url$|_host(name)?$|dsn|maintenance|can_create|project_creation|external|push_rule|spam|abuse|duo"
    "|access|confirm|encrypt|download|forwarding|dormant|iframe|_url_|ci_config|alertlist|internal"
)
_SAML = re.compile(r"Group SAML SSO configuration changed: (\w+) changed (?:from (\w+) )?to (\w+)\. ?")
_LIST = re.compile(
    r"(?:Group IP restrictions|Allowed email domain names) updated from '([^']*)' to '([^']*)'"
)
_SWITCH = re.compile(r"(Secret push protection|Validity checks) has been (enabled|disabled)")
_BY_API = re.compile(r" updated `(?:secret_push_protection|pre_receive_secret_detection)_enabled` to (\w+)")


class _Change(NamedTuple):
    setting: str
    before: Json
    after: Json


class _Control(NamedTuple):
    direction: Callable[[Json, Json], Direction]
    severity: Severity | None


def rate(event_type: str, details: JsonObject, usual: Severity) -> Severity:
    """The severity of an event of a type in `controls()`, whose row says `usual`."""
    change = _change(event_type, details)
    by_setting = controls()[event_type]
    control = by_setting.get(change.setting) or by_setting.get("")
    if control is None:
        is_minor = event_type == "application_setting_updated" and _is_minor(change.setting)
        return Severity.LOW if is_minor else usual
    looser = control.severity or usual
    match control.direction(change.before, change.after):
        case "stricter":
            return Severity.LOW if looser > Severity.LOW else Severity.INFORMATIONAL
        case "wider":
            return min(usual, Severity.MEDIUM)
        case _:
            # A row stands for an event that tells nothing.
            return looser if change.setting or change.after is not None else usual


@cache
def controls() -> dict[str, dict[str, _Control]]:
    """By event type, then by `details.change`. The empty name stands for any."""
    found: dict[str, dict[str, _Control]] = {}
    lines = files(__package__).joinpath("controls.tsv").read_text("utf-8").splitlines()
    for row in csv.DictReader(lines, delimiter="\t"):
        severity = None if row["looser"] == "-" else Severity[row["looser"].upper()]
        setting = "" if row["setting"] == "-" else row["setting"]
        found.setdefault(row["event_type"], {})[setting] = _Control(_DIRECTIONS[row["stricter"]], severity)
    return found


def _is_minor(setting: str) -> bool:
    return 0 < len(setting) < 200 and not is_redacted(setting) and not _ABOUT_SECURITY.search(setting)


def _change(event_type: str, details: JsonObject) -> _Change:
    """Some types tell of the change only in their message."""
    if "change" in details or "to" in details:
        return _Change(word(details.get("change")), details.get("from"), details.get("to"))
    text = message(details)
    if event_type.startswith("group_saml_provider_"):
        if found := _SAML.fullmatch(text):
            return _Change(*found.groups())
    elif event_type in ("ip_restrictions_changed", "allowed_email_domain_updated"):
        if found := _LIST.fullmatch(text):
            return _Change("list", *([*filter(None, part.split(","))] for part in found.groups()))
    elif found := _SWITCH.match(text):
        return _Change(found[1].lower().replace(" ", "_") + "_enabled", None, found[2] == "enabled")
    elif event_type == "project_security_setting_updated" and (values := endings(_BY_API, details)):
        return _Change("secret_push_protection_enabled", None, set(values) == {"true"})
    return _Change("", None, None)


def _stricter_if(holds: object) -> Direction:
    return "stricter" if holds else "looser"


def _higher(before: Json, after: Json) -> Direction:
    """Nothing counts as 0."""
    return _lower(after, 0 if before in (None, "") else before)


def _lower(before: Json, after: Json) -> Direction:
    old, new = number(before), number(after)
    return _stricter_if(old is not None and new is not None and new < old)


def _limit(before: Json, after: Json) -> Direction:
    """Nothing, or 0, is no limit."""
    old, new = number(before), number(after)
    return _stricter_if(new and (before in (None, "", 0, "0") or (old and new < old)))


def _private(before: Json, after: Json) -> Direction:
    """GitLab names a visibility in the author's language. Another than English counts as looser."""
    old, new = (
        _AUDIENCES.get(str(value).lower()) if type(value) in (str, int) else None for value in (before, after)
    )
    if new is None or new == _AUDIENCES["public"]:
        return "looser"
    return "stricter" if new < 0 or (new <= old if old is not None else new == 0) else "wider"


def _more(before: Json, after: Json) -> Direction:
    old, new = items(before), items(after)
    return _stricter_if(old is not None and new is not None and new > old)


def _allowlist(before: Json, after: Json) -> Direction:
    """An empty list lets everything through."""
    old, new = items(before), items(after)
    return _stricter_if(old is not None and new and (not old or new < old))


_DIRECTIONS: dict[str, Callable[[Json, Json], Direction]] = {
    "true": lambda before, after: _stricter_if(flag(after) is True),
    "false": lambda before, after: _stricter_if(flag(after) is False),
    "higher": _higher,
    "lower": _lower,
    "limit": _limit,
    "private": _private,
    "more": _more,
    "fewer": lambda before, after: _more(after, before),
    "allowlist": _allowlist,
    "set": lambda before, after: _stricter_if(before in (None, "") and after not in (None, "")),
    "scoped": lambda before, after: _stricter_if(before == "*"),
    "neither": lambda before, after: "looser",
}

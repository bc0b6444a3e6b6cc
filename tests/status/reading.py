"""Reads a status as an operator does."""

import re
import shlex

from relay.store.core import keys
from tests.harness.commands import run, status
from tests.harness.waiting import until

NAMES = keys.Keys("relay")
STATE = NAMES.of(0, "state")


def problems(relay):
    return "\n".join(f"{p['level']}: {p['text']} {p['advice']}" for p in status(relay)["problems"])


def wait_for_problem(relay, text, timeout=60):
    """The first problem that says `text`."""

    def found():
        return next((line for line in problems(relay).splitlines() if text in line), None)

    return until(found, lambda: f"'{text}' in:\n{problems(relay)}", timeout)


def wait_until_well(relay):
    until(lambda: status(relay)["state"] == "ok", lambda: f"no problem, but:\n{problems(relay)}", 60)


def follow_advice(relay, problem, command, *more):
    """Run the line for `command` that a problem prints."""
    (line,) = re.findall(rf"`relay ({command} [^`]*)`", problem)
    return run(relay, *shlex.split(line), *more).stdout


def books(relay, name="siem"):
    return status(relay)["balance"]["destinations"][name]


def wait_for_books(relay, name="siem", **expected):
    """Also that nothing is left over."""
    wanted = {"remainder": 0, "unreported": 0} | expected
    until(
        lambda: wanted.items() <= books(relay, name).items(), lambda: f"{wanted} in {books(relay, name)}", 60
    )
    return books(relay, name)

"""Sources with `api`, and what the tests read from a relay that has one."""

from tests.gitlab.standin import READ_TOKEN, WRITE_TOKEN
from tests.harness.commands import run, status
from tests.harness.relay import TOKEN
from tests.harness.waiting import until


def sources(gitlab, *, tokens=(TOKEN,), **api):
    """By default polling has its first round at the start, and no other."""
    settings = {"url": gitlab.url, "token": READ_TOKEN, "every": "1h", **api}
    return {"gitlab": {"api": settings} | ({"tokens": list(tokens)} if tokens else {})}


def logs_url(relay):
    return f"http://127.0.0.1:{relay.port}/logs"


def connect(relay, *arguments, exits=0, url=None):
    words = ("--url", url or logs_url(relay), "--token", WRITE_TOKEN, *arguments)
    return run(relay, "gitlab", "connect", *words, exits=exits)


def problem(relay, words, timeout=30):
    """The problem or note of status that has these words, once there is one."""

    def find():
        found = status(relay)
        return next((one for one in found["problems"] + found["notes"] if words in one["text"]), None)

    return until(find, lambda: f"'{words}' in {status(relay)['problems']}", timeout)


def settled(relay):
    """The status, once nothing waits and the balance is exact."""

    def check():
        found = status(relay)
        waiting = [found["inbox"]["requests"], *(one["backlog"] for one in found["destinations"].values())]
        return not any(waiting) and found

    found = until(check)
    balance = found["balance"]
    assert not any(
        one["remainder"] for one in (*balance["sources"].values(), *balance["destinations"].values())
    )
    return found

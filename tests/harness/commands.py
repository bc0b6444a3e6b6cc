"""The operator's commands, run in this process on a relay's configuration."""

import contextlib
import json
import signal
import subprocess

from aiohttp import web
from click.testing import CliRunner

from relay.cli import main
from tests.harness.relay import COMMAND, environment
from tests.harness.waiting import until


def run(relay, *arguments, exits=0, stdin=None, color=False):
    """Without `color`, click strips escape sequences, as it does for a pipe."""
    words = [*map(str, arguments), "-c", str(relay.path)]
    result = CliRunner().invoke(main, words, input=stdin, catch_exceptions=False, color=color)
    assert result.exit_code == exits, result.output
    return result


def lines(relay, *arguments):
    return [json.loads(line) for line in run(relay, *arguments, "--json").stdout.splitlines()]


def status(relay):
    return lines(relay, "status")[0]


def fates(relay, event_id):
    """The state at each destination of the one event with this id."""
    (traced,) = lines(relay, "trace", event_id)[0]["events"]
    return {name: outcome["state"] for name, outcome in traced["destinations"].items()}


def wait_for(relay, name, **expected):
    """The status of a destination, once it has these values."""

    def current():
        return status(relay)["destinations"].get(name, {})

    until(lambda: expected.items() <= current().items(), lambda: f"{expected} in {current()}")
    return current()


def reject_suspects(relay, name, dead):
    """Without further traffic there is no trial, so an operator decides."""

    def done():
        run(relay, "suspects", "reject", "--all", "--yes", "--destination", name)
        return status(relay)["destinations"][name]["dead"] >= dead

    until(done, lambda: status(relay)["destinations"][name])
    wait_for(relay, name, dead=dead)


@contextlib.contextmanager
def in_background(relay, *arguments):
    """A real process that gets Ctrl-C at the end. `printed()` gives both of its outputs so far."""
    path = relay.folder / f"{arguments[0]}.out"
    with path.open("wb") as out:
        command = [*COMMAND, *arguments, "-c", str(relay.path)]
        process = subprocess.Popen(
            command, stdout=out, stderr=out, env=environment(), preexec_fn=_heed_ctrl_c
        )
    process.printed = path.read_text
    try:
        yield process
        process.send_signal(signal.SIGINT)
        process.wait(30)
    finally:
        process.kill()
        process.wait()


def _heed_ctrl_c():
    """A shell has its background jobs ignore SIGINT, and children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def rejects_poison(request):
    return web.Response(status=400, text="a field is too long") if b"poison" in request.body else 200

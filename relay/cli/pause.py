"""`relay pause` and `relay resume`."""

from pathlib import Path

import click

from relay.cli.context import config_option, say
from relay.cli.run_operation import operate, operator


@click.command()
@config_option
@click.argument("name")
def pause(path: Path, name: str) -> None:
    """Hold a destination on every worker. Its events wait, also across restarts."""
    changed = operate(path, lambda store: operator(store).set_paused(name, paused=True))
    say(f"Paused {name}. Its events wait until it is resumed." if changed else f"{name} was paused already.")


@click.command()
@config_option
@click.argument("name")
def resume(path: Path, name: str) -> None:
    """Let a paused destination go on."""
    changed = operate(path, lambda store: operator(store).set_paused(name, paused=False))
    say(f"Resumed {name}." if changed else f"{name} was not paused.")

"""`relay write-off`, `relay move-backlog` and `relay unpark`."""

from pathlib import Path

import click

from relay.cli.context import config_option, say
from relay.cli.run_operation import confirm, operate, operator
from relay.errors import ConflictError
from relay.status import losses
from relay.status.wording import count
from relay.store import Store
from relay.store.ledger import write_offs
from relay.store.queues import poison_entries


@click.command("write-off")
@config_option
@click.argument("what", required=False)
@click.option("--reason", default="", metavar="TEXT", help="Goes on the record.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
def write_off(path: Path, what: str | None, reason: str, yes: bool) -> None:
    """Accept a loss, on record, so that it stops being a problem. No event is deleted.

    Without WHAT, list the open losses and the record.
    """
    if what is None:
        return operate(path, _list)

    async def run(store: Store) -> None:
        loss = await losses.find(store, what)
        if not yes:
            confirm(f"Write off {loss.text}?", "nothing was written off")
            asked, loss = loss, await losses.find(store, what)
            if loss.text != asked.text:
                raise ConflictError("the loss has changed meanwhile: run this again")
        await operator(store).write_off(what, loss, reason)
        say(f"Wrote off {loss.text}.")

    return operate(path, run)


async def _list(store: Store) -> None:
    found = await losses.open_losses(store)
    say("Open losses:" if found else "There is no open loss.")
    for what, loss in found.items():
        say(f"  {what}: {loss.text}")
    if record := await write_offs.read(store):
        say("Written off:")
    for one in record:
        say(f"  {one.at} by {one.by}: {one.what}: {one.loss}" + (f" ({one.reason})" if one.reason else ""))


@click.command("move-backlog")
@config_option
@click.argument("old")
@click.argument("new")
def move_backlog(path: Path, old: str, new: str) -> None:
    """Give a renamed destination the backlog and the dead letters of its old name."""
    moved, left = operate(path, lambda store: operator(store).move_backlog(old, new))
    say(f"Moved {count(moved)} from {old} to {new}.")
    if left:
        say(f"The workers move the other {count(left)} as spools drain and {new} has room.")


@click.command()
@config_option
def unpark(path: Path) -> None:
    """Try again to route the requests that were parked because workers kept dying on them."""

    async def run(store: Store) -> None:
        async with operator(store).recording("unpark"):
            entries = await poison_entries.retry(store)
        say(f"Workers will try {count(entries, 'pack')} again." if entries else "Nothing is parked.")

    return operate(path, run)

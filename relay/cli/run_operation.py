"""What the operator's commands share: reaching the store, asking, and showing progress."""

import asyncio
import contextlib
import os
import pwd
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import click

from relay import logs
from relay.cli.context import BadConfiguration, Failure, command_line, load, open_store, say
from relay.config import Config
from relay.config.load import Needs
from relay.embedded import server as embedded
from relay.errors import BadRequestError, ConflictError
from relay.operations.operator import Operator, named
from relay.operations.throttle import Progress
from relay.search.filters import Filter
from relay.status.wording import count
from relay.store import Store, StoreError
from relay.store.core import processes
from relay.store.core.client import RefusedError

_REDRAW_SECONDS = 0.1
_GLANCE_SECONDS = 0.5

T = TypeVar("T")


@contextlib.contextmanager
def refusals() -> Iterator[None]:
    try:
        yield
    except BadRequestError as error:
        raise BadConfiguration(str(error)) from None
    except ConflictError as error:
        raise Failure(str(error)) from None


def make_filter(**given: Any) -> Filter:
    with refusals():
        wanted = Filter(**given)
    warn(wanted.notes)
    return wanted


def why_unreachable(store: Store, path: Path, error: StoreError) -> str:
    if isinstance(error, RefusedError):
        return str(error)
    if store.config.redis.embedded:
        if trouble := embedded.why_down(store.config.data_dir):
            return f"{trouble.text} {trouble.advice}"
        return (
            f"the embedded server in {store.config.data_dir} does not answer. It runs only inside the relay: "
            f"start `{command_line('run', path)}`, and run this as the same user ({error})"
        )
    return f"{str(error).rstrip('.')}. A running ingress keeps events in its spool until Redis answers"


@contextlib.asynccontextmanager
async def reaching(config: Config, path: Path) -> AsyncIterator[Store]:
    """The relay's store. An error of Redis becomes a Failure that says what to do."""
    store = open_store(config)
    try:
        yield store
    except StoreError as error:
        raise Failure(why_unreachable(store, path, error)) from None
    finally:
        await store.close()


def operate(path: Path, operation: Callable[[Store], Awaitable[T]]) -> T:
    """Run an operation on the relay that `path` configures. None of its secrets are needed."""
    return operate_knowing(path, lambda store, _: operation(store))


def operate_knowing(path: Path, operation: Callable[[Store, str | None], Awaitable[T]]) -> T:
    """`operation` is also told why the file is refused, if it is."""
    config, refusal = _configuration(path)

    async def run() -> T:
        async with reaching(config, path) as store:
            await _say_if_refused(store, refusal)
            return await operation(store, refusal)

    with refusals():
        return asyncio.run(run())


def operator(store: Store) -> Operator:
    """Whoever runs this command."""
    try:
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # A container's user may have no name.
        user = str(os.getuid())
    who = f"{user}@{socket.gethostname()}"
    if by_sudo := os.environ.get("SUDO_USER"):
        who += f", through sudo from {by_sudo}"
    return Operator(store, named(who, os.environ.get("RELAY_OPERATOR")))


def _configuration(path: Path) -> tuple[Config, str | None]:
    try:
        return load(path, Needs.NOTHING).config, None
    except BadConfiguration as refusal:
        from relay.process import last_good_config

        if (config := last_good_config.find(path)) is None:
            raise
        logs.configure(config.log.level, config.log.format)
        return config, refusal.message


async def _say_if_refused(store: Store, refusal: str | None) -> None:
    """A process reads more of the file than a command does, so it may refuse one that loads here."""
    reports = []
    try:
        async with asyncio.timeout(None if refusal else _GLANCE_SECONDS):
            reports = await processes.reports(store)
    except (StoreError, TimeoutError) as error:
        if refusal:
            raise BadConfiguration(f"{refusal}. No running relay was reached either ({error})") from None
    cause = refusal or next((one.config_error for one in reports if one.alive and one.config_error), None)
    if cause:
        warn([f"the configuration file is refused, and a running relay keeps its earlier one: {cause}"])


def confirm(question: str, otherwise: str) -> None:
    try:
        click.confirm(logs.inert(question), abort=True, err=True)
    except click.Abort:
        raise Failure(otherwise + ("" if sys.stdin.isatty() else "; pass --yes to confirm")) from None


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", color="yellow", err=True)


async def with_progress(verb: str, progress: Progress, work: Awaitable[T]) -> T:
    """Draw a bar on a terminal, pass on warnings as they come, and say how far broken-off work got."""
    task = asyncio.ensure_future(work)
    said: set[str | None] = set()
    try:
        with _bar(verb, progress) as draw:
            while not task.done():
                await asyncio.wait([task], timeout=_REDRAW_SECONDS)
                remarks = [*(f"warning: {warning}" for warning in progress.warnings), progress.waiting]
                draw([remark for remark in remarks if remark and remark not in said])
                said.update(remarks)
        return task.result()
    except (asyncio.CancelledError, StoreError):
        task.cancel()
        await asyncio.wait([task], timeout=1)
        say(f"Stopped after {count(progress.events)}.", err=True)
        raise


@contextlib.contextmanager
def _bar(verb: str, progress: Progress) -> Iterator[Callable[[list[str]], None]]:
    """Yields a function that prints remarks above the bar, and moves it on."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        verb,
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        "{task.description}",
        bars.TimeElapsedColumn(),
    )
    hidden = not console.is_terminal
    with bars.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=hidden
    ) as bar:
        row = bar.add_task("", total=1)

        def draw(remarks: list[str]) -> None:
            for remark in remarks:
                console.out(logs.inert(remark), style="yellow", highlight=False)
            bar.update(row, completed=progress.fraction, description=count(progress.events))

        yield draw

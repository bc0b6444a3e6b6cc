"""`relay backup` and `relay restore`."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import TypeVar

import click

from relay.backup import BackupError, create, restore_plan, session, staging
from relay.backup.file import Backup
from relay.backup.records import Contents
from relay.backup.restore_plan import AlreadyRestoredError, RestorePlan
from relay.backup.session import ServerSession
from relay.cli.context import BadConfiguration, Failure, command_line, config_option, load, say
from relay.cli.run_operation import confirm, operator, warn
from relay.config import Config
from relay.config.load import Needs
from relay.embedded.server import EmbeddedError
from relay.events.times import rfc3339
from relay.process import runtime
from relay.status.wording import count, size
from relay.store import StoreError
from relay.store.core import keys

T = TypeVar("T")

_file_argument = click.argument("file", type=click.Path(path_type=Path, readable=False))


@click.command()
@config_option
@_file_argument
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def backup(path: Path, file: Path, force: bool) -> None:
    """Save the embedded server's data and the spool in FILE. The relay may keep running."""
    config = _embedded(path)

    async def run(opened: ServerSession) -> create.Taken:
        def recording(contents: Contents) -> contextlib.AbstractAsyncContextManager[object]:
            detail = f"to {file.absolute()}"
            return operator(opened.store).recording("backup", None, detail, lambda: contents.undelivered)

        return await create.take(opened, file, recording, replace=force)

    with _failures(f"cannot write {file}"):
        taken = _in_session(config, run, writes=False)
    warn(taken.warnings)
    moment = rfc3339(taken.head.taken_ms)
    say(f"Saved {file} ({size(taken.size)}), as of {moment}: {_amounts(taken.contents)}.")


@click.command()
@config_option
@_file_argument
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
def restore(path: Path, file: Path, yes: bool) -> None:
    """Add the backup in FILE to what the relay has. The relay may keep running, and loses nothing."""
    config = _embedded(path)

    async def run(opened: ServerSession) -> tuple[RestorePlan, bool]:
        plan = await restore_plan.make_plan(opened, found)
        if asked is None:
            _describe(plan, config)
        elif asked.related != plan.related:
            raise BackupError("the relay's data has changed meanwhile: run this again")
        if _has_work(plan):
            added, detail = 0, f"from {file.absolute()}, as of {rfc3339(found.head.taken_ms)}"
            async with operator(opened.store).recording("restore", None, detail, lambda: added):
                await staging.restore(opened.store, plan)
                added = plan.adds.undelivered
        return plan, opened.running

    with _failures(f"cannot restore {file}"), contextlib.closing(Backup(file)) as found:
        restore_plan.check_prefix(found, config.redis.prefix)
        say(f"{file} is whole. As of {rfc3339(found.head.taken_ms)}, it holds {_amounts(found.contents)}.")
        try:
            asked = None if yes else _in_session(config, lambda opened: restore_plan.make_plan(opened, found))
            if asked:
                _describe(asked, config)
                if not _has_work(asked):
                    return
                confirm("Restore it?", "nothing was restored")
            plan, running = _in_session(config, run)
        except AlreadyRestoredError as done:
            say(f"{done}. There is nothing left to do.")
            return
    if _has_work(plan):
        start = "" if running else f" Start the relay with `{command_line('run', path)}`."
        say(f"Restored {_amounts(plan.adds, history=False)}.{start}")


def _embedded(path: Path) -> Config:
    loaded = load(path, Needs.NOTHING)
    if not loaded.config.redis.embedded:
        raise BadConfiguration(
            f"{loaded.place('redis')}: this relay uses a shared Redis, and the command is for the embedded "
            "server. Use that Redis's own backups, or a snapshot of its volume: see docs/backup.md"
        )
    runtime.raise_descriptor_limit()  # Each file of the spool is held open.
    return loaded.config


def _in_session(config: Config, work: Callable[[ServerSession], Awaitable[T]], *, writes: bool = True) -> T:
    async def run() -> T:
        async with session.opened(config, writes=writes) as opened:
            return await work(opened)

    return asyncio.run(run())


@contextlib.contextmanager
def _failures(failed: str) -> Iterator[None]:
    try:
        yield
    except (BackupError, EmbeddedError) as error:
        raise Failure(str(error)) from None
    except StoreError as error:
        raise Failure(f"{failed}: {str(error).rstrip('.')}. It is safe to run this again") from None
    except OSError as error:
        place = f" ({error.filename})" if error.filename and str(error.filename) not in failed else ""
        raise Failure(f"{failed}: {error.strerror or error}{place}") from None


def _has_work(plan: RestorePlan) -> bool:
    return not plan.related or plan.adds.undelivered > 0


def _amounts(contents: Contents, *, history: bool = True) -> str:
    spooled = contents.spooled.total() - contents.spooled[keys.INBOX]
    parts = [
        count(contents.backlog.total(), "waiting event")
        + (f" ({spooled:,} from the spool)" if spooled else ""),
        *([f"{count(contents.requests, 'request')} not yet routed"] if contents.requests else []),
        count(contents.dead, "dead letter"),
        *([f"{count(contents.history)} of history"] if history else []),
    ]
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def _describe(plan: RestorePlan, config: Config) -> None:
    for line in _effects(plan, config):
        say(f"- {line}")


def _effects(plan: RestorePlan, config: Config) -> Iterator[str]:
    adds = plan.adds
    if not _has_work(plan):
        yield "This relay still has all of its waiting events and dead letters. There is nothing to restore."
        return
    yield "Everything that this relay has now is kept."
    if plan.related:
        yield (
            "This relay's data comes from the same server as the backup. So only the waiting events and dead "
            "letters that it lacks are added, even those that were delivered, redriven or purged since."
        )
    for name, events in sorted(adds.backlog.items()):
        if name in config.destinations:
            yield f"{name} will get {count(events)}. Any that it got after the backup, it will get again."
        elif events:
            yield f"{name} is not configured. Its backlog of {count(events)} will wait until it is."
    if adds.requests:
        yield f"{count(adds.requests, 'request')} will be routed and delivered, perhaps for the second time."
    if adds.dead:
        yield f"{count(adds.dead, 'dead letter')} will be added."
    for name in sorted(adds.paused):
        yield f"{name} was paused, and will be paused here until you run `relay resume {name}`."
    if plan.history_share < 1:
        kept = f"Only the newest {plan.history_share:.0%}" if plan.history_share >= 0.01 else "None"
        yield f"{kept} of the backup's history fits beside this relay's own data."
    for source, read_ms in sorted(plan.unpolled.items()):
        yield (
            f"This relay began to poll {source} later than the backup had read. To fetch the time between, "
            f"run `relay backfill --source {source} --since {rfc3339(read_ms)}` afterwards."
        )
    if plan.gap:
        since, until = map(rfc3339, plan.gap)
        yield (
            f"The backup cannot cover {since} to {until}. What the old relay accepted then and did not "
            "deliver is lost. `relay status` reports that time until you run `relay write-off redis`."
        )
    else:
        yield f"The backup has nothing from after {rfc3339(plan.backup.head.taken_ms)}."
        if not plan.related:
            yield (
                "The old relay was stopped then, so this counts as a move, and status reports no loss. "
                "If it has run since, what it accepted and did not deliver is not restored."
            )

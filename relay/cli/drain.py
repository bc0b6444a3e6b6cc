"""`relay drain`."""

import asyncio
import contextlib
import time
from pathlib import Path

import click

from relay import notices
from relay.cli.context import BadConfiguration, Failure, config_option, load, open_store, say
from relay.config import Config
from relay.config.load import Needs
from relay.config.values import parse_duration
from relay.spool import Spool
from relay.spool.intake import Intake
from relay.store import StoreError
from relay.store.core import processes
from relay.store.queues.maintenance import refresh_budget


@click.command()
@config_option
@click.option("--timeout", type=parse_duration, default="10m", metavar="DURATION", help="[default: 10m]")
def drain(path: Path, timeout: float) -> None:
    """Move the spools that stopped processes left in data_dir into Redis.

    Exit status 0 means that the volume holds no events and may be deleted.
    """
    loaded = load(path, Needs.NOTHING)
    if loaded.config.redis.embedded:
        raise BadConfiguration(
            f"{loaded.place('redis')}: with the embedded server, `relay run` drains the spool"
        )
    try:
        asyncio.run(_drain(loaded.config, timeout))
    except OSError as error:
        raise Failure(f"cannot use {error.filename}: {error.strerror}") from None
    say(f"The spool in {loaded.config.data_dir} is empty.")


async def _drain(config: Config, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    store, spool = open_store(config), Spool(config)
    intake = Intake(store, spool)
    try:
        await spool.adopt()
        while spool.readable():
            with contextlib.suppress(StoreError):
                await refresh_budget(store)
            if await intake.flush(deadline - time.monotonic()):
                break
            if intake.outage:
                await spool.adopt()  # A full server may have made it pass over a file.
            elif not spool.readable():
                break
            if time.monotonic() > deadline:
                cause = intake.outage or "Redis has no room for them until their destination catches up"
                raise Failure(f"the spool still holds events for {', '.join(spool.waiting())}: {cause}")
            await asyncio.sleep(0.25)
        if not await spool.adopt() or spool.waiting():
            if large := next((one for one in notices.current() if one.code == "pack_too_large"), None):
                raise Failure(f"{large.text} {large.advice}")
            raise Failure(f"some of the spool in {config.data_dir} cannot be read; check its permissions")
        try:
            await processes.forget(store, {spool.name, *spool.predecessors})
            spool.drop_predecessors(set(spool.predecessors))
        except StoreError as error:
            say(f"Status may warn of this spool until you run this again ({error})", err=True)
        if busy := spool.folders_in_use():
            raise Failure(f"a running process holds {busy[0]}; it drains that spool itself")
        if damaged := spool.damaged:
            say(f"{damaged} damaged pieces were set aside in {config.data_dir}/spool/damaged", err=True)
    finally:
        await spool.close()
        await store.close()

"""Chains of digests on a real server, for tests."""

import asyncio
import json

from relay import notices
from relay.process.load_config import load_config
from relay.seal.chain import Chain
from relay.seal.folder import Folder
from relay.seal.verify import Period, Verifier
from relay.store.seals import SharedSeal


def configured(folder, redis_url="redis://127.0.0.1:1", **destinations):
    config = {"sources": {"gitlab": {"tokens": ["token-1"]}}, "redis": {"url": redis_url}}
    config |= {"destinations": destinations, "routes": [{"to": list(destinations)[:1]}]}
    (folder / "shared.yaml").write_text(json.dumps(config, default=str))
    return load_config(folder / "shared.yaml")


def chain_of(vault, store, heard=None):
    async def announce(found):
        if heard is not None:
            heard.append(found.head.number)

    folder = Folder(vault.path)
    return Chain("vault", folder, SharedSeal(store, folder.location), vault.keys, announce)


async def extend(chain):
    await chain.refresh()
    await chain.extend()


async def deliver(vault, store):
    vault.add()
    line = vault.lines.pop()
    await SharedSeal(store, str(vault.path)).confirm("", line)


async def check(vault, period=None):
    verifier = Verifier(Folder(vault.path), [key.public for key in vault.keys], period or Period())
    await verifier.run()
    return verifier.report


async def eventually(condition):
    async with asyncio.timeout(20):
        while not (value := condition()):
            await asyncio.sleep(0.02)
    return value


def notice(kind, name):
    return next((one for one in notices.current() if one.code == kind and name in one.text), None)

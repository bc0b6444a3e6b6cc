"""The types that `relay.notices.Problem` stands for."""

from typing import NamedTuple

import msgspec

from relay.store import Store
from relay.store.core.server_checks import check_settings


class Notice(msgspec.Struct, frozen=True):
    kind: str
    level: str
    text: str
    advice: str


class Problem(msgspec.Struct):
    level: str
    text: str
    advice: str


class Hazard(NamedTuple):
    effect: str
    text: str


async def review(store: Store) -> list[Hazard]:
    return [Hazard(one.code.removeprefix("redis_setting_"), one.text) for one in await check_settings(store)]

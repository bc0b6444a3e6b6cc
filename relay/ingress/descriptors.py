"""Shares the process's file descriptors, so that no crowd at a port takes those that keep events safe."""

import resource

from relay.config import Config
from relay.ingress.acceptor import ACCEPTS_A_TURN

_OWN = 40
"""The loop, the locks, the listening sockets, the embedded server, reloads and name look-ups."""
_MOST_INGRESS = 10_000
"""Each connection costs memory too. More than these wait in the kernel's queue."""
_MOST_ADMIN, _LEAST_ADMIN = 256, 8


def for_admin() -> int:
    """The most connections at the admin port."""
    return max(min(_limit() // 16, _MOST_ADMIN), _LEAST_ADMIN)


def for_ingress(config: Config, shards: int, *, worker: bool) -> int:
    """The most connections at the ingress. However much the rest may need, it gets an eighth."""
    limit = _limit()
    kept = _OWN + 2 * ACCEPTS_A_TURN + for_admin() + 8 * shards
    for settings in config.destinations.values() if worker else ():
        # In each shard, each send has a connection to Redis and one to the destination. Then the
        # leases, the spool's files and a token service.
        kept += shards * (2 * settings.concurrency + 1) + 3
    return min(max(limit - max(kept, limit // 4), limit // 8, 1), _MOST_INGRESS)


def _limit() -> int:
    """As it is now: `prlimit` can change it."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 2**20 if limit == resource.RLIM_INFINITY else limit

"""All access to Redis. `core/keys.py` names every key, and `core/stats.py` every counter.

An entry leaves a stream only in the same script that puts its events in their next place (a `Transaction`).
A reader holds a lease on each entry that it has taken, and renews it. Any reader takes over an entry
whose lease has run out. Since finished entries are deleted, a lost group is simply recreated at 0.
"""

from relay.store.core.client import OutOfMemoryError, StoreError
from relay.store.core.counters import read_counters
from relay.store.core.stats import Stat
from relay.store.core.store import Store
from relay.store.core.transaction import FullError, Transaction

__all__ = ["FullError", "OutOfMemoryError", "Stat", "Store", "StoreError", "Transaction", "read_counters"]

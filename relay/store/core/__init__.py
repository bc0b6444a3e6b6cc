"""The client, the names of keys and counters, packs, and the transaction that moves events."""

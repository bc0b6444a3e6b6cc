"""Empties the outboxes: batching, retries, dead letters. Each destination has an engine of its own."""

from relay.delivery.engines import Engines

__all__ = ["Engines"]

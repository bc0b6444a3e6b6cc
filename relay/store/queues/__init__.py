"""The inbox, the outboxes, the dead letters and the history."""

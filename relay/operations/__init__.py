"""What an operator changes: replay, redrive, purge, pause. The commands and the API both call this."""

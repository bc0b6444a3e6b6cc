"""The server that `relay run` starts when the configuration names none: its process, disk and log."""

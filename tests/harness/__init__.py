"""Real processes and servers for the tests. Everything listens on loopback and is ended by its fixture."""

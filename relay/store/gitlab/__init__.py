"""What the workers share about a source with `api`."""

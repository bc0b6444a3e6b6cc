"""The delivery policy of 0.2.0."""

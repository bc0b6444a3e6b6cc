"""Tests against servers and clients that we did not write. `make test-real` runs them."""

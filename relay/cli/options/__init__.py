"""Options that several commands take, and what they name."""

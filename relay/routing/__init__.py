"""The rules (pure), and the router that applies them to the inbox."""

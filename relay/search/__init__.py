"""Search, tail and trace. Nothing here changes anything."""

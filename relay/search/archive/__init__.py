"""Questions to an archive: `scan` finds the events, and `export` writes them out with their proof."""

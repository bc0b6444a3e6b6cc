"""Measures text for a terminal. Where terminals disagree on a character, the widest reading counts."""

import os
import shutil
import sys
import unicodedata
from functools import lru_cache

CUT = "…"
_SEEN_AFTER_ALL = "\xad\ufe0f"
"""A soft hyphen takes a cell, and the selector makes the character before it a wide emoji."""


def terminal_width() -> int:
    """$COLUMNS can narrow it. A wider value is left over from before the window shrank."""
    columns = shutil.get_terminal_size().columns
    try:
        return min(columns, os.get_terminal_size(sys.stdout.fileno()).columns or columns)
    except (OSError, ValueError):
        return columns


def width(text: str) -> int:
    return len(text) if text.isascii() else sum(map(_width_of, text))


def pad(text: str, cells: int) -> str:
    return text + " " * (cells - width(text))


def clip(text: str, cells: int) -> str:
    """At most `cells` wide. What is cut ends in "…"."""
    if width(text) <= cells:
        return text
    used = 0
    for n, character in enumerate(text):
        if (used := used + _width_of(character)) >= cells:
            return text[:n] + (CUT if cells > 0 else "")
    return text


@lru_cache(maxsize=4096)
def _width_of(character: str) -> int:
    from rich.cells import get_character_cell_size

    if unicodedata.category(character) in ("Mn", "Me", "Cf") and character not in _SEEN_AFTER_ALL:
        return get_character_cell_size(character)
    return max(get_character_cell_size(character), 1 + (unicodedata.east_asian_width(character) in "WF"))

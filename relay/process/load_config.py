"""Loads the configuration with the destination types and the formats, which `config` cannot import."""

from pathlib import Path

from relay import destinations
from relay.config.load import Loaded, Needs, load
from relay.formats import MEANINGS


def load_config(path: Path, needs: Needs = Needs.EVERYTHING, *, text: str | None = None) -> Loaded:
    """Raises ConfigError. `text` is read in place of the file's content."""
    meanings = {f"relay.{key}": words for key, words in MEANINGS.items()}
    return load(path, destinations.TYPES, destinations.settings_of, needs, meanings, text=text)

"""One module for each type of destination. `base` states what the engine expects of them."""

from typing import Any

from relay.config import DestinationSettings
from relay.destinations.base import Destination
from relay.destinations.file import FileDestination
from relay.destinations.http import HttpDestination
from relay.destinations.stdout import StdoutDestination

TYPES: dict[str, type[Destination[Any]]] = {
    "file": FileDestination,
    "http": HttpDestination,
    "stdout": StdoutDestination,
}
SETTINGS = {name: kind.Settings for name, kind in TYPES.items()}


def build(name: str, settings: DestinationSettings) -> Destination[Any]:
    return TYPES[settings.type](name, settings)

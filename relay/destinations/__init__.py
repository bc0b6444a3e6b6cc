"""One module for each type of destination. `base` states what the engine expects of them."""

from typing import Any

from relay.config import DestinationSettings
from relay.destinations.base import Destination
from relay.destinations.datadog import DatadogDestination
from relay.destinations.elasticsearch import ElasticsearchDestination
from relay.destinations.file import FileDestination
from relay.destinations.google_secops import SecOpsDestination
from relay.destinations.http import HttpDestination
from relay.destinations.loki import LokiDestination
from relay.destinations.otlp import OtlpDestination
from relay.destinations.s3 import S3Destination
from relay.destinations.sentinel import SentinelDestination
from relay.destinations.splunk_hec import SplunkDestination
from relay.destinations.stdout import StdoutDestination
from relay.destinations.sumo_logic import SumoDestination
from relay.destinations.syslog import SyslogDestination

TYPES: dict[str, type[Destination[Any]]] = {
    "datadog": DatadogDestination,
    "elasticsearch": ElasticsearchDestination,
    "file": FileDestination,
    "google_secops": SecOpsDestination,
    "http": HttpDestination,
    "loki": LokiDestination,
    "otlp": OtlpDestination,
    "s3": S3Destination,
    "sentinel": SentinelDestination,
    "splunk_hec": SplunkDestination,
    "stdout": StdoutDestination,
    "sumo_logic": SumoDestination,
    "syslog": SyslogDestination,
}
SETTINGS = {name: kind.Settings for name, kind in TYPES.items()}


def build(name: str, settings: DestinationSettings) -> Destination[Any]:
    return TYPES[settings.type](name, settings)

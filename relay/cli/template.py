"""`relay template`."""

import json
from pathlib import Path

import click

from relay.cli.context import Failure, config_option, load
from relay.config.errors import did_you_mean
from relay.config.load import Needs
from relay.destinations.elasticsearch import ElasticsearchSettings
from relay.destinations.elasticsearch.template import index_template


@click.command()
@config_option
@click.argument("destination")
def template(path: Path, destination: str) -> None:
    """Print the index template for an Elasticsearch or OpenSearch destination.

    Put it at _index_template/NAME before the first event. This command contacts nothing.
    """
    destinations = load(path, Needs.DESTINATIONS).config.destinations
    if (settings := destinations.get(destination)) is None:
        raise Failure(f"there is no destination '{destination}'{did_you_mean(destination, destinations)}")
    if not isinstance(settings, ElasticsearchSettings):
        raise Failure(f"'{destination}' has the type {settings.type}; only elasticsearch takes a template")
    if settings.is_for_elastics_integration:
        raise Failure(f"'{settings.index}' gets its template from Elastic's own GitLab integration")
    click.echo(json.dumps(index_template(settings.format, settings.index), indent=2))

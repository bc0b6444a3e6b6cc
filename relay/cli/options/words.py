"""The WORDS of the commands that search."""

from collections.abc import Sequence
from typing import Any

import click

from relay.cli.context import BadConfiguration, say
from relay.cli.options.filters import options
from relay.cli.run_operation import warn
from relay.errors import BadRequestError
from relay.search import query
from relay.search.filters import Filter

WORDS_HELP = """Each of the WORDS must occur in the event, in any letter case. Quotes make a phrase.
FIELD=VALUE and FIELD!=VALUE among them are conditions, as in the console."""

words_options = options(
    click.argument("words", nargs=-1),
    click.option("--text", metavar="TEXT", help="Text to look for as it is, even if it holds =."),
)


def filter_of(words: Sequence[str], **given: Any) -> Filter:
    if given["text"] and not all(term.path for term in query.parse(words)):
        raise BadConfiguration("give the text either as words or with --text, not both")
    try:
        wanted = query.typed_filter(words, **given)
    except BadRequestError as error:
        raise BadConfiguration(str(error)) from None
    warn(wanted.notes)
    return wanted


def say_that_nothing_matches(wanted: Filter) -> None:
    say("No event matches.", err=True)
    for hint in wanted.hints:
        say(f"note: {hint}", err=True)

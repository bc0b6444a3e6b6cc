"""The options that choose stored events, and how they are listed."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

json_option = click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")
limit_option = click.option(
    "-n",
    "--limit",
    type=click.IntRange(min=1),
    metavar="N",
    help="Only the newest N. [default: 50 in a table, all with --json]",
)


def options(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


match_options = options(
    click.option("--match", multiple=True, metavar="FIELD=VALUE", help="As in a route, or FIELD!=VALUE."),
    click.option("--unless", multiple=True, metavar="FIELD=VALUE", help="Leave out if all of these match."),
)
filter_options = options(
    match_options,
    click.option("--since", metavar="TIME", help="Received at or after: RFC 3339, or an age such as 2h."),
    click.option("--until", metavar="TIME", help="Received at or before."),
)
failure_options = options(
    click.option("-d", "--destination", metavar="NAME", help="[default: all]"),
    click.option("--reason", metavar="TEXT", help="Only those whose reason or reply holds TEXT."),
    click.option("--ref", metavar="REF", help="Only this one event."),
)


class NoRepeatedOptions(click.Command):
    """Click keeps the last value of an option that is given twice, which would drop a filter in silence."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for one in given:
            takes_one = isinstance(one, click.Option) and not (one.multiple or one.is_flag)
            if takes_one and one.name != "path" and given.count(one) > 1:
                raise click.UsageError(f"{one.opts[-1]} is given more than once, and takes one value", ctx)
        return super().parse_args(ctx, args)

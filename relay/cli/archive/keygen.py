"""`relay keygen`."""

import os
from pathlib import Path

import click

from relay.cli.context import Failure, say
from relay.seal import keys


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path, dir_okay=False, readable=False))
def keygen(path: Path) -> None:
    """Write a key for sealing an archive, and FILE.pub for verifying it. Nothing is overwritten."""
    if not path.name:
        raise click.BadParameter("is empty", param_hint="FILE")
    for taken in filter(os.path.lexists, (path, keys.public_path(path))):
        raise Failure(f"{taken} exists already. An archive needs its old keys, so name another file")
    write_key(path)


def write_key(path: Path) -> None:
    try:
        public = keys.generate(path)
    except OSError as error:
        raise Failure(f"cannot write {error.filename or path}: {error.strerror}") from None
    say(f"Wrote {path}, readable by you alone")
    say(f"Wrote {keys.public_path(path)}, for whoever verifies. Its fingerprint is {public.fingerprint}")

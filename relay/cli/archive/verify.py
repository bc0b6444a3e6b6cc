"""`relay verify`."""

import asyncio
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import click
import msgspec

from relay.cli.context import Failure, config_option, say
from relay.cli.options.archives import (
    BUCKET_SCHEME,
    Opened,
    checked_head,
    key_option,
    load_keys,
    open_archive,
)
from relay.cli.run_operation import warn, with_progress
from relay.errors import BadRequestError
from relay.events.times import parse_ms
from relay.operations.throttle import Progress
from relay.seal import keys
from relay.seal.folder import Folder
from relay.seal.storage import StorageError
from relay.seal.verify import Period, Report, Verifier
from relay.seal.verify.report import MOST_NAMED, Fault, Unsealed
from relay.search.filters import notes_on_until, parse_time
from relay.status.wording import count, duration, size

_UNSEALED: dict[Fault | Unsealed, str] = {
    "unexplained": "unexplained",
    "newer": "newer than the last digest",
    "crash": "left by a crash",
    "other_file": "of another kind",
}


class NoVerdict(Failure):
    """Status 1 would say that the archive is at fault."""

    exit_code = 2


@click.command()
@config_option
@click.argument("folder", required=False, type=click.Path(file_okay=False, readable=False))
@click.option(
    "--destination",
    metavar="NAME",
    help="In place of FOLDER: a configured folder or bucket. Without --key, its own is trusted.",
)
@key_option
@click.option("--head", metavar="HASH", help="The head that was kept elsewhere. Only this shows a cut tail.")
@click.option("--since", metavar="TIME", help="What is older may be gone: RFC 3339, or an age such as 90d.")
@click.option("--until", metavar="TIME", help="Leave out later objects. The chain must reach this time.")
@click.option("--json", "as_json", is_flag=True, help="One JSON object.")
def verify(
    path: Path,
    folder: str | None,
    destination: str | None,
    key_paths: tuple[Path, ...],
    head: str | None,
    since: str | None,
    until: str | None,
    as_json: bool,
) -> None:
    """Check that a sealed archive has not been changed. A FOLDER needs no configuration, Redis or network.

    FOLDER may also be s3://BUCKET/PREFIX.
    The exit status is 0 if it is intact, 1 if it is not, and 2 if it could not be checked.
    """
    if (folder is None) == (destination is None):
        raise click.UsageError("give either FOLDER or --destination")
    head = checked_head(head)
    period, trusted = _period(since, until), load_keys(key_paths, folder)
    opened: Opened
    if folder is not None:
        if folder.startswith(BUCKET_SCHEME) or os.path.exists(folder):
            opened = open_archive(folder, path)
        else:  # The removal of a whole archive is a fault too.
            warn([f"there is no folder {folder}"])
            opened = contextlib.nullcontext(Folder(Path(folder)))
    else:
        from relay.cli.options import storages

        assert destination is not None
        settings = storages.settings_named(path, destination)
        opened = storages.open_storage(settings)
        if settings.seal and not trusted:
            trusted = settings.seal.public_keys()
    if not trusted:
        raise click.UsageError("--key is needed: the public key, from somewhere other than the archive")
    report = asyncio.run(_check(opened, trusted, period, head))
    if as_json:
        say(msgspec.json.encode(report).decode())
    else:
        _show(report)
    if not report.verified:
        raise SystemExit(1)


def _period(since: str | None, until: str | None) -> Period:
    try:
        period = Period(
            0 if since is None else parse_time(since), None if until is None else parse_time(until)
        )
    except BadRequestError as error:
        raise NoVerdict(str(error)) from None
    if period.until_ms is not None and period.until_ms < period.since_ms:
        raise click.UsageError("--until lies before --since")
    for note in notes_on_until(until):
        say(f"note: {note}", err=True)
    return period


async def _check(opened: Opened, trusted: list[keys.PublicKey], period: Period, head: str | None) -> Report:
    progress = Progress()
    try:
        async with opened as storage:
            verifier = Verifier(storage, trusted, period, head, progress.advance)
            await with_progress("Verifying", progress, verifier.run())
            return verifier.report
    except StorageError as error:
        raise NoVerdict(f"the archive could not be checked: {error}") from None


def _show(report: Report) -> None:
    order: list[str] = list(_UNSEALED)
    unsealed = sorted(report.unsealed, key=lambda one: (order.index(one.kind), one.name))
    for title, color, findings in (
        ("Faults:", "red", report.faults),
        ("Gone, as a retention rule may have it:", "yellow", report.gone),
        ("Not sealed, so not proven:", "yellow", unsealed),
    ):
        if findings:
            say(title, color=color)
            for finding in findings:
                say(f"  {finding.kind.replace('_', ' '):<17} {finding.name} {finding.text}")
            say()
    if report.restorable:
        say(
            "The bucket still holds sealed versions. Restore them as follows, and verify again:",
            color="yellow",
        )
        for one in report.restorable:
            say(f"  {one.command}")
        say()
    if report.versions_error:
        say("Sealed versions may remain. Looking needs s3:ListBucketVersions and s3:GetObjectVersion:")
        say(f"  {report.versions_error}")
    for kind, number in (*report.counts.items(), ("expired", report.expired)):
        if number > MOST_NAMED:
            say(f"Only the first {MOST_NAMED:,} of {number:,} are named for: {kind.replace('_', ' ')}")
    for title, fact in _summary(report):
        say(f"{title:<9} {fact}")
    say(f"{'Result':<9} {_verdict(report)}", color="green" if report.verified else "red")


def _verdict(report: Report) -> str:
    """An auditor may file this line alone, so it says what it leaves out."""
    if not report.verified:
        faults = sum(number for kind, number in report.counts.items() if kind not in _UNSEALED)
        amounts = ((faults, "fault"), (report.counts.get("unexplained", 0), "unexplained file"))
        return "FAILED: " + " and ".join(count(number, noun) for number, noun in amounts if number)
    period = "in this period"
    if report.period_from and (report.since or report.until):
        period = f"from {report.period_from} to {report.period_until}"
    text = f"all that was sealed {period} is intact"
    if report.expired:
        text += f", except {count(report.expired, 'object')} of earlier days"
    elif not report.objects:
        text = f"the chain is intact, but no event is sealed {period}. New ones wait for the next digest"
    if unproven := report.counts.get("newer", 0) + report.counts.get("crash", 0):
        text += f"; {count(unproven, 'unsealed object')} {'is' if unproven == 1 else 'are'} not proven"
    return f"VERIFIED: {text}"


def _summary(report: Report) -> Iterator[tuple[str, str]]:
    yield "Archive", f"{report.archive}, in {report.location}" if report.archive else report.location
    limits = [f"{word} {time}" for word, time in (("since", report.since), ("until", report.until)) if time]
    yield "Checked", ", ".join([report.checked_at, *(["only " + " and ".join(limits)] if limits else [])])
    if report.head:
        digests = f"digests {report.first_digest} to {report.last_digest}"
        chain, period = (
            f"{report.sealed_from} to {report.sealed_until}",
            f"{report.period_from} to {report.period_until}",
        )
        if period == chain:
            yield "Period", f"{period}, {digests}"
        else:
            none = "none of the chain's time; only its events that were archived later were checked"
            yield "Period", period if report.period_from else none
            yield "Chain", f"{digests}; of their objects, only those of the period were checked"
        expired = f"; {report.expired:,} of earlier days are gone" if report.expired else ""
        yield "Objects", f"{report.objects:,} intact, {size(report.bytes)}{expired}"
        yield "Events", f"{report.events:,}"
        unsealed = [f"{n:,} {words}" for kind, words in _UNSEALED.items() if (n := report.counts.get(kind))]
        yield "Unsealed", ", ".join(unsealed) or "none"
    for key in report.keys:
        yield "Key", f"{key.id}, SHA-256 {key.fingerprint}, signed {count(key.digests, 'digest')}"
    if report.head:
        age = duration(((parse_ms(report.checked_at) or 0) - (parse_ms(report.sealed_until) or 0)) / 1000)
        yield "Head", f"{report.head}, {age} old"
        if report.expected_head is None:
            yield "Anchor", "none: without --head, the removal of the newest digests would not show"
        else:
            verdict = "does NOT match" if "other_head" in report.counts else "matches"
            if verdict == "matches" and report.expected_digest != report.last_digest:
                verdict += f" digest {report.expected_digest}; the key alone vouches for the later ones"
            yield "Anchor", f"{report.expected_head}, which {verdict}"

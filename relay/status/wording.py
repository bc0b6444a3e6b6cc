"""Amounts and actions as people read them."""

import json

from relay.events.relay_fields import DetectionFields
from relay.store.ledger.actions import Action

_UNITS = ((86400, "d"), (3600, "h"), (60, "m"), (1, "s"))


def count(number: int, noun: str = "event") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """The two largest units, such as `2h 5m`."""
    rest = int(max(seconds, 0))
    parts: list[str] = []
    for size, unit in _UNITS:
        amount, rest = divmod(rest, size)
        if amount or parts:
            parts.append(f"{amount}{unit}" if amount else "")
    return " ".join(parts[:2]).strip() or "0s"


def size(number: float) -> str:
    for unit in ("B", "KiB", "MiB"):
        if number < 1024:
            return f"{number:.0f} {unit}"
        number /= 1024
    return f"{number:.1f} GiB"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


def why(*parts: str) -> str:
    """A failure's reason, then the destination's reply. Empty parts are left out."""
    return ": ".join(filter(None, parts))


def action_line(action: Action) -> str:
    amount = None if action.events is None else count(action.events)
    if action.action in ("pause", "resume"):
        amount = f"{amount} waiting"
    elif action.outcome != "done":
        amount = f"at least {amount}" if action.events else None
    ending = {"stopped": f"stopped: {action.cause}", "unfinished": "still running, or it was killed"}
    deed = " ".join(filter(None, (action.action, action.destination, action.detail)))
    facts = filter(None, (deed, amount, f"by {action.by}", ending.get(action.outcome)))
    return f"{action.at[:19]}Z  {'; '.join(facts)}"


def finding_line(finding: DetectionFields) -> str:
    group = " ".join(
        f"{path}={json.dumps(value, ensure_ascii=False)}" for path, value in finding.group.items()
    )
    amount = f"{counted(finding)} since {finding.first_at[:19]}Z"
    return "  ".join(filter(None, (f"{finding.last_at[:19]}Z", finding.name, group, amount)))


def counted(finding: DetectionFields) -> str:
    return count(finding.count, f"{finding.distinct} value" if finding.distinct else "event")

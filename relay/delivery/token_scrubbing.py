"""GitLab's events about a streaming destination can quote its headers, and with them the relay's token."""

import html
import json
import re

from msgspec.structs import replace

from relay import secrets
from relay.events import Event
from relay.events.jsontext import STRING

ABOUT_STREAMING = "streaming"
"""Every type of event about a destination or its headers has this in its name."""

_STRINGS = re.compile(STRING, re.DOTALL)


def without_tokens(line: bytes) -> bytes:
    """Only the strings that hold a token change, however JSON, Ruby or GitLab's sanitizer has escaped it."""
    spellings = {
        spelling
        for token in secrets.tokens()
        for quoted in (token, json.dumps(token, ensure_ascii=False)[1:-1])
        for spelling in (quoted, html.escape(quoted, quote=False))
    }
    longest_first = sorted(spellings, key=len, reverse=True)

    def hide(found: re.Match[bytes]) -> bytes:
        hidden = text = json.loads(found[0].decode(errors="replace"), strict=False)
        for spelling in longest_first:
            hidden = hidden.replace(spelling, secrets.HIDDEN)
        return found[0] if hidden == text else json.dumps(hidden).encode()

    return _STRINGS.sub(hide, line)


def scrubbed(event: Event) -> Event:
    return replace(event, line=without_tokens(event.line)) if ABOUT_STREAMING in event.type else event

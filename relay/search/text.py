"""Compares text as a person reads it: in any script, whatever the letter case or the Unicode form."""

import json
import re
import unicodedata
from functools import lru_cache

from relay.events import Json
from relay.events.jsontext import well_formed

DOT_ABOVE = "\u0307"
UNICODE_ESCAPE = r"\\u(?:[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}|[0-9a-fA-F]{4})"
_UNICODE_ESCAPE = re.compile(UNICODE_ESCAPE)
_ESCAPE = re.compile(UNICODE_ESCAPE + r'|\\["\\/bfnrt]')
_BETWEEN_WORDS = re.compile(r"(?<=\S)\s+(?=\S)")


def fold(text: str) -> str:
    """One form for all the ways to write a text. Accents count, but the four Turkish i's are one letter."""
    if text.isascii():
        return text.lower()
    text = unicodedata.normalize("NFKC", text).casefold()
    text = text.replace("\u0131", "i").replace("i" + DOT_ABOVE, "i").replace("\u2019", "'")
    return unicodedata.normalize("NFKC", text)


def fold_values(value: Json) -> Json:
    if type(value) is dict:
        return {key: fold_values(one) for key, one in value.items()}
    if type(value) is list:  # Conditions look no further into a list.
        return [fold(one) if type(one) is str else one for one in value]
    return fold(value) if type(value) is str else value


@lru_cache(maxsize=4096)
def unescape(escape: str) -> str:
    return well_formed(json.loads(f'"{escape}"'))


def readings(typed: str) -> list[str]:
    """Folded. A list shows a control character as `\\u202e`, so such an escape may mean either."""
    typed = well_formed(typed)
    return sorted({fold(typed), fold(_UNICODE_ESCAPE.sub(lambda found: unescape(found[0]), typed))})


class Text:
    """Something to find in an event's line. In a `phrase`, any white space may stand between the words."""

    def __init__(self, typed: str, *, phrase: bool = False) -> None:
        self.readings = readings(typed)
        parts = [_BETWEEN_WORDS.split(one) if phrase else [one] for one in self.readings]
        self._search = re.compile("|".join(r"\s+".join(map(re.escape, words)) for words in parts)).search
        self._may_be_json = "\\" in typed

    def occurs_in(self, line: bytes) -> bool:
        stored = line.decode(errors="replace")
        if "\\" not in stored:
            return bool(self._search(fold(stored)))
        read = _ESCAPE.sub(lambda found: unescape(found[0]), stored)
        return bool(self._search(fold(read)) or (self._may_be_json and self._search(fold(stored))))

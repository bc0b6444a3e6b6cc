"""Conditions that no event of GitLab's can meet."""

import difflib
import ipaddress
import re
from collections.abc import Collection, Mapping

from relay.config.errors import did_you_mean
from relay.config.field_names import MEANING_FIELDS, STREAMED
from relay.config.globs import compile_glob
from relay.config.schema import Operators
from relay.events.catalog import known_types

Vocabularies = Mapping[str, Collection[str]]
"""For a field whose values are all known, those values."""

_IDS = ("author_id", "entity_id")
_NUMERIC = (*_IDS, "id", "target_id", "target_details", "details")
_CLASS_FIELDS = ("entity_type", "target_type", "author_class")
_CLASSES = {
    **dict.fromkeys(("Project", "Group", "User", "DeployKey", "DeployToken"), ()),
    "Gitlab::Audit::InstanceScope": ("Instance", "InstanceScope"),
    "Gitlab::Audit::ImpersonatedAuthor": ("ImpersonatedAuthor",),
    "Gitlab::Audit::UnauthenticatedAuthor": ("UnauthenticatedAuthor",),
}
_GIT_ACTIONS = {
    "git-receive-pack": ("push", "receive-pack"),
    "git-upload-pack": ("fetch", "pull", "clone", "upload-pack"),
    "git-upload-archive": ("archive", "upload-archive"),
}
_GIT_PROTOCOLS = {"ssh": (), "http": ("https",), "web": ()}
_SEPARATOR = re.compile(r"\s*[,;|]\s*|\s+(?:or |OR |- )?")
_COMPARISON = re.compile(r"([<>])(=?)\s*(\S+)")
_NO_PATTERNS = "is compared as text, in which only * is special; for several values, write a list"


def warning_about_choice(path: str, choice: str | Operators | None, vocabularies: Vocabularies) -> str | None:
    """One of the values that a condition on `path` lists. The result is a whole cause, with its cure."""
    words = known_types() if path == "event_type" else vocabularies.get(path)
    if isinstance(choice, Operators):
        return _of_operators(path, choice, words)
    if choice is None:
        return None if words is None else f"'{path}' is never null; name a value"
    cause = _of_a_word(path, choice, words) if words is not None else _of_a_text(path, choice)
    return cause and f"'{choice}' {cause}"


def _of_operators(path: str, given: Operators, words: Collection[str] | None) -> str | None:
    compares = given.gt is not None or given.lt is not None
    if words is not None and (compares or given.cidr or given.exists is False):
        listed = f", from [{', '.join(words)}]" if path in MEANING_FIELDS else ""
        return f"'{path}' is always a word, so this never holds; list the values that you want{listed}"
    if given.exists is False and (compares or given.cidr):
        return "'exists: false' and another test never hold together; for either one, write a list"
    if given.gt is not None and given.lt is not None and given.gt >= given.lt:
        return "no number is both above 'gt' and below 'lt'; swap them, or for either one write a list"
    if given.cidr and path in STREAMED and path not in ("ip_address", "target_details"):
        return f"'{path}' holds no address, so 'cidr' never holds; did you mean 'ip_address'?"
    if compares and path in STREAMED and path not in _NUMERIC:
        return f"'{path}' holds no number, so 'gt' and 'lt' never hold; match its text, with * if need be"
    return None


def _of_a_word(path: str, text: str, words: Collection[str]) -> str | None:
    if any(map(compile_glob(text), words)):
        return None
    if cause := _of_a_name(text):
        return cause
    if path == "event_type":
        hint = did_you_mean(text, words, list_all=False) or "; if it is a newer type, add `# relay: ignore`"
        return f"is not in GitLab's list of event types{hint}"
    return f"is not {'a source' if path == 'source' else f'a value of {path}'}{did_you_mean(text, words)}"


def _of_a_text(path: str, text: str) -> str | None:
    field = path.removeprefix("details.")
    if path == "details":
        return "is compared with an object, and never equals it; name a field such as details.change"
    if field in ("ip_address", "meta.remote_ip"):
        return _of_an_address(text)
    if (found := _COMPARISON.fullmatch(text)) and re.fullmatch(r"-?[\d.]+", found[3]):
        nearly = ", which leaves out the number itself" if found[2] else ""
        return f"is compared as text; write {{{'gt' if found[1] == '>' else 'lt'}: {found[3]}}}{nearly}"
    if re.fullmatch(r"\^.*|.*\.\*\$|\.\*.+\.\*|/.*(?:\.\*|[|^$]).*/i?", text):
        return _NO_PATTERNS
    if field == "entity_path":
        return _of_a_name(text) or _of_a_path(text)
    if field in _IDS and not re.fullmatch(r"-?[\d*]+", text):
        return _of_a_name(text) or f"is not a number, as '{field}' always is; write the id"
    if field in _CLASS_FIELDS:
        return _of_a_name(text) or _other_spelling(text, _CLASSES)
    if path == "details.custom_message.action":
        return _of_a_name(text) or _other_spelling(text, _GIT_ACTIONS)
    if path == "details.action" and text in _GIT_ACTIONS:
        return "is never in this field; did you mean 'details.custom_message.action'?"
    if path == "details.custom_message.protocol":
        return _of_a_name(text) or _other_spelling(text, _GIT_PROTOCOLS)
    return None


def _of_a_name(text: str) -> str | None:
    """For a field whose values hold no spaces and no punctuation but that of a path."""
    if re.match(r"!|not ", text):
        return "is compared as text; to leave events out, name the value under 'unless'"
    if _COMPARISON.fullmatch(text):
        return "is compared as text; list the values that you want"
    if re.search(r"[\^$?%+\\()\[\]{}]|(?:^|/)\.\*|_\.\*", text):
        return _NO_PATTERNS
    if len(parts := _SEPARATOR.split(text.strip(" ,"))) > 1 or text != text.strip(" ,"):
        return f"is read as one value; for several, write [{', '.join(parts)}]"
    return None


def _of_a_path(text: str) -> str | None:
    plain = re.sub(r"^https?://[^/]*|\.git$", "", text).lstrip("/")
    meant = f"{plain}*" if plain.endswith("/") else plain
    return None if meant == text else f"is not how GitLab writes a path; did you mean '{meant}'?"


def _of_an_address(text: str) -> str | None:
    if cause := _of_a_name(text):
        return cause
    if "/" in text:
        return f"is compared as text, so no address matches it; write {{cidr: {text}}}"
    if not text or "*" in text:
        return None
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return "is not an IP address; for a range, write a network such as {cidr: 10.0.0.0/8}"
    if address.version == 6 and "." not in text and str(address) != text:
        return f"is compared as text, and GitLab writes it '{address}'; write that"
    return None


def _other_spelling(text: str, known: Mapping[str, Collection[str]]) -> str | None:
    """The list is open, so only a known value that is misspelt, or another name for it, is doubted."""
    if text in known or "*" in text:
        return None
    for value, synonyms in known.items():
        spellings = [_plain(each) for each in (value, f"{value}s", *synonyms)]
        if difflib.get_close_matches(_plain(text), spellings, cutoff=0.9):
            return f"is not how GitLab writes it; did you mean '{value}'?"
    return None


def _plain(text: str) -> str:
    return re.sub(r"^git[-_]|[-_]", "", text.lower())

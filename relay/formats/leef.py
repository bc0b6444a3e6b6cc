"""QRadar's Log Event Extended Format, 1.0 or 2.0. It defines no escapes, so those of JSON stand in."""

import re
from collections.abc import Mapping
from functools import lru_cache

from relay.events import Json
from relay.events.times import rfc3339
from relay.formats import keyvalue
from relay.formats.keyvalue import BEHIND, CONTROLS, SEVERITIES, KeyValue, Pairs, spell_out
from relay.formats.translation import PRODUCT, VENDOR
from relay.meaning.facts import Facts


class Leef(KeyValue):
    SEPARATOR = "\t"

    def __init__(self, add: Mapping[str, Json], delimiter: str | None = None) -> None:
        """With a `delimiter`, which is one that the setting `leef_delimiter` takes, it writes version 2.0."""
        separator = delimiter or self.SEPARATOR
        super().__init__(add, separator=separator)
        self._delimiter = delimiter
        self._meaningful = re.compile(f"[{CONTROLS}=|{re.escape(separator)}]")

    def header(self, summary: Facts) -> str:
        return _header(summary.type, self._delimiter)

    def pairs(self, summary: Facts, *, terse: bool) -> Pairs:
        classification, entity, target = summary.classification, summary.entity, summary.target
        pairs: Pairs = {
            "devTime": rfc3339(summary.time_ms),
            "devTimeFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSX",
            "externalId": summary.id,
            "cat": classification.event_class,
            "action": classification.activity,
            "outcome": classification.outcome,
            "sev": str(SEVERITIES[classification.severity]),
            "usrName": None if summary.user() is None else summary.author.name,
            "credentialName": summary.author.name if summary.by_credential else None,
            "usrId": summary.author.id,
            "authorType": summary.author_kind,
            "src": summary.ip,
            "resource": entity.name,
            "targetDetails": target.name,
            "msg": summary.message,
        }
        if behind := summary.behind:
            pairs[BEHIND[behind.type]] = behind.name or behind.id
        if not terse:
            how = summary.sign_in
            pairs["entityType"], pairs["entityId"] = entity.type, entity.id
            pairs["targetType"], pairs["targetId"] = target.type, target.id
            pairs["targetRole"] = summary.role
            pairs["sourceName"] = summary.source
            pairs["protocol"] = how.protocol if how else summary.git_protocol
            pairs["gitVerb"] = summary.git_verb
            if user := summary.affected_user():
                pairs["targetUserId"], pairs["targetUserName"] = user.id, user.name
            pairs |= keyvalue.own_pairs(summary)
        return pairs

    def escape(self, text: str) -> str:
        # Some parsers take a backslash before the tab as an escape, and would swallow the next pair.
        return spell_out(text.replace("\\", "\\u005c"), self._meaningful)

    def escape_json(self, text: str) -> str:
        return spell_out(text, self._meaningful)  # The result is still JSON, with the same meaning.


@lru_cache(maxsize=2048)
def _header(event_type: str, delimiter: str | None) -> str:
    fields = f"{VENDOR}|{PRODUCT}|1|{keyvalue.plain_name(event_type) or 'unknown'}"
    if delimiter is None:
        return f"LEEF:1.0|{fields}|"
    named = "x09" if delimiter == "\t" else delimiter
    return f"LEEF:2.0|{fields}|{named}|"

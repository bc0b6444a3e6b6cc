"""ArcSight's Common Event Format, version 0."""

import re
from functools import lru_cache

from relay.events.relay_fields import DETECTION
from relay.formats import keyvalue
from relay.formats.keyvalue import BEHIND, CONTROLS, SEVERITIES, KeyValue, Pairs, spell_out
from relay.formats.translation import PRODUCT, VENDOR
from relay.meaning.classification import Severity
from relay.meaning.facts import Facts

_AGGREGATE, _CORRELATION = "1", "2"
_WITHOUT_AN_ESCAPE = re.compile(rf"[{CONTROLS}](?<![\r\n])")


class Cef(KeyValue):
    SEPARATOR = " "

    def header(self, summary: Facts) -> str:
        return _header(summary.type, summary.classification.severity)

    def pairs(self, summary: Facts, *, terse: bool) -> Pairs:
        classification, entity, target = summary.classification, summary.entity, summary.target
        user, behind, how = summary.user(), summary.behind, summary.sign_in
        pairs: Pairs = {
            "rt": str(summary.time_ms),
            "externalId": summary.id,
            "cat": classification.event_class,
            "act": classification.activity,
            "outcome": classification.outcome,
            "suid": summary.author.id,
            "suser": None if user is None else user.name,
        }
        if summary.ip and ":" in summary.ip:
            pairs["c6a2Label"], pairs["c6a2"] = "Source IPv6 Address", summary.ip
        else:
            pairs["src"] = summary.ip
        if not terse:
            if affected := summary.affected_user():
                pairs["duid"], pairs["duser"] = affected.id, affected.name
            pairs["dpriv"] = summary.role
            pairs["app"] = how.protocol if how else summary.git_protocol
            pairs["requestMethod"] = summary.git_verb
            pairs["deviceExternalId"] = summary.source
            pairs |= keyvalue.own_pairs(summary)
        if entity.name:
            pairs["cs1Label"], pairs["cs1"] = "entityPath", entity.name
        if entity.type and not terse:
            pairs["cs2Label"], pairs["cs2"] = "entityType", entity.type
        if target.name:
            pairs["cs3Label"], pairs["cs3"] = "targetDetails", target.name
        if target.type and not terse:
            pairs["cs4Label"], pairs["cs4"] = "targetType", target.type
        pairs["cs5Label"], pairs["cs5"] = "authorType", summary.author_kind
        if summary.by_credential and summary.author.name:
            pairs["cs6Label"], pairs["cs6"] = "credentialName", summary.author.name
        if behind:
            pairs["flexString1Label"], pairs["flexString1"] = BEHIND[behind.type], behind.name or behind.id
        if summary.own:
            pairs |= _counted(summary)
        pairs["msg"] = summary.message
        return pairs

    def escape(self, text: str) -> str:
        text = spell_out(text, _WITHOUT_AN_ESCAPE).replace("\\", "\\\\").replace("=", "\\=")
        return text.replace("\n", "\\n").replace("\r", "\\r")


def _counted(facts: Facts) -> Pairs:
    if not facts.counted:
        return {}
    pairs: Pairs = {"type": _CORRELATION if DETECTION in facts.own else _AGGREGATE}
    if "count" in facts.counted:
        pairs["cnt"] = str(facts.counted["count"])
    if period := facts.period():
        pairs["start"], pairs["end"] = map(str, period)
    return pairs


@lru_cache(maxsize=2048)
def _header(event_type: str, severity: Severity) -> str:
    class_id = keyvalue.plain_name(event_type) or "unknown"
    name = class_id.replace("_", " ").strip().capitalize() or class_id
    return f"CEF:0|{VENDOR}|{PRODUCT}|1|{class_id}|{name}|{SEVERITIES[severity]}|"

"""Values that are not what they look like: other tools' references, and text pasted from a page."""

import os
import re
import unicodedata

from ruamel.yaml.nodes import ScalarNode

_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_FOREIGN = re.compile(
    rf"""(?<![$\w])\$(?:\(|(?:env|ENV):)?(?P<shell>{_NAME})
    | (?<=\w)\$(?P<glued>{_NAME})
    | %(?P<windows>{_NAME})%
    | \{{\{{\s*(?:\.?[Ee]nv[. ])?"?(?P<template>{_NAME})"?\s*\}}\}}
    | ^(?:env|ENV)[:.(\[]\s*["']?(?P<prefixed>{_NAME})["']?[)\]]?$
    | (?<![$\w])\{{(?P<braced>{_NAME})\}}""",
    re.VERBOSE,
)
_FILE = re.compile(r"\$\(?(?:file:|cat )|\$__file\{|file:[/.\w-]+$")
_USUAL_WORDS = "TOKENS?|KEY|APIKEY|SECRET|PASSWORD|PASS|URL|HOST|USER|USERNAME|ID|NAME|AUTH|HEC|DIR|HOME|ENV"
_USUAL_NAME = re.compile(rf"(?:[A-Z]+[0-9]?_)*(?:{_USUAL_WORDS})(?:_[A-Z]+|_?[0-9]{{1,2}})*", re.IGNORECASE)
_INVISIBLE = re.compile("[\xa0\u202f\u200b\u2060\ufeff]")
_CURLY_QUOTED = re.compile("[\u2018\u201c\u201e].*[\u2019\u201c\u201d]")
_OWN = re.compile(r"\$\{[^}]*\}")
_OF_A_SECRET = re.compile(r"(?:token|tokens\[\d+\]|\.key|api_key|password|secret)$")
_OF_A_CONDITION = re.compile(r"routes\[\d+\]\.(?:match|unless)\.(?!.*\.exists$)")


def warning_about_value(node: ScalarNode, where: str) -> str | None:
    """Any value may be a secret, so none is quoted."""
    if _OF_A_CONDITION.match(where):
        if str(node.tag).endswith(":bool") and not node.value.islower():
            return (
                f"is compared as text, with its case; write {node.value.lower()}, or quote it if it is text"
            )
        if not unicodedata.is_normalized("NFC", node.value):
            return "has an accent as a separate character, as in text copied from a file name; type it again"
    elif _OF_A_SECRET.search(where) and str(node.tag).endswith(":str") and _is_a_bare_name(node.value):
        return "is a variable's name, but is itself used as the secret; a variable is written ${NAME}"
    if _INVISIBLE.search(node.value):
        return "holds a no-break or zero-width space, as in text copied from a web page; type it again"
    if node.style is None and _CURLY_QUOTED.fullmatch(node.value):
        return "stands in curly quotes, which become a part of it; type straight ones"
    return _of_a_reference(node)


def _of_a_reference(node: ScalarNode) -> str | None:
    """A real secret may hold a `$`, so a name is quoted only if it clearly is one."""
    typed = _OWN.sub("", str(node.value))
    if str(node.tag).startswith("!") and str(node.tag) != "!" and typed == node.value:
        return "has a YAML tag, which is ignored; write ${NAME} or ${file:PATH}, or quote a leading !"
    if _FILE.match(typed):
        return "is used as it is written, and no file is read; write ${file:PATH}"
    for found in _FOREIGN.finditer(typed):
        name = found[found.lastgroup or 0]
        if found.lastgroup == "braced" and not name.isupper():
            continue
        if found.lastgroup == "prefixed" and not (name.isupper() and ("_" in name or name in os.environ)):
            continue  # A tag, such as env:prod.
        usual = _USUAL_NAME.fullmatch(name)
        if (len(name) > 2 and name in os.environ) or (usual and name.isupper()):
            return f"is used as it is written, and no variable is filled in; write ${{{name}}}"
        alone = found.lastgroup not in ("glued", "braced") and _stands_alone(found)
        if found.lastgroup == "template" or (alone and (usual or name.isupper())):
            return "looks like a variable, but is used as it is written; a variable is written ${NAME}"
    return None


def _is_a_bare_name(text: str) -> bool:
    return "_" in text and text.isupper() and (text in os.environ or bool(_USUAL_NAME.fullmatch(text)))


def _stands_alone(found: re.Match[str]) -> bool:
    before, after = found.string[: found.start()], found.string[found.end() :]
    return before[-1:] in ("", " ") and after[:1] in ("", " ", ")", "/")

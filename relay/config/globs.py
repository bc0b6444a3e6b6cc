"""The one wildcard of the rule language."""

import fnmatch
import re
from collections.abc import Callable


def compile_glob(pattern: str) -> Callable[[str], object]:
    """A test of whole texts, in which `*` stands for any text and all else for itself.

    fnmatch's expressions do not backtrack, so a stranger's text cannot make a match slow.
    """
    return re.compile(fnmatch.translate(re.sub(r"([?\[])", r"[\1]", pattern))).match

"""Settings that load, but probably do not do what was meant. Each becomes a warning with its cure.

A warning is a pair: the dotted name of a setting, such as `routes[0].match`, and the cause.
"""

from typing import TypeAlias

LintWarning: TypeAlias = tuple[str, str]

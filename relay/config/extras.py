"""Settings that need a package which the relay does not install by itself."""

import sys

from relay.config.errors import SettingError


def missing_extra(key: str, extra: str) -> SettingError:
    command = f"{sys.executable} -m pip install 'gitlab-audit-relay[{extra}]'"
    return SettingError(
        key, f"needs the '{extra}' extra. Install it, and then save this file again: {command}"
    )

"""What a Git operation was, which GitLab tells through an object in `custom_message`."""

import re

import msgspec

from relay.events import Json, JsonObject

# The object as text, in JSON or in either of Ruby's spellings. None of its values comes from a user.
_AS_TEXT = re.compile(r'\{[:"]?(?:protocol|action)\b')
_PAIR = re.compile(r'\b(protocol|action|verb)"?(?:=>|=&gt;|: ?)"([\w-]{1,40})"')
_LONGEST_TEXT = 1000


class GitOperation(msgspec.Struct, frozen=True, gc=False):
    action: Json = None
    protocol: Json = None
    verb: Json = None
    """`clone`, `pull` or `push`. Older versions do not tell a clone from a pull."""


_NONE = GitOperation()


def git_operation(details: JsonObject) -> GitOperation:
    message = details.get("custom_message")
    if type(message) is str and _AS_TEXT.match(message):
        message = dict(_PAIR.findall(message[:_LONGEST_TEXT]))
    if type(message) is not dict:
        return _NONE
    action = message.get("action")
    verb = message.get("verb") or ("push" if action == "git-receive-pack" else None)
    return GitOperation(action, message.get("protocol"), verb)

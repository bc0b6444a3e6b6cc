"""Who acted. GitLab's author may be no user at all, or a user with someone else behind them."""

from typing import Literal, NamedTuple

from relay.events import Json, JsonObject
from relay.meaning.values import impersonator, is_impersonated, word

AuthorKind = Literal[
    "user", "agent", "deploy_key", "deploy_token", "runner_token", "system", "unauthenticated", "unknown"
]

CREDENTIALS = ("deploy_key", "deploy_token", "runner_token")
_UNNAMED = "An unauthenticated user"

_KIND_BY_ID: dict[str, AuthorKind] = {"-2": "deploy_token", "-3": "deploy_key", "-4": "system"}
_KIND_BY_CLASS: dict[str, AuthorKind] = {
    "DeployKey": "deploy_key",
    "DeployToken": "deploy_token",
    "Gitlab::Audit::DeployKeyAuthor": "deploy_key",
    "Gitlab::Audit::DeployTokenAuthor": "deploy_token",
    "Gitlab::Audit::CiRunnerTokenAuthor": "runner_token",
    "Gitlab::Audit::RunnerRegistrationTokenAuthor": "runner_token",
    "Gitlab::Audit::OrbitIndexerAuthor": "system",
    "Gitlab::Audit::CompositeIdentityAuthor": "agent",
}
_OF_SOMEONE_BEHIND = frozenset(("human_author_id", "scoped_user_id", "impersonated_by"))
_RUNNER_TOKENS = ("runner_registration_token", "runner_authentication_token")


class Behind(NamedTuple):
    """The person behind the author, as GitLab names them."""

    relation: Literal["impersonator", "on_behalf_of"]
    id: Json
    name: Json


def is_plain_user(author_id: str | None, details: JsonObject) -> bool:
    """A shortcut past the rest of this module for nearly every event."""
    is_user = details.get("author_class") == "User" and author_id is not None and author_id[0] != "-"
    return is_user and _OF_SOMEONE_BEHIND.isdisjoint(details)


def author_kind(
    author_id: str | None, name: str | None, details: JsonObject, *, typed_in: bool
) -> AuthorKind:
    """`typed_in` is for a failed sign-in, whose name is whatever a stranger has typed."""
    author_class = word(details.get("author_class"))
    if kind := _KIND_BY_CLASS.get(author_class) or _KIND_BY_ID.get(author_id or ""):
        return kind
    if author_id == "-1" or author_class == "Gitlab::Audit::UnauthenticatedAuthor":
        if any(key in details for key in _RUNNER_TOKENS):
            return "runner_token"
        return "system" if name == "(System)" and not typed_in else "unauthenticated"
    if author_id is None:
        return "user" if author_class == "User" else "unknown"
    if author_id[0] == "-":
        return "unknown"
    human = details.get("human_author_id")
    if human is None and author_id.isdecimal() and type(details.get("scoped_user_id")) is int:
        human = details["scoped_user_id"]  # An API request has it even when it is the author's own.
    return "user" if human is None or str(human) == author_id else "agent"


def behind(kind: AuthorKind, name: str | None, details: JsonObject) -> Behind | None:
    """Only a key or a class that GitLab sets makes one. A message that ends in "(by …)" does not."""
    if kind == "agent":
        human = details.get("human_author_name") or details.get("human_author_username")
        return Behind("on_behalf_of", _human_id(details), human or _split_agent(name, details)[1])
    if named := details.get("impersonated_by"):
        return Behind("impersonator", None, named)
    if is_impersonated(details):
        return Behind("impersonator", None, impersonator(details) or "unknown")
    return None


def own_name(kind: AuthorKind, name: str | None, details: JsonObject, *, typed_in: bool) -> str | None:
    """A stranger has no name but the one that they tried to sign in with."""
    if kind == "unauthenticated":
        return name if typed_in and name != _UNNAMED else None
    return _split_agent(name, details)[0]


def _split_agent(name: str | None, details: JsonObject) -> tuple[str | None, str | None]:
    """An agent's own name and the person's username, which GitLab joins in `author_name`."""
    if name and _KIND_BY_CLASS.get(word(details.get("author_class"))) == "agent":
        own, joint, username = name.rpartition(" on behalf of @")
        if joint and own:
            return own, username
    return name, None


def _human_id(details: JsonObject) -> Json:
    return details.get("human_author_id") or details.get("scoped_user_id")

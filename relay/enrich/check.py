"""What `relay check` says about `enrich`. Each finding is a verdict and a sentence."""

from collections.abc import Iterator
from datetime import UTC, datetime

from relay.config import Config
from relay.config.schema import GitlabApi
from relay.enrich.user_api import UserApi
from relay.gitlab.errors import GitlabError
from relay.logs import describe


def databases(config: Config) -> Iterator[tuple[str, str]]:
    for path in dict.fromkeys(path for one in config.destinations.values() for path in one.enrich.geoip):
        from relay.enrich.places import open_copy

        try:
            with open_copy(path) as reader:
                about = reader.metadata()
            built = datetime.fromtimestamp(about.build_epoch, UTC).date()
            yield "ok", f"geoip: {path} is {about.database_type}, built on {built}"
        except Exception as error:
            yield "failed", f"geoip: {path} cannot be read: {describe(error)}"


async def users(source: str, api: GitlabApi | None) -> tuple[str, str]:
    if api is None:
        return "warning", f"users of {source}: it has no 'api', so its events get none"
    try:
        async with UserApi(source, api) as gitlab:
            caller = await gitlab.caller()
            if await gitlab.look_up(caller.id) is None:
                return "failed", f"users of {source}: GitLab does not show {caller.username} its own user"
    except GitlabError as error:
        return "failed", f"users of {source}: {error}"
    sees = f"users of {source}: {caller.username} sees usernames, states, bots and"
    if gitlab.sees_all:
        return "ok", f"{sees} every e-mail address"
    if gitlab.enterprise_users:
        return (
            "ok",
            f"{sees} the e-mail addresses of the group's enterprise users; of others, only public ones",
        )
    return "ok", f"{sees} only public e-mail addresses"

"""Loads a whole configuration, and checks its sections against each other."""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from enum import Flag, auto
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from ruamel.yaml.nodes import Node

from relay.config.convert import Converter
from relay.config.destination import Summarize
from relay.config.document import Document, is_null
from relay.config.errors import ConfigError, Place, did_you_mean
from relay.config.lint import LintWarning
from relay.config.lint.conditions import Vocabularies
from relay.config.lint.redaction import warnings_about_places, warnings_about_redaction
from relay.config.lint.routes import warnings_about_routes
from relay.config.lint.sources import warnings_about_source
from relay.config.schema import UNREAD, Admin, Config, DestinationSettings, GitlabApi, Name, Source
from relay.config.values import HostPort, Secret, parse_address
from relay.secrets import remember_token, scrub


class Needs(Flag):
    """Whose secrets a process uses. In the other sections a variable or a file may be missing."""

    NOTHING = 0
    INGRESS = auto()
    DESTINATIONS = auto()
    ADMIN = auto()
    GITLAB = auto()
    """The `api` of each source that has one, with that source's `tokens`."""
    EVERYTHING = INGRESS | DESTINATIONS | ADMIN | GITLAB


@dataclass(frozen=True)
class Loaded:
    config: Config
    path: Path
    files: frozenset[Path]
    """The secrets and certificates that the configuration names."""
    places: Mapping[str, Place]
    origins: Mapping[str, str]
    """For each value, the variable, the file or the line that it came from."""
    warnings: tuple[str, ...]
    """Each has its file and line, its cause and its cure, and holds no secret."""

    def place(self, where: str) -> Place:
        """The line of a setting such as `routes[0].to`."""
        return self.places.get(where, Place(self.path))


SettingsOf = Callable[[str], type[DestinationSettings]]


def load(
    path: Path,
    types: Collection[str],
    settings_of: SettingsOf,
    needs: Needs,
    meanings: Vocabularies | None = None,
    *,
    text: str | None = None,
) -> Loaded:
    """Read and check the file at `path`, or raise ConfigError.

    `types` are those of destinations. `meanings` has the words for each `relay.` field of routes.
    `text` is read in place of the file's content.
    """
    document = Document(path, text)
    try:
        return _Loader(document, types, settings_of, needs).load(meanings or {})
    except ConfigError as error:
        # What follows from the open quote would mislead, and may quote the secrets that it has swallowed.
        first = document.left_open(document.runaway) if document.runaway else error
        first.files = frozenset(document.files)
        raise first from None


class _Loader:
    def __init__(
        self, document: Document, types: Collection[str], settings_of: SettingsOf, needs: Needs
    ) -> None:
        self._document = document
        self._converter = Converter(self._document)
        self._types, self._settings_of = types, settings_of
        self._needs = needs

    def load(self, meanings: Vocabularies) -> Loaded:
        document, converter = self._document, self._converter
        top = converter.entries(document.root, "")
        converter.check_keys(top, Config, "")
        given: dict[str, Any] = {}
        if "sources" in top:
            given["sources"] = self._named(top["sources"], "sources", self._source)
        if "destinations" in top:
            given["destinations"] = self._named(top["destinations"], "destinations", self._destination)
        if "admin" in top:
            unread = None if Needs.ADMIN in self._needs else {"token": None, "read_token": None}
            given["admin"] = converter.section(top["admin"][1], Admin, "admin", unread)
        if "tls" in top and Needs.INGRESS not in self._needs:
            given["tls"] = None
        config: Config = converter.section(document.root, Config, "", given)
        routes = tuple(replace(r, name=r.name or f"route-{n + 1}") for n, r in enumerate(config.routes))
        config = self._overridden(replace(config, routes=routes))
        for where, cause in self._errors(config):
            raise ConfigError(converter.places[where], f"{where}: {cause}")
        warnings = self._warnings(config, meanings)
        return Loaded(
            config, document.path, frozenset(document.files), converter.places, converter.origins, warnings
        )

    def _overridden(self, config: Config) -> Config:
        """The image sets these variables, so that any configuration works in it. Commands heed them too."""
        forced = os.environ.get("RELAY_DATA_DIR")
        data_dir = Path(forced).absolute() if forced else self._document.folder / config.data_dir
        listen = self._address_in("RELAY_LISTEN", Needs.INGRESS) or config.listen
        admin_listen = self._address_in("RELAY_ADMIN_LISTEN", Needs.ADMIN) or config.admin.listen
        return replace(
            config, data_dir=data_dir, listen=listen, admin=replace(config.admin, listen=admin_listen)
        )

    def _address_in(self, variable: str, used_with: Needs) -> HostPort | None:
        try:
            return parse_address(text) if (text := os.environ.get(variable)) else None
        except ValueError as error:
            if used_with not in self._needs:
                return None
            raise ConfigError(
                Place(self._document.path), f"the environment variable {variable}: {error}"
            ) from None

    def _warnings(self, config: Config, meanings: Vocabularies) -> tuple[str, ...]:
        document, places = self._document, self._converter.places
        found = [(document.place(node), cause) for node, cause in self._converter.doubts.items()]
        for where, cause in self._lint(config, meanings):
            # A destination may warn of a setting that was left at its default.
            while where and where not in places:
                where = where.rpartition(".")[0]
            found.append((places.get(where, Place(document.path)), cause))
        if quote := document.runaway:
            found = [pair for pair in found if not quote.line <= (pair[0].line or 0) <= quote.last_line]
            found.append((Place(document.path, quote.line), quote.cause))
        found.sort(key=lambda pair: pair[0].line or 0)
        heeded = [(place, cause) for place, cause in found if place.line not in document.ignored_lines]
        return tuple(dict.fromkeys(f"{place}: {scrub(cause)}" for place, cause in heeded))

    def _lint(self, config: Config, meanings: Vocabularies) -> Iterator[LintWarning]:
        written = self._converter.places
        if "tls" in written and config.tls is None and Needs.INGRESS in self._needs:
            cause = "'tls' is empty, so the ingress takes plain HTTP; give 'cert' and 'key', or delete it"
            yield "tls", cause
        if Needs.GITLAB in self._needs:
            for name, source in config.sources.items():
                yield from warnings_about_source(f"sources.{name}", source)
        for name, settings in config.destinations.items():
            where = f"destinations.{name}"
            yield from warnings_about_redaction(f"{where}.redact", settings.redact, written)
            yield from warnings_about_places(where, settings)
            yield from ((f"{where}.{key}", cause) for key, cause in settings.warnings().items())
        yield from warnings_about_routes(config, written, meanings)

    def _named(
        self, entry: tuple[Node, Node], where: str, read: Callable[[Node, str], Any]
    ) -> dict[str, Any]:
        result = {}
        for name, (key, node) in self._converter.entries(entry[1], where).items():
            inner = f"{where}.{name}"
            self._converter.places[inner] = self._document.place(key)
            result[self._converter.convert(key, Name, inner)] = read(node, inner)
        if not result:
            raise self._document.error(entry[0], f"{where}: needs at least one")
        return result

    def _source(self, node: Node, where: str) -> Source:
        converter, calls_gitlab = self._converter, Needs.GITLAB in self._needs
        entries = converter.entries(node, where)
        written = {key: value for key, (_, value) in entries.items() if not is_null(value)}
        given: dict[str, Any] = {}
        if "api" in written and not calls_gitlab:
            converter.check_keys(converter.entries(written["api"], f"{where}.api"), GitlabApi, f"{where}.api")
            given["api"] = GitlabApi(url=UNREAD, token=UNREAD)
        if Needs.INGRESS not in self._needs and not (calls_gitlab and "api" in written):
            has_both = "api" in written and "tokens" in written and written["tokens"].value
            given["tokens"] = (UNREAD,) if has_both else ()
        source: Source = converter.section(node, Source, where, given)
        tokens = source.tokens
        if calls_gitlab and "tokens" in given and "tokens" in written:
            # A worker can do without them, but it can keep out of events only those that it knows.
            with contextlib.suppress(ConfigError):
                tokens = Converter(self._document).convert(written["tokens"], tuple[Secret, ...], where)
        for token in (*tokens, source.api.token) if source.api else tokens:
            remember_token(token)
        return source

    def _destination(self, node: Node, where: str) -> DestinationSettings:
        entries = self._converter.entries(node, where)
        if "type" not in entries:
            cause = f"{where}: 'type' is missing{did_you_mean('', self._types)}"
            raise ConfigError(self._converter.places[where], cause)
        name = self._converter.convert(entries["type"][1], str, f"{where}.type")
        if name not in self._types:
            cause = f"{where}: unknown type '{name}'{did_you_mean(name, self._types)}"
            raise self._document.error(entries["type"][1], cause)
        if Needs.DESTINATIONS not in self._needs:
            # Like the routes, it says what a replay sends.
            _, given = entries.get("summarize", (None, None))
            if given is None or is_null(given):
                return DestinationSettings(type=name)
            summarize = self._converter.section(given, Summarize, f"{where}.summarize")
            return DestinationSettings(type=name, summarize=summarize)
        settings: DestinationSettings = self._converter.section(node, self._settings_of(name), where)
        return settings

    def _errors(self, config: Config) -> Iterator[tuple[str, str]]:
        owners: dict[str, str] = {}
        for name, source in config.sources.items():
            if not source.tokens and source.api is None and Needs.INGRESS in self._needs:
                where = f"sources.{name}.tokens"
                cause = "needs at least one token, unless 'api' is set to poll only"
                yield where if where in self._converter.places else f"sources.{name}", cause
            for n, token in enumerate(filter(None, source.tokens)):
                where = f"sources.{name}.tokens[{n}]"
                if source.api and token == source.api.token:
                    yield where, "is also api.token, which GitLab would then send with every event"
                if owners.setdefault(token, name) != name:
                    cause = f"source '{owners[token]}' has the same token, and the token tells them apart"
                    yield where, cause
                if token in (config.admin.token, config.admin.read_token):
                    yield where, "is also the admin token, which GitLab must not hold"
        if config.admin.read_token and config.admin.read_token == config.admin.token:
            yield "admin.read_token", "is also admin.token, so it could change things"
        if not config.routes:
            yield "routes", "needs at least one"
        for noun, named in (("route", config.routes), ("detection", config.detections)):
            names = [one.name for one in named]
            for n, name in enumerate(names):
                if name in names[:n]:
                    yield f"{noun}s[{n}]", f"an earlier {noun} is also named '{name}'"
        for key in ("routes", "detections", "tests"):
            for n, one in enumerate(getattr(config, key)):
                for m, name in enumerate(one.to):
                    if name not in config.destinations:
                        hint = did_you_mean(name, config.destinations)
                        yield f"{key}[{n}].to[{m}]", f"unknown destination '{name}'{hint}"
        for owner, settings in config.destinations.items():
            if settings.enrich.users and not any(source.api for source in config.sources.values()):
                yield f"destinations.{owner}.enrich.users", "needs 'api' on a source, to ask GitLab"
            for key, name in settings.feeds().items():
                if name not in config.destinations:
                    hint = did_you_mean(name, config.destinations)
                    yield f"destinations.{owner}.{key}", f"unknown destination '{name}'{hint}"
        for n, test in enumerate(config.tests):
            if test.source is not None and test.source not in config.sources:
                hint = did_you_mean(test.source, config.sources)
                yield f"tests[{n}].source", f"unknown source '{test.source}'{hint}"

"""Loads a whole configuration, and checks its sections against each other."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from enum import Flag, auto
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from ruamel.yaml.nodes import Node

from relay.config.convert import Converter
from relay.config.document import Document
from relay.config.errors import ConfigError, Place, did_you_mean
from relay.config.globs import compile_glob
from relay.config.schema import Admin, Config, DestinationSettings, Name, Source
from relay.events.catalog import known_types


class Needs(Flag):
    """Whose secrets a process uses. In the other sections a variable or a file may be missing."""

    NOTHING = 0
    INGRESS = auto()
    DESTINATIONS = auto()
    ADMIN = auto()
    EVERYTHING = INGRESS | DESTINATIONS | ADMIN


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

    def place(self, where: str) -> Place:
        """The line of a setting such as `routes[0].to`."""
        return self.places.get(where, Place(self.path))


SettingsOf = Callable[[str], type[DestinationSettings]]


def load(path: Path, types: Collection[str], settings_of: SettingsOf, needs: Needs) -> Loaded:
    """Read and check the file at `path`, or raise ConfigError. `types` are those of destinations."""
    document = Document(path)
    try:
        return _Loader(document, types, settings_of, needs).load()
    except ConfigError as error:
        error.files = frozenset(document.files)
        raise


class _Loader:
    def __init__(
        self, document: Document, types: Collection[str], settings_of: SettingsOf, needs: Needs
    ) -> None:
        self._document = document
        self._converter = Converter(self._document)
        self._types, self._settings_of = types, settings_of
        self._needs = needs

    def load(self) -> Loaded:
        document, converter = self._document, self._converter
        top = converter.entries(document.root, "")
        converter.check_keys(top, Config, "")
        given: dict[str, Any] = {}
        if "sources" in top:
            given["sources"] = self._named(top["sources"], "sources", self._source)
        if "destinations" in top:
            given["destinations"] = self._named(top["destinations"], "destinations", self._destination)
        if "admin" in top:
            given["admin"] = self._admin(top["admin"][1])
        if "tls" in top and Needs.INGRESS not in self._needs:
            given["tls"] = None
        config: Config = converter.section(document.root, Config, "", given)
        routes = tuple(replace(r, name=r.name or f"route-{n + 1}") for n, r in enumerate(config.routes))
        # The image sets this variable, so that any configuration keeps its data on the volume.
        forced = os.environ.get("RELAY_DATA_DIR")
        data_dir = Path(forced).absolute() if forced else document.folder / config.data_dir
        config = replace(config, data_dir=data_dir, routes=routes)
        for where, cause in self._errors(config):
            raise ConfigError(converter.places[where], f"{where}: {cause}")
        warnings = tuple(f"{converter.places[where]}: {cause}" for where, cause in _warnings(config))
        return Loaded(
            config, document.path, frozenset(document.files), converter.places, converter.origins, warnings
        )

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
        if Needs.INGRESS not in self._needs:
            self._converter.check_keys(self._converter.entries(node, where), Source, where)
            return Source(tokens=())
        source: Source = self._converter.section(node, Source, where)
        return source

    def _admin(self, node: Node) -> Admin:
        given = None if Needs.ADMIN in self._needs else {"token": None}
        admin: Admin = self._converter.section(node, Admin, "admin", given)
        return admin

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
            return DestinationSettings(type=name)
        settings: DestinationSettings = self._converter.section(node, self._settings_of(name), where)
        return settings

    def _errors(self, config: Config) -> Iterator[tuple[str, str]]:
        owners: dict[str, str] = {}
        for name, source in config.sources.items():
            if not source.tokens and Needs.INGRESS in self._needs:
                yield f"sources.{name}.tokens", "needs at least one token"
            for n, token in enumerate(source.tokens):
                where = f"sources.{name}.tokens[{n}]"
                if owners.setdefault(token, name) != name:
                    yield (
                        where,
                        f"source '{owners[token]}' has the same token, and the token tells them apart",
                    )
                if token == config.admin.token:
                    yield where, "is also the admin token, which GitLab must not hold"
        if not config.routes:
            yield "routes", "needs at least one"
        names = [route.name for route in config.routes]
        for n, name in enumerate(names):
            if name in names[:n]:
                yield f"routes[{n}]", f"an earlier route is also named '{name}'"
        targets = {"routes": [r.to for r in config.routes], "tests": [t.to for t in config.tests]}
        for key, lists in targets.items():
            for n, to in enumerate(lists):
                for m, name in enumerate(to):
                    if name not in config.destinations:
                        hint = did_you_mean(name, config.destinations)
                        yield f"{key}[{n}].to[{m}]", f"unknown destination '{name}'{hint}"
        for n, test in enumerate(config.tests):
            if test.source is not None and test.source not in config.sources:
                hint = did_you_mean(test.source, config.sources)
                yield f"tests[{n}].source", f"unknown source '{test.source}'{hint}"


def _warnings(config: Config) -> Iterator[tuple[str, str]]:
    used = {name for route in config.routes for name in route.to}
    for name in config.destinations:
        if name not in used:
            yield f"destinations.{name}", f"no route uses the destination '{name}'"
    vocabularies = (
        ("event_type", known_types(), "is not in GitLab's list of event types"),
        ("source", frozenset(config.sources), "is not a source"),
    )
    for n, route in enumerate(config.routes):
        for key, conditions in (("match", route.match), ("unless", route.unless)):
            for path, words, cause in vocabularies:
                for m, value in enumerate(conditions.get(path, ())):
                    if isinstance(value, str) and not any(map(compile_glob(value), words)):
                        hint = did_you_mean(value, words, list_all=False)
                        yield f"routes[{n}].{key}.{path}[{m}]", f"'{value}' {cause}{hint}"

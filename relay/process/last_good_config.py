"""Lets the operator's commands find the running relay while its configuration file is refused.

A process keeps an outline of each file that it has accepted in `data_dir/last-good`, for its owner alone.
The outline has no secret and none of a destination's settings. Its `redis` section is as it was typed,
unless a password is typed in it: then that section is left out, and read from the refused file.
"""

import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace
from ruamel.yaml import YAML
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from relay import destinations
from relay.config import Config, ConfigError
from relay.config.document import MAX_FILE_BYTES, Document, is_null
from relay.config.load import Needs, load
from relay.files import make_private_folder, open_private
from relay.logs import log

_KEPT = ("queue", "spool", "routes")
_WITHHELD = "# The redis section is left out, since it holds a password.\n"
_PLAIN_REFERENCE = re.compile(r"(?<!\$)\$\{(?:\w+|file:[^}]*)\}")
_PASSWORD_IN_URL = re.compile(r"//[^/:]*:[^/]+@|password=[^&]")
_MAPPING = "tag:yaml.org,2002:map"
_SECTION = re.compile(r"^(\w+) *:.*(?:\n(?:[ \t#].*)?$)*", re.MULTILINE)
_FLOW_STYLE = re.compile(r"(?:\s|#.*\n|---)*\{")
_FLOW_KEY = re.compile(r"""(?<=[\s{,])(["']?)(\w+)\1\s*:(?!/)\s*""")
_FLOW_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|[][{},]""")
_NO_NAMES = "\nsources: {_: {}}\ndestinations: {_: {type: stdout}}\nroutes: [{to: [_]}]\n"


def keep(path: Path, data_dir: Path) -> None:
    """Call it when the file at `path` has been accepted. It blocks, and never raises."""
    target = _place(path, data_dir)
    try:
        text = _outline(Document(path))
        _load(path, text)
        make_private_folder(target.parent)
        draft = target.with_name(f".{os.getpid()}")
        with open(draft, "w", encoding="utf-8", opener=open_private) as file:
            file.write(text)
        draft.replace(target)
    except OSError as error:
        log.warning("last_good_not_kept", file=str(target), cause=error.strerror)
    except (ConfigError, LookupError, TypeError, ValueError):
        pass  # The file has changed again, and its reload is yet to come.


def find(path: Path) -> Config | None:
    """The outline if this machine has one. Otherwise the file's `redis` section, if that much can be read."""
    try:
        text = _in_block_style(_read(path))
    except OSError:
        return None
    sections = {found[1]: found[0] for found in _SECTION.finditer(text)}
    for data_dir in _data_dirs(path, text):
        with contextlib.suppress(OSError, KeyError, ValueError, ConfigError):
            outline = _read(_place(path, data_dir))
            if outline.startswith(_WITHHELD):
                outline += sections["redis"]
            return replace(_load(path, outline), data_dir=data_dir)
    for names in (("redis", "data_dir", "queue"), ("redis", "data_dir"), ("redis",)):
        with contextlib.suppress(ConfigError):
            config = _load(path, "\n".join(sections.get(name, "") for name in names) + _NO_NAMES)
            return replace(config, sources={}, destinations={}, routes=())
    return None


def _place(path: Path, data_dir: Path) -> Path:
    return data_dir / "last-good" / path.name


def _read(path: Path) -> str:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(MAX_FILE_BYTES)


def _in_block_style(text: str) -> str:
    """JSON gets a line for each key, at any depth, since a typo may have upset the brackets before it."""
    if not _FLOW_STYLE.match(text):
        return text
    lines = []
    for key in _FLOW_KEY.finditer(text):
        depth = 0
        for token in _FLOW_TOKEN.finditer(text, key.end()):
            if depth == 0 and token[0] in ",]}":
                lines.append(f"{key[2]}: {text[key.end() : token.start()]}".replace("\n", "\n "))
                break
            depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token[0], 0)
    return "\n".join(lines)


def _load(path: Path, text: str) -> Config:
    return load(path, destinations.TYPES, destinations.settings_of, Needs.NOTHING, text=text).config


def _data_dirs(path: Path, text: str) -> Iterator[Path]:
    """The typo may be in the key `data_dir` itself, so every plain value is tried."""
    if forced := os.environ.get("RELAY_DATA_DIR"):
        yield Path(forced).absolute()
        return
    lines = re.findall(r"^[ \t]*(\w+)[ \t:=]+(\S.*)", text, re.MULTILINE)
    for _, value in sorted(lines, key=lambda line: line[0] != "data_dir")[:50]:
        with contextlib.suppress(ConfigError):
            yield _load(path, f"data_dir: {value}{_NO_NAMES}").data_dir
    yield _load(path, _NO_NAMES).data_dir


def _outline(document: Document) -> str:
    def only(node: Node, *keys: str) -> list[tuple[Node, Node]]:
        if not isinstance(node, MappingNode):
            raise TypeError
        return [pair for key, pair in document.entries(node).items() if not keys or key in keys]

    def names(section: str, key: str) -> tuple[Node, Node]:
        ((title, node),) = only(document.root, section)
        each = [(name, MappingNode(_MAPPING, only(value, key) + polls(value))) for name, value in only(node)]
        return title, MappingNode(_MAPPING, each)

    def polls(node: Node) -> list[tuple[Node, Node]]:
        """An empty `api` stands for the source's own, and `[_]` for its tokens."""
        api = [(key, MappingNode(_MAPPING, [])) for key, value in only(node, "api") if not is_null(value)]
        blank = SequenceNode("tag:yaml.org,2002:seq", [ScalarNode("tag:yaml.org,2002:str", "_")])
        tokens = [(key, blank) for key, value in only(node, "tokens") if value.value and not is_null(value)]
        return [*api, *tokens] if api else []

    def has_password(key: Node, value: Node) -> bool:
        if isinstance(value, MappingNode):
            return any(has_password(*pair) for pair in only(value))
        typed = _PLAIN_REFERENCE.sub("", value.value) if isinstance(value, ScalarNode) else ""
        return bool(typed if key.value == "password" else _PASSWORD_IN_URL.search(typed))

    kept = [*only(document.root, *_KEPT), names("sources", "none"), names("destinations", "type")]
    redis, text = only(document.root, "redis"), io.StringIO()
    if any(has_password(*pair) for pair in redis):
        text.write(_WITHHELD)
    else:
        kept += redis
    YAML(typ="safe", pure=True).serialize(MappingNode(_MAPPING, kept), text)
    return text.getvalue()

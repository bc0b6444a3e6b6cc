import pytest

from relay import secrets
from relay.config import ConfigError
from relay.config.load import Needs
from relay.process.load_config import load_config

BASE = """\
sources:
  gitlab:
    tokens:
      - a-valid-token
destinations:
  siem:
    type: http
    url: https://siem.example.com/in
routes:
  - name: all
    to: [siem]
"""
LAUGHS = "tests:\n  - &a0 [x, x]\n" + "".join(f"  - &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30))


@pytest.fixture
def load(tmp_path):
    def load(text, needs=Needs.EVERYTHING):
        (tmp_path / "relay.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "relay.yaml", needs)

    return load


def changed(old, new):
    assert old in BASE
    return BASE.replace(old, new)


def siem(line):
    return changed("    type: http\n", f"    type: http\n    {line}\n")


def token(text):
    return changed("a-valid-token", text)


def matching(condition):
    return BASE + f"    match:\n      {condition}\n"


ERRORS = [
    (changed("routes:", "rotues:"), 9, "unknown key 'rotues'; did you mean 'routes'?"),
    (siem("batch: {max_event: 5}"), 8, "did you mean 'max_events'?"),
    (siem("type: file"), 8, "repeated key 'type', first on line 7"),
    (changed("[siem]", "[seim]"), 11, "unknown destination 'seim'; did you mean 'siem'?"),
    (changed("type: http", "type: htp"), 7, "unknown type 'htp'; did you mean 'http'?"),
    (changed("    url: https://siem.example.com/in\n", ""), 6, "destinations.siem: 'url' is missing"),
    (changed("https://", ""), 8, "is not a URL"),
    (token("${RELAY_TEST_TOKN}"), 4, "RELAY_TEST_TOKN is not set; did you mean 'RELAY_TEST_TOKEN'?"),
    (token("${file:absent}"), 4, "absent: No such file"),
    (token("${UNCLOSED"), 4, "expected ${NAME}"),
    (token('""'), 4, "tokens[0]: is empty"),
    (token("${RELAY_TEST_UNSET:-}"), 4, "tokens[0]: is empty"),
    (changed("\n      - a-valid-token", " []"), 3, "needs at least one token"),
    (changed("\n      - a-valid-token", " [${RELAY_TEST_TOKEN}]"), 3, "inside [ ] or { } without quotes"),
    (siem("headers: {A: ${RELAY_TEST_TOKEN}}"), 8, "inside [ ] or { } without quotes"),
    (changed("destinations:", "  b:\n    tokens: [a-valid-token]\ndestinations:"), 6, "has the same token"),
    (siem("timeout: 30"), 8, "did you mean '30s'?"),
    (siem("timeout: soon"), 8, "'soon' is not a duration"),
    (siem("timeout: 0s"), 8, "must be longer than 0"),
    (siem("format: oscf"), 8, "did you mean 'ocsf'?"),
    (siem("concurrency: 0"), 8, "at least 1"),
    (siem('headers: {A: "b\\r\\nC: d"}'), 8, "line break"),
    (siem("tls: {ca: relay.yaml}"), 8, "holds no PEM certificate"),
    (siem("redact: {hash: [author_name]}"), 8, "needs 'key'"),
    (BASE + "queue: {max_memory: lots}", 12, "'lots' is not a size"),
    (BASE + "listen: localhost", 12, "is not an address"),
    (BASE + "redis: {url: 'localhost:6379'}", 12, "expected redis://"),
    (BASE + "redis: {min_replicas: 1}", 12, "the embedded server stands alone"),
    (BASE + "queue: [1]", 12, "expected keys with values, found a list"),
    (changed("type: http", "type:\xa0http"), 7, "a no-break space"),
    (BASE + "\tlisten: x", 12, "not tabs"),
    (changed("  siem:", "  ../up:"), 6, "is not a name"),
    (matching("ip_address: {cidr: [10.0.0.0/33]}"), 13, "10.0.0.0/33"),
    (matching("ip_address: {cdir: [10.0.0.0/8]}"), 13, "did you mean 'cidr'?"),
    (matching("entity_path: []"), 13, "an empty list matches nothing"),
    (matching("entity_path:"), 13, "is empty"),
    (matching("entity_path: */app"), 13, "needs quotes"),
    (BASE + "  - {name: all, to: siem}", 12, "also named 'all'"),
    (BASE.encode() + b"# caf\xe9", 12, "not UTF-8"),
    (BASE + "tests: &loop [*loop]", 12, "nested deeper"),
    (BASE + LAUGHS, None, "once aliases are expanded"),
    (BASE + "#" * 1_100_000, None, "larger than 1 MiB"),
    ("[" * 5000, None, "nested deeper"),
    ("", None, "empty"),
    ("just text", 1, "expected keys with values"),
]


@pytest.mark.parametrize(("text", "line", "cause"), ERRORS, ids=[f"{n}" for n in range(len(ERRORS))])
def test_an_error_names_the_file_the_line_and_the_cause(load, monkeypatch, text, line, cause):
    monkeypatch.setenv("RELAY_TEST_TOKEN", "from-the-environment")
    with pytest.raises(ConfigError) as caught:
        load(text)
    message = str(caught.value)
    assert cause in message
    assert (f"relay.yaml:{line}: " if line else "relay.yaml:") in message
    assert not {"a-valid-token", "from-the-environment"} & set(message.replace("'", " ").split())


@pytest.mark.parametrize(
    "typed", ["0123456789012345", "1e10", "0x1F", "1_000.50", "true", "2026-01-02", "null"]
)
def test_a_token_stays_the_text_that_was_typed(load, typed):
    assert load(token(typed)).config.sources["gitlab"].tokens == (typed,)


def test_references_are_filled_in_after_parsing_and_only_once(load, monkeypatch, tmp_path):
    monkeypatch.setenv("RELAY_TEST_TOKEN", "a: [b # ${c}")
    (tmp_path / "secret").write_bytes("from a file\r\n".encode("utf-16"))
    listed = ("${RELAY_TEST_TOKEN}", "${file:secret}", "x${RELAY_TEST_UNSET:-default}", "$${literal}")
    loaded = load(token("\n      - ".join(listed)))
    assert loaded.config.sources["gitlab"].tokens == ("a: [b # ${c}", "from a file", "xdefault", "${literal}")
    assert loaded.files == {tmp_path / "secret"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(load, encoding):
    assert load(BASE.replace("\n", "\r\n").encode(encoding)).config == load(BASE).config


def test_defaults_units_and_relative_paths(load, tmp_path, monkeypatch):
    config = load(siem("batch: {max_bytes: 2KiB}") + "queue: {history: 1d12h, max_memory: 1.5GB}").config
    assert (config.queue.history, config.queue.max_memory, config.queue.lease) == (129_600, 1_500_000_000, 30)
    assert (config.destinations["siem"].batch.max_bytes, config.destinations["siem"].batch.max_events) == (
        2048,
        1000,
    )
    assert (str(config.listen), config.data_dir) == ("127.0.0.1:8080", tmp_path / "relay-data")
    monkeypatch.setenv("RELAY_DATA_DIR", "/volume")
    assert str(load(BASE + "data_dir: elsewhere").config.data_dir) == "/volume"


def test_anchors_and_merges_work(load):
    text = changed("  siem:\n", "  siem: &siem\n").replace(
        "routes:", "  copy: {<<: *siem, body: array}\nroutes:"
    )
    copy = load(text).config.destinations["copy"]
    assert (copy.url, copy.body) == ("https://siem.example.com/in", "array")


def test_doubtful_things_are_warnings(load):
    text = matching("event_type: [repository_git_operatoin, member_*, audit_operation]")
    unused, misspelt = load(text.replace("routes:", "  idle: {type: stdout}\nroutes:")).warnings
    assert unused.endswith("relay.yaml:9: no route uses the destination 'idle'")
    assert "relay.yaml:14: 'repository_git_operatoin' is not in GitLab's list" in misspelt
    assert misspelt.endswith("did you mean 'repository_git_operation'?")


def test_a_role_needs_only_its_own_secrets(load):
    no_token, no_credential = token("${RELAY_TEST_UNSET}"), siem("password: ${file:absent}")
    assert load(no_token, Needs.DESTINATIONS).config.destinations["siem"].url
    assert load(no_credential, Needs.INGRESS).config.sources["gitlab"].tokens
    for text, needs in ((no_token, Needs.INGRESS), (no_credential, Needs.DESTINATIONS)):
        with pytest.raises(ConfigError):
            load(text, needs)


def test_every_kind_of_secret_is_scrubbed_once_loaded(load):
    text = siem("headers: {Authorization: Bearer header-secret, Content-Type: text/plain}")
    load(
        text.replace(
            "siem.example.com/in", "me:url%2Fsecret@siem.example.com/hook/path5ecret0000?k=query-secret-0"
        )
    )
    said = "a-valid-token header-secret url/secret url%2Fsecret path5ecret0000 query-secret-0 text/plain"
    assert secrets.scrub(said) == "[secret] " * 6 + "text/plain"


@pytest.mark.parametrize("escape", [r"\U99999999", r"\U00110000"])
def test_an_escape_beyond_unicode_is_an_error_with_its_line(tmp_path, escape):
    (tmp_path / "relay.yaml").write_text(f'log: {{}}\nlisten: "{escape}"\n')
    with pytest.raises(ConfigError, match=r"relay\.yaml:2: not valid YAML: an escape"):
        load_config(tmp_path / "relay.yaml")

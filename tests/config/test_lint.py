"""Settings that load but cannot do what was meant get a warning, and correct ones get none."""

import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from relay import secrets
from relay.cli import main
from relay.config import ConfigError
from relay.config.load import Needs
from relay.process.load_config import load_config
from relay.routing.rules import Rules
from relay.seal import keys

ROOT = Path(__file__).parents[2]
BASE = """\
sources:
  gitlab:
    tokens:
      - a-valid-token
destinations:
  siem:
    type: splunk_hec
    url: https://siem.example.com:8088
    token: a-token-for-splunk
routes:
  - name: all
    to: [siem]
"""
HERE = "  # <-"


def siem(*lines):
    return BASE.replace("routes:", "".join(f"    {line}\n" for line in lines) + "routes:")


def redact(line):
    return siem("format: ecs", "redact:", "  key: a-key-for-hashes", f"  {line}{HERE}")


def route(line, key="match"):
    return f"{BASE}    {key}:\n      {line}{HERE}\n"


def with_test(line):
    return f"{BASE}tests:\n  - to: [siem]\n    event:\n      {line}{HERE}\n"


def token(text):
    return BASE.replace("a-token-for-splunk", text + HERE)


@pytest.fixture
def warnings(tmp_path, monkeypatch):
    monkeypatch.setattr(secrets, "_lasting", set())

    def warnings(text):
        (tmp_path / "relay.yaml").write_text(text)
        return load_config(tmp_path / "relay.yaml").warnings

    return warnings


@pytest.fixture
def warns(warnings):
    def warns(text, cure):
        [warning] = warnings(text)
        line = text[: text.index(HERE)].count("\n") + 1
        assert f"relay.yaml:{line}: " in warning
        assert cure in warning

    return warns


@pytest.mark.parametrize("action", ["remove", "mask", "hash"])
@pytest.mark.parametrize(
    ("paths", "cure"),
    [
        ("ip_address, details.ip_address", "write [ip_address, details.ip_address]"),
        ("ip_address details.ip_address", "write [ip_address, details.ip_address]"),
        ("[ip_address; details.ip_address]", "write [ip_address, details.ip_address]"),
        ("[ip_adress]", "did you mean 'ip_address'?"),
        ("[IP_Address]", "did you mean 'ip_address'?"),
        ("[ipAddress]", "did you mean 'ip_address'?"),
        ("[details.ip_adress]", "did you mean 'details.ip_address'?"),
        ("[detail.autor_name]", "did you mean 'details.author_name'?"),
        ("[author.name]", "did you mean 'author_name'?"),
        ("[author_email]", "did you mean 'details.author_email'?"),
        ("[custom_message]", "did you mean 'details.custom_message'?"),
        ("[details.author_id]", "did you mean 'author_id'?"),
        ("[meta.remote_id]", "did you mean 'meta.remote_ip'?"),
        ("[ip_address.v4]", "has no fields inside it"),
        ("[details.remote_ip]", "did you mean 'details.ip_address'?"),
        ("[details.message]", "did you mean 'details.custom_message'?"),
        ("[details.registration_details.emial]", "did you mean 'details.registration_details.email'?"),
        ("[phone]", "expected one of: "),
        ('["details.*"]', "write 'details' for the whole object"),
        ('["*.ip_address"]', "name each field"),
        ('["details.author_*"]', "name each field"),
        ('["details.to[0]"]', "write 'details.to.0'"),
        ("[details/ip_address]", "write 'details.ip_address'"),
        ("[$.ip_address]", "did you mean 'ip_address'?"),
        ("[source.ip]", "write 'ip_address'"),
        ("[src_endpoint.ip]", "write 'ip_address'"),
        ("[actor.user.name]", "write 'author_name'"),
        ("[suser]", "write 'author_name'"),
        ("[usrName]", "write 'author_name'"),
        ("[unmapped.details.ip_address]", "did you mean 'details.ip_address'?"),
        ("[event.original]", "copy of the whole event"),
        ("[relay.severity]", "routes only"),
        ("[ip_address]", "add 'details.ip_address'"),
        ("", "names no path"),
        ("[]", "names no path"),
    ],
)
def test_a_redaction_path_that_hides_nothing(warns, action, paths, cure):
    warns(redact(f"{action}: {paths}"), cure)


@pytest.mark.parametrize("key", ["match", "unless"])
@pytest.mark.parametrize(
    ("condition", "cure"),
    [
        ("ip_address: 203.0.113.0/24", "write {cidr: 203.0.113.0/24}"),
        ("details.ip_address: [192.0.2.1, '2001:db8::/32']", "write {cidr: 2001:db8::/32}"),
        ("ip_address: 10.0.0.1-10.0.0.9", "a network such as"),
        ("ip_address: 2001:DB8:0::1", "'2001:db8::1'"),
        ("ip_address: 10.0.0.1, 10.0.0.2", "write [10.0.0.1, 10.0.0.2]"),
        ("event_typ: x", "did you mean 'event_type'?"),
        ("details.custom_message.acton: x", "did you mean 'details.custom_message.action'?"),
        ("action: git-upload-pack", "did you mean 'details.custom_message.action'?"),
        ("details.*: x", "wildcard"),
        ("details.to.0: x", "any item may match"),
        ("sources: gitlab", "did you mean 'source'?"),
        ("source: gitlba", "did you mean 'gitlab'?"),
        ("source.ip: 192.0.2.1", "write 'ip_address'"),
        ("event.action: user_created", "write 'event_type'"),
        ("class_uid: 3002", "write 'relay.class'"),
        ("severity: high", "did you mean 'relay.severity'?"),
        ("outcome: failure", "'relay.outcome'"),
        ("relay.severty: high", "did you mean 'relay.severity'?"),
        ("relay_severity: high", "did you mean 'relay.severity'?"),
        ("relay.severity: hihg", "did you mean 'high'?"),
        ("relay.severity: High", "did you mean 'high'?"),
        ("relay.severity: 4", "expected one of: informational, low, medium, high"),
        ("relay.severity: {gt: 2}", "from [informational, low, medium, high"),
        ("relay.severity: '>=medium'", "list the values"),
        ("relay.severity: high, critical", "write [high, critical]"),
        ("relay.outcome: failed", "did you mean 'failure'?"),
        ("relay.class: iam", "expected one of: "),
        ("relay.activity: login", "did you mean 'logon'?"),
        ("event_type: user_created, user_destroyed", "write [user_created, user_destroyed]"),
        ("event_type: user_created|user_destroyed", "write [user_created, user_destroyed]"),
        ("event_type: member_.*", "only * is special"),
        ("event_type: '!user_created'", "under 'unless'"),
        ("event_type: null", "never null"),
        ("entity_path: acme/*, labs/*", "write [acme/*, labs/*]"),
        ("entity_path: ^acme/.*", "only * is special"),
        ("entity_path: acme/", "did you mean 'acme/*'?"),
        ("entity_path: https://gitlab.example.com/acme/app.git", "did you mean 'acme/app'?"),
        ("entity_path: {cidr: 10.0.0.0/8}", "holds no address"),
        ("entity_type: project", "did you mean 'Project'?"),
        ("details.author_class: deploy_key", "did you mean 'DeployKey'?"),
        ("entity_type: Projet", "did you mean 'Project'?"),
        ("entity_type: Instance", "did you mean 'Gitlab::Audit::InstanceScope'?"),
        ("details.author_class: ImpersonatedAuthor", "did you mean 'Gitlab::Audit::ImpersonatedAuthor'?"),
        ("details.custom_message.action: git-recieve-pack", "did you mean 'git-receive-pack'?"),
        ("details.action: git-receive-pack", "did you mean 'details.custom_message.action'?"),
        ("details.to: [x, FALSE]", "write false"),
        ("author_id: bob", "write the id"),
        ("details.custom_message.action: push", "did you mean 'git-receive-pack'?"),
        ("details.custom_message.protocol: https", "did you mean 'http'?"),
        ("details.custom_message.written_bytes: '>1000'", "write {gt: 1000}"),
        ("author_name: Mira\xa0Holt", "no-break"),
        ("author_name: \u201cMira Holt\u201d", "curly quotes"),
        ("author_name: Zoe\u0308", "separate character"),
        ("details: x", "name a field"),
        ("created_at: {gt: 2026}", "holds no number"),
        ("author_id: {gt: 9, lt: 3}", "swap them"),
        ("author_id: {exists: false, gt: 3}", "write a list"),
        ("author_name: $AUTHOR_NAME", "write ${AUTHOR_NAME}"),
    ],
)
def test_a_condition_that_cannot_hold(warns, key, condition, cure):
    warns(route(condition, key), cure)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        (f"{BASE}    match:{HERE}\n", "takes every event"),
        (f"{BASE}    match: {{}}{HERE}\n", "takes every event"),
        (f"{BASE}    unless:{HERE}\n", "leaves nothing out"),
        (f"{BASE}    match: {{author_id: 1}}\n    unless: {{author_id: [1, 2]}}{HERE}\n", "leaves out all"),
        (f"{BASE}tls:{HERE}\n", "plain HTTP"),
        (siem(f"redact:{HERE}"), "hides nothing"),
        (siem(f"redact: {{key: a-key-for-hashes}}{HERE}"), "hides nothing"),
        (with_test("event_typ: user_created"), "did you mean 'event_type'?"),
        (with_test("event_type: user_craeted"), "did you mean 'user_created'?"),
        (with_test("details: {custom_mesage: x}"), "did you mean 'details.custom_message'?"),
        (with_test("details.custom_message.action: x"), "write details: {custom_message: {action: …}}"),
        (with_test("relay.severity: high"), "works out an event's meaning"),
        (with_test("severity: high"), "works out an event's meaning"),
        (with_test("source: gitlab"), "beside 'event'"),
        (token("$SPLUNK_TOKEN"), "write ${SPLUNK_TOKEN}"),
        (token("$splunk_token"), "${NAME}"),
        (token("$(SPLUNK_TOKEN)"), "write ${SPLUNK_TOKEN}"),
        (token("$env:SPLUNK_TOKEN"), "write ${SPLUNK_TOKEN}"),
        (token("env:SPLUNK_TOKEN"), "write ${SPLUNK_TOKEN}"),
        (token("'%SPLUNK_TOKEN%'"), "write ${SPLUNK_TOKEN}"),
        (token("'{{ SPLUNK_TOKEN }}'"), "write ${SPLUNK_TOKEN}"),
        (token("'{$SPLUNK_TOKEN}'"), "write ${SPLUNK_TOKEN}"),
        (token("a-token\u200b-for-splunk"), "zero-width"),
        (token("SPLUNK_TOKEN"), "${NAME}"),
        (siem(f"redact: {{people: hash, key: REDACTION_KEY}}{HERE}"), "${NAME}"),
        (token("$SPLUNK"), "${NAME}"),
        (token("!env SPLUNK_TOKEN"), "YAML tag"),
        (token("file:/run/secrets/splunk"), "write ${file:PATH}"),
        (token("$(cat splunk.token)"), "write ${file:PATH}"),
        (BASE.replace("a-valid-token", f"$GITLAB_TOKEN{HERE}"), "write ${GITLAB_TOKEN}"),
        (BASE.replace(":8088", f":8088/?key=$API_KEY{HERE}"), "write ${API_KEY}"),
        (f"{BASE}admin: {{token: $ADMIN_TOKEN}}{HERE}\n", "write ${ADMIN_TOKEN}"),
        (f"{BASE}redis: {{url: 'redis://:$REDIS_PASSWORD@localhost'}}{HERE}\n", "write ${REDIS_PASSWORD}"),
        (siem("headers:", f"  X-Auth: Bearer $SIEM_TOKEN{HERE}"), "write ${SIEM_TOKEN}"),
        (siem(f"redact: {{people: hash, key: $REDACTION_KEY}}{HERE}"), "write ${REDACTION_KEY}"),
        (siem(f"add: {{environment: $DEPLOY_ENV}}{HERE}"), "write ${DEPLOY_ENV}"),
    ],
    ids=lambda value: next((line.strip() for line in value.split("\n") if HERE in line), ""),
)
def test_other_settings_that_do_nothing(warns, text, cure):
    warns(text, cure)


@pytest.mark.parametrize(
    "text",
    [
        redact("people: hash"),
        redact("people: mask\n      hash: [author_name, author_id]"),
        redact("mask: [ip_address, details.ip_address, meta.remote_ip, meta.user]"),
        redact("remove: [details.user_agent, details.to.0, details.registration_details.email, details.x]"),
        redact("remove: [details.project_ids, details.target_branch, details.author_note, details.token]"),
        redact("remove: [custom_message, details.custom_message]"),
        redact("remove: details"),
        route("ip_address: [192.0.2.1, '2001:db8::1', '::ffff:192.0.2.1', 10.*, '', {cidr: 10.0.0.0/8}]"),
        route("entity_path: [acme/*, '*/.github', acme/a.b-c_d, null]"),
        route("author_name: ['Holt, Mira', (System), 'Who?', US$5]"),
        route("details.to: [10.0.0.0/8, false, Public, 'a, b', {gt: 1, lt: 3}]"),
        route("details.custom_message: '*changed from true to false.*'"),
        route("details.custom_message.action: [git-receive-pack, git-*]"),
        route("details.custom_message.gl_key_type: deploy_key"),
        redact("hash: [details.custom_message.gl_key_id]"),
        route("target_details.title: x"),
        route("details.request: /api/v4/*/variables/"),
        route("details.to: ['True', {exists: True}]"),
        route("details.key: AWS_SECRET_KEY"),
        route("target_type: [ProjectHook, GroupHook, GroupMember, Key, DeployKeysProject, 'Project*']"),
        siem(f"add: {{ddtags: 'env:PROD', stage: 'env:user'}}{HERE}"),
        route("target_type: [Ci::Runner, PersonalAccessToken, User]"),
        route("author_id: [-3, 42, {lt: 0}]"),
        route("unparsed: {exists: true}"),
        route("relay.severity: [high, critical]\n      relay.class: '*_management'"),
        route("team: blue  # relay: ignore"),
        with_test("event_type: something_else"),
        with_test("{}"),
        with_test("unrelated: 1"),
        with_test("{time: '2026-01-01T00:00:00Z', severity: INFO, meta.user: bob, with: standard}"),
        with_test("details: {custom_message: Set $CI_JOB_TOKEN, anything: 1}"),
        *map(
            token,
            ["pa$$word", "Xk29$_", "$2b$12$Xk29fjQ", "Xk$29fj", "$Xk29fj", "a%2FB%C3%A9", "$${SPLUNK_TOKEN}"],
        ),
        token("${RELAY_TEST_DOLLAR}"),
    ],
    ids=lambda text: next(line.strip() for line in text.split("\n") if HERE in line),
)
def test_a_correct_setting_gets_no_warning(warnings, monkeypatch, text):
    monkeypatch.setenv("RELAY_TEST_DOLLAR", "$SPLUNK_TOKEN")
    assert warnings(text) == ()


@pytest.mark.parametrize("path", ["relay/cli/starter.yaml", *map(str, ROOT.glob("deploy/*/relay.yaml"))])
def test_the_shipped_files_get_no_warning(warnings, tmp_path, path):
    text = re.sub(r"(?m)^tls:.*\n", "", (ROOT / path).read_text())
    keys.generate(tmp_path / "seal.key")
    numbers = iter(range(100))
    text = re.sub(r"\$\{file:[^}]*\}|\$\{\w+\}", lambda _: f"made-up-secret-{next(numbers)}", text)
    assert warnings(text) == ()


@pytest.mark.parametrize(
    "secret", ["$XK29FJQ7", "$HUNTER", "$hunter2_secret", "!Xk29fjQ7 rest", "'%XK29FJQ7%'", "file:Xk29fjQ7"]
)
def test_a_warning_never_shows_what_may_be_a_secret(warnings, secret):
    [warning] = warnings(token(secret))
    assert not re.search("xk29|hunter", warning, re.IGNORECASE)


@pytest.mark.parametrize("line_break", ["\r\n", "\r"])
def test_a_line_is_ignored_whatever_the_line_breaks(warnings, line_break):
    assert warnings(route("team: blue  # relay: ignore").replace("\n", line_break)) == ()


def test_a_secret_that_lands_in_a_condition_is_not_shown(warnings):
    [warning] = warnings(route("event_type: a-token-for-splunk"))
    assert "'[secret]'" in warning


def test_a_reference_that_makes_a_value_invalid_is_named_in_the_error(warnings):
    with pytest.raises(ConfigError, match=r"is not a URL.*write \$\{SPLUNK_URL\}"):
        warnings(BASE.replace("https://siem.example.com:8088", "$SPLUNK_URL"))


def test_a_boolean_in_capitals_routes_as_in_the_first_release(tmp_path):
    (tmp_path / "relay.yaml").write_text(route("details.to: False"))
    rules = Rules(load_config(tmp_path / "relay.yaml").config.routes)
    taken = [bool(rules.verdict("gitlab", "x", {"details": {"to": to}}).to) for to in (False, "False", True)]
    assert taken == [False, True, False]


def test_a_role_without_the_tls_key_does_not_take_tls_for_empty(tmp_path):
    (tmp_path / "relay.yaml").write_text(BASE + "tls: {cert: absent, key: absent}\n")
    assert load_config(tmp_path / "relay.yaml", Needs.DESTINATIONS).warnings == ()


@pytest.mark.parametrize(
    ("text", "flags", "status"),
    [(BASE, ["--strict"], 0), (route("event_typ: x"), [], 0), (route("event_typ: x"), ["--strict"], 1)],
    ids=["clean", "lenient", "strict"],
)
def test_only_strict_fails_on_a_warning(tmp_path, text, flags, status):
    (tmp_path / "relay.yaml").write_text(text)
    result = CliRunner().invoke(main, ["check", "-c", str(tmp_path / "relay.yaml"), *flags])
    assert result.exit_code == status, result.output
    assert ("relay.yaml:14: 'event_typ'" in result.output) == (text != BASE)

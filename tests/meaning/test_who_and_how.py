"""Who acted, who was affected, where and how, in the mapped fields of each format."""

import json
from random import Random

import pytest

from relay.events.catalog import listed_types
from relay.formats import Formatter
from tests.formats.deeds import (
    ADA,
    BOB,
    BOB_HIMSELF,
    BOBS_ACCOUNT,
    GROUP,
    IMPERSONATED,
    INSTANCE,
    PROJECT,
    SHAPES,
    UNAUTHENTICATED,
    changed,
    streamed,
)
from tests.formats.readers import formatted
from tests.formats.samples import ODD_TYPES, ODD_VALUES, event_of

FORMATS = ("ocsf", "ecs", "cef", "leef")
PLACES = {
    "user": "actor.user.name user.name suser usrName",
    "user id": "actor.user.uid user.id suid usrId",
    "impersonator": "actor.session.issuer gitlab.impersonator.name impersonator impersonator",
    "on behalf of": "actor.session.issuer gitlab.on_behalf_of.name onBehalfOf onBehalfOf",
    "credential": "actor.user.name gitlab.author.name credentialName credentialName",
    "owner": "entity.user.name user.target.name duser targetUserName",
    "owner id": "entity.user.uid user.target.id duid targetUserId",
    "role": "privileges.0 user.target.roles.0 dpriv targetRole",
    "protocol": "auth_protocol gitlab.sign_in.protocol app protocol",
    "factor": "auth_factors.0.factor_type gitlab.sign_in.factor authFactor authFactor",
    "mfa": "is_mfa gitlab.sign_in.is_mfa mfa mfa",
    "git verb": "web_resources.0.data.verb gitlab.git.verb requestMethod gitVerb",
}


def at(document, path):
    for key in path.split("."):
        document = document[int(key)] if isinstance(document, list) else (document or {}).get(key)
    return str(document).lower() if isinstance(document, bool) else document


def values(fields, what, limit=None):
    """In the order of `FORMATS`. All of GitLab's shapes must agree."""
    places = list(zip(FORMATS, PLACES[what].split(), strict=True))
    [found] = {
        tuple(at(formatted(name, event_of(shape(fields)), limit), path) for name, path in places)
        for shape in SHAPES
    }
    return found


def value(fields, what, limit=None):
    [found] = set(values(fields, what, limit))
    return found


@pytest.mark.parametrize(
    ("message", "details", "expected"),
    [
        ("Added SSH key (by Ada Admin)", {"author_class": IMPERSONATED}, "Ada Admin"),
        ("Added SSH key", {"impersonated_by": "Ada Admin"}, "Ada Admin"),
        ("Added key x (by Carl) (by Ada Admin)", {"author_class": IMPERSONATED}, "Ada Admin"),
        ("Added key x (by Carl (by Ada Admin)", {"author_class": IMPERSONATED}, "Ada Admin"),
        ("Added SSH key (by Ada (by Carl))", {"author_class": IMPERSONATED}, "Ada (by Carl)"),
        ("Added SSH key (by Ada :))", {"author_class": IMPERSONATED}, "Ada :)"),
        ("Added SSH key (by R&amp;D Admin)", {"author_class": IMPERSONATED}, "R&D Admin"),
        ("[redacted]", {"author_class": IMPERSONATED}, "unknown"),
        ("Added key x (by Ada Admin)", {}, None),
    ],
)
def test_an_impersonator_is_named_only_where_gitlab_says_that_there_is_one(message, details, expected):
    fields = streamed("add_ssh_key", message, details, by=BOB, scope=BOBS_ACCOUNT)
    assert (value(fields, "impersonator"), value(fields, "user")) == (expected, "Bob Dev")


def test_the_impersonator_is_kept_in_the_shortest_line():
    details = {"author_class": IMPERSONATED, "blob": "x" * 3000}
    fields = streamed(
        "member_created", "y" * 3000 + " (by Ada Admin)", details, target=("User", 2, "z" * 3000)
    )
    assert value(fields, "impersonator", 900) == "Ada Admin"


@pytest.mark.parametrize(
    ("name", "author_class"),
    [("Duo on behalf of @bob", "Gitlab::Audit::CompositeIdentityAuthor"), ("Duo", "User")],
)
def test_an_agent_is_the_author_and_the_person_stands_behind_it(name, author_class):
    human = {"human_author_id": 42, "human_author_name": "Bob Dev", "human_author_username": "bob"}
    fields = streamed(
        "merge_request_create", "Created", human | {"author_class": author_class}, by=(77, name)
    )
    assert [value(fields, what) for what in ("user", "user id", "on behalf of")] == ["Duo", "77", "Bob Dev"]
    ocsf, ecs = (formatted(name, event_of(fields)) for name in ("ocsf", "ecs"))
    assert ocsf["actor"]["user"]["type"] == "Service"
    assert {"name": "on_behalf_of_id", "value": "42"} in ocsf["metadata"]["tags"]
    assert (ecs["gitlab"]["author"]["type"], ecs["related"]["user"]) == ("agent", ["Duo", "Bob Dev"])


def test_a_user_who_is_named_like_an_agent_is_none():
    fields = streamed(
        "api_request_access_with_scope", "", {"scoped_user_id": 9}, by=(9, "X on behalf of @ada")
    )
    assert (value(fields, "user"), value(fields, "on behalf of")) == ("X on behalf of @ada", None)


@pytest.mark.parametrize(
    ("author", "details", "kind"),
    [
        ((-1, "An unauthenticated user"), {"author_class": UNAUTHENTICATED}, "unauthenticated"),
        ((-1, "Un utilisateur non authentifié"), {"author_class": UNAUTHENTICATED}, "unauthenticated"),
        ((-1, "(System)"), {"author_class": UNAUTHENTICATED}, "system"),
        ((-4, "GitLab Orbit Indexer"), {"author_class": "Gitlab::Audit::OrbitIndexerAuthor"}, "system"),
        (
            (-1, "Registration token: GR1"),
            {"author_class": "Gitlab::Audit::CiRunnerTokenAuthor"},
            "runner_token",
        ),
        ((-1, "Registration token: GR1"), {"runner_registration_token": "GR1"}, "runner_token"),
    ],
)
def test_an_author_that_is_no_user_fills_no_user_field(author, details, kind):
    fields = streamed("project_created", "Created", details, by=author)
    assert values(fields, "user")[1:] == (None, None, None)
    assert value(fields, "user id") is None
    assert formatted("leef", event_of(fields))["authorType"] == kind
    ocsf_types = {"unauthenticated": None, "system": "System", "runner_token": "Runner Token"}
    assert at(formatted("ocsf", event_of(fields)), "actor.user.type") == ocsf_types[kind]
    if kind == "runner_token":
        assert value(fields, "credential") == author[1]


@pytest.mark.parametrize("typed", ["root", "(System)"])
def test_a_name_typed_at_a_failed_sign_in_is_the_account_tried_and_no_actor(typed):
    details = {"failed_login": "LDAP", "author_class": UNAUTHENTICATED}
    nobody = {"by": (-1, typed), "scope": ("User", -1, None), "target": ("User", -1, typed)}
    sample = event_of(streamed("omniauth_login_failed", "LDAP login failed", details, **nobody))
    ocsf, ecs = formatted("ocsf", sample), formatted("ecs", sample)
    assert "actor" not in ocsf and ocsf["user"]["name"] == typed
    assert ecs["user"] == {"name": typed, "target": {"name": typed}}
    assert ecs["gitlab"]["author"] == {"type": "unauthenticated"}


@pytest.mark.parametrize("author", [ADA, BOB])
def test_the_owner_of_a_key_is_the_affected_user(author):
    fields = streamed(
        "add_ssh_key", "Added SSH key", by=author, scope=BOBS_ACCOUNT, target=("Key", 17, "laptop")
    )
    assert (value(fields, "owner"), value(fields, "owner id")) == ("bob", "42")


def test_a_deed_that_gitlab_files_under_its_author_affects_no_user():
    assert value(streamed("ci_runners_bulk_deleted", "Deleted", by=BOB, scope=BOBS_ACCOUNT), "owner") is None


@pytest.mark.parametrize("scope", [PROJECT, GROUP], ids=lambda scope: scope[0])
@pytest.mark.parametrize("target", [("Thing", 5, "it"), BOB_HIMSELF, ("Group", 8, "guests")], ids=str)
def test_every_type_has_its_project_or_group_in_a_mapped_field_of_ocsf(scope, target):
    for name in listed_types():
        line = Formatter("ocsf", {}).render(event_of(streamed(name, scope=scope, target=target)))
        mapped = {key: each for key, each in json.loads(line).items() if key not in ("unmapped", "raw_data")}
        assert f'"{scope[2]}"' in json.dumps(mapped), name


@pytest.mark.parametrize(
    ("fields", "role"),
    [
        (changed("member_updated", "access_level", "Default role: Owner", "Default role: Guest"), "Owner"),
        (changed("member_updated", "access_level", "Default role: Guest", "Default role: Owner"), "Owner"),
        (streamed("member_created", "", {"as": "Custom role: Owner"}), "Custom role: Owner"),
        (changed("user_admin_status_updated", "admin status", False, True), "admin"),
        (changed("audit_operation", "auditor status", True, False, target=BOB_HIMSELF), "auditor"),
    ],
)
def test_the_role_is_the_one_that_was_granted_or_taken_away(fields, role):
    fields = fields | {"target_type": "User", "details": fields["details"] | {"target_type": "User"}}
    assert value(fields, "role") == role


def test_both_roles_of_a_change_are_mapped():
    sample = event_of(changed("member_updated", "access_level", "Owner", "Guest", target=BOB_HIMSELF))
    assert formatted("ecs", sample)["user"]["changes"] == {"roles": ["Guest"]}
    for name in ("cef", "leef"):
        assert formatted(name, sample).items() >= {"oldRole": "Owner", "newRole": "Guest"}.items()


@pytest.mark.parametrize(
    ("event_type", "details", "expected"),
    [
        ("authenticated_with_oauth", {"with": "saml"}, ["SAML", None, None]),
        ("authenticated_with_oauth", {"with": "openid_connect"}, ["OpenID", None, None]),
        ("authenticated_with_oauth", {"with": "kerberos"}, ["Kerberos", None, None]),
        ("authenticated_with_oauth", {"with": "google_oauth2"}, ["OAUTH 2.0", None, None]),
        ("audit_operation", {"with": "ldapmain"}, ["LDAP", None, None]),
        ("smartcard_authentication_created", {"with": "smartcard_ldap"}, ["Smartcard", None, None]),
        ("omniauth_login_failed", {"failed_login": "GROUP_SAML"}, ["SAML", None, None]),
        ("authenticated_with_password", {"with": "standard"}, [None, "Password", "false"]),
        ("audit_operation", {"with": "two-factor"}, [None, "OTP", "true"]),
        (
            "authenticated_with_webauthn",
            {"with": "two-factor-via-webauthn-device"},
            [None, "WebAuthn", "true"],
        ),
        (
            "login_failed_with_webauthn_authentication",
            {"failed_login": "WebAuthn"},
            [None, "WebAuthn", "true"],
        ),
    ],
)
def test_a_sign_in_names_its_protocol_and_its_second_factor(event_type, details, expected):
    fields = streamed(event_type, None, details, by=BOB, scope=BOBS_ACCOUNT, target=BOB_HIMSELF)
    assert [value(fields, what) for what in ("protocol", "factor", "mfa")] == expected


@pytest.mark.parametrize(
    ("message", "verb"),
    [
        ({"protocol": "ssh", "action": "git-upload-pack", "verb": "clone"}, "clone"),
        ({"protocol": "ssh", "action": "git-upload-pack", "verb": "pull"}, "pull"),
        ({"protocol": "http", "action": "git-receive-pack"}, "push"),
        ({"protocol": "http", "action": "git-upload-pack"}, None),
        ('{:protocol=>"ssh", :action=>"git-upload-pack", :verb=>"clone"} (by Ada)', "clone"),
    ],
)
def test_a_clone_differs_from_a_pull(message, verb):
    assert value(streamed("repository_git_operation", message), "git verb") == verb


@pytest.mark.parametrize(
    ("event_type", "category", "kind"),
    [
        ("personal_access_token_created", "iam", "creation"),
        ("group_deploy_token_revoked", "iam", "deletion"),
        ("add_ssh_key", "iam", "creation"),
        ("deploy_key_removed", "iam", "deletion"),
        ("ci_runner_token_reset", "iam", "change"),
        ("member_role_updated", "iam", "change"),
        ("impersonation_token_revoked", "iam", "deletion"),
        ("disable_ssh_keys_updated", "configuration", "change"),
        ("secure_ci_job_token_inbound_disabled", "configuration", "change"),
    ],
)
def test_in_ecs_tokens_and_keys_are_iam_and_the_settings_about_them_are_not(event_type, category, kind):
    found = formatted("ecs", event_of(streamed(event_type, scope=INSTANCE)))["event"]
    assert (found["category"], found["type"]) == ([category], [kind])


def test_an_activity_that_ocsf_lacks_is_named_by_gitlabs_type():
    document = formatted("ocsf", event_of(streamed("user_email_address_updated", target=BOB_HIMSELF)))
    assert (document["activity_id"], document["activity_name"]) == (99, "user_email_address_updated")


@pytest.mark.parametrize("name", FORMATS)
def test_details_of_any_type_give_a_valid_line_whole_and_at_900_bytes(name):
    random = Random(5)
    keys = "impersonated_by human_author_id human_author_name scoped_user_id author_class with as from to"
    odd = [*ODD_VALUES, IMPERSONATED, "Gitlab::Audit::CompositeIdentityAuthor", "two-factor", "saml"]
    for _ in range(150):
        details = {key: random.choice(odd) for key in random.sample(keys.split(), 5)}
        long = random.choice(["x", "é" * 3000, "=" * 3000])
        places = {"by": (7, long), "scope": ("Group", 3, long), "target": ("User", 5, long)}
        sample = event_of(
            random.choice(SHAPES)(streamed(random.choice(ODD_TYPES[:11]), long, details, **places))
        )
        assert formatted(name, sample) and formatted(name, sample, 900)

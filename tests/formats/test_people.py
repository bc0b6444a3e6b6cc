"""`redact.people`: the whole output is searched for each person, in every format and shape."""

import hmac
import json
import random
from typing import get_args

import pytest

from relay.config import Redact, SettingError
from relay.config.schema import Format
from relay.events.catalog import known_types
from relay.formats import Formatter, Redactor, meaning_of
from relay.formats.people import UNREAD
from tests.formats import samples
from tests.formats.readers import read
from tests.gitlab_shapes import (
    ADDRESS,
    EMAIL,
    GROUP,
    INSTANCE,
    NAME,
    SHAPES,
    USERNAME,
    changed,
    received,
    streamed,
)

KEY = "a key for tests"
OTHER, LOGIN, MAIL = "Tiberiu Vălean", "tvalean", "tibi+x@post.example.org"
THIRD, THIRD_LOGIN = "Quenby (Ops) O'Rourke", "q.rourke"
TRACES = (
    *(NAME, USERNAME, EMAIL, ADDRESS, "Mirabel", "holtz", "Tiberiu", LOGIN, "tibi", "post.example"),
    *("Quenby", "rourke", "198.51.100", "2001:db8", "山田"),
)
ON_A_USER = {"entity": ("User", 43, LOGIN), "target": ("User", 43, OTHER)}
IN_A_GROUP = {"entity": GROUP, "target": ("User", 43, OTHER)}
IMPERSONATED = {"author_class": "Gitlab::Audit::ImpersonatedAuthor"}
STRANGER = {"author_class": "Gitlab::Audit::UnauthenticatedAuthor"}
REGISTRATION = {"id": 43, "username": LOGIN, "name": THIRD, "email": MAIL, "access_level": "regular"}
LISTED = ["Maintainers", THIRD]

EVENTS = {
    "sign-in": streamed("authenticated_with_password", "Signed in", with_="standard", **ON_A_USER),
    "failed sign-in": streamed(
        "login_failed_with_standard_authentication",
        "Failed to login with STANDARD authentication",
        entity=INSTANCE,
        target=(STRANGER["author_class"], -1, LOGIN),
        author_name=LOGIN,
        failed_login="STANDARD",
        ip_address="2001:db8::17",
        **STRANGER,
    ),
    "password reset": streamed("password_reset_requested", target=("User", 43, "tibi at home"), **STRANGER),
    "new user": streamed(
        "user_created", f"User {LOGIN} created", registration_details=REGISTRATION, **ON_A_USER
    ),
    "deleted user": streamed("user_destroyed", f"User {THIRD_LOGIN} scheduled for deletion", **IN_A_GROUP),
    "username": changed("user_username_updated", "username", THIRD_LOGIN, LOGIN, **ON_A_USER),
    "name": changed("user_name_updated", "name", THIRD, "山田", **ON_A_USER),
    "e-mail": changed("user_email_address_updated", "email address", MAIL, EMAIL, **ON_A_USER),
    "confirmation": streamed(
        "email_confirmation_sent", f"Confirmation instructions sent to: {MAIL}", unconfirmed_email=MAIL
    ),
    "member": changed("member_updated", "access_level", "Guest", "Owner", as_="Owner", **IN_A_GROUP),
    "saml member": streamed(
        "group_saml_member_added", f"User {THIRD} added to group acme through SAML authentication"
    ),
    "identity": streamed(
        "update_mismatched_group_saml_extern_uid", f"Updated extern_uid from {LOGIN} to {THIRD_LOGIN}"
    ),
    "impersonation": streamed(
        "user_impersonation", f"Instance administrator started impersonation of {THIRD_LOGIN}", **IN_A_GROUP
    ),
    "impersonated": streamed("add_ssh_key", f"Added SSH key (by {THIRD})", **IMPERSONATED),
    "impersonated, older": streamed("audit_operation", None, add="key", impersonated_by=THIRD),
    "agent": streamed(
        "merge_request_create",
        author_name=f"{THIRD} on behalf of @{LOGIN}",
        author_class="Gitlab::Audit::CompositeIdentityAuthor",
        human_author_id=43,
        human_author_name=OTHER,
        human_author_username=LOGIN,
    ),
    "job token": streamed(
        "user_authenticated_using_job_token", f"{NAME} authenticated using job token of job id: 5"
    ),
    "key title": streamed("add_ssh_key", entity=("User", 43, LOGIN), target=("Key", 1, "TValean@laptop")),
    "gpg key": streamed("add_gpg_key", target=("GpgKey", 1, THIRD)),
    "failed token": streamed(
        "personal_access_token_created",
        "Attempted to create personal access token but failed with message: Not permitted to create",
        **ON_A_USER,
    ),
    "protected": streamed(
        "protected_branch_created",
        f"Added protected branch with [allowed to push: {json.dumps(LISTED)}]",
        push_access_levels=LISTED,
    ),
    "may push": changed("protected_branch_updated", "allowed to push and merge", ["No one"], LISTED),
    "may deploy": streamed(
        "protected_environment_deploy_access_level_added", f"Added deploy access level {THIRD}."
    ),
    "may approve": streamed(
        "protected_environment_approval_rule_added",
        f"Added approval rule for {THIRD} with required approval count 1.",
    ),
    "merged": streamed(
        "merge_request_merged",
        approvers=[LOGIN],
        approving_author=False,
        description=f"Thanks, @{THIRD_LOGIN}. Ask {LOGIN} or <{MAIL}>, see /u?mail=tibi%40post.example.org",
        policy_approval_rules=[{"name": "two eyes", "approved_approvers": ["rourke2"]}],
    ),
    "bypass": streamed(
        "security_policy_merge_request_bypass", f"Policy has been bypassed by {THIRD} with reason: x"
    ),
    "addresses": changed(
        "ip_restrictions_changed", "ranges", "198.51.100.0/24", "[2001:db8::1]:22, ip:2001:db8:0::2."
    ),
    "json in a text": streamed(
        "secrets_manager_read_project_secret", raw_audit_log_json=json.dumps({"user_login": LOGIN})
    ),
    "escapes in such json": streamed(
        "secrets_manager_read_project_secret",
        raw_audit_log_json=json.dumps({"error": f"denied:\n{MAIL}\t{NAME}"}).replace("\\t", "\\u003c"),
    ),
    "fewer addresses": streamed(
        "ip_restrictions_changed",
        "Group IP restrictions updated from '198.51.100.1,198.51.100.2' to '198.51.100.1'",
    ),
    "a title like the mark": streamed(
        "saml_group_links_created", f"Group Name - a (by b, Access Level - 50 (by {THIRD})", **IMPERSONATED
    ),
    "an odd impersonator": streamed("add_ssh_key", "Added SSH key (by Quenby :))", **IMPERSONATED),
    "approver": streamed(
        "update_approval_rules", f"Removed User {THIRD} from approval group on Security rule"
    ),
    "deleted with a reason": streamed("user_destroyed", f"User {LOGIN} scheduled for deletion. Reason: left"),
    "own project deleted": streamed(
        "project_destroyed",
        f"Project '{USERNAME}/notes' was deleted",
        entity=INSTANCE,
        target=("Project", 7, f"{USERNAME}/notes"),
        namespace_name=NAME,
        namespace_path=USERNAME,
    ),
    "quotes in a listed name": changed(
        "protected_branch_updated", "allowed to push", ["No one"], ['Tiberiu "Tibi" V']
    ),
    "spared by a rate limit": changed(
        "application_setting_updated", "search_rate_limit_allowlist", [], [LOGIN, THIRD_LOGIN]
    ),
    "scanner's login": streamed(
        "dast_site_profile_updated", f"Changed DAST site profile auth_username from  to {LOGIN}"
    ),
    "after punctuation": streamed(
        "comment_created", body=f"+{MAIL} ...{EMAIL} @{LOGIN}/@rourke done.@Quenby 请联系@Tiberiu"
    ),
    "after a crowd": {"crowd": " ".join(f"@u{n:03}" for n in range(150))} | streamed("x", f"Ask {NAME}"),
    "in keys": streamed("new_type", seen={MAIL: 1, EMAIL: 2, "198.51.100.7": 3}),
    "personal project": changed("project_name_updated", "name", f"{NAME} / a", f"{NAME} / b"),
}
each_mode = pytest.mark.parametrize("mode", ["hash", "mask"])


def redacted(fields, mode="hash", **paths):
    return Redactor(Redact(people=mode, key=KEY, **paths)).apply(received(fields))


def hashed(text):
    return hmac.new(KEY.encode(), text.encode(), "sha256").hexdigest()


def meaning(event):
    return meaning_of(event.type, event.fields())


@each_mode
@pytest.mark.parametrize("name", EVENTS)
def test_nobody_is_left_in_any_shape_or_format_and_the_meaning_stays(name, mode):
    for shape in SHAPES.values():
        event = redacted(shape(EVENTS[name]), mode)
        assert meaning(event) == meaning(received(shape(EVENTS[name])))
        for format_name in get_args(Format):
            for limit in (None, 1200):
                line = Formatter(format_name, {}).render(event, limit)
                assert [trace for trace in TRACES if trace.lower() in line.decode().lower()] == []
                assert read(format_name, line)


@pytest.mark.parametrize("name", ["impersonated", "impersonated, older"])
@pytest.mark.parametrize("format_name", get_args(Format))
def test_the_impersonator_is_still_named_wherever_she_was(name, format_name):
    before, after = (
        Formatter(format_name, {}).render(event).decode()
        for event in (received(EVENTS[name]), redacted(EVENTS[name]))
    )
    assert after.count(hashed(THIRD)) == before.count(THIRD) > 0


def test_a_person_has_one_hash_in_fields_and_in_texts_also_when_a_path_names_it():
    fields = redacted(EVENTS["job token"], hash=("author_name",)).fields()
    assert fields["author_name"] == fields["details"]["author_name"] == hashed(NAME)
    assert fields["details"]["custom_message"] == f"{hashed(NAME)} authenticated using job token of job id: 5"
    assert (
        redacted(EVENTS["agent"]).fields()["author_name"] == f"{hashed(THIRD)} on behalf of @{hashed(LOGIN)}"
    )


def test_the_key_of_a_git_operation_stays_like_any_id_unless_a_path_names_it():
    said = {"protocol": "ssh", "action": "git-upload-pack", "gl_key_type": "deploy_key", "gl_key_id": 24}
    fields = streamed("repository_git_operation", said)
    assert redacted(fields).fields()["details"]["custom_message"] == said
    hidden = redacted(fields, hash=("details.custom_message.gl_key_id",)).fields()
    assert hidden["details"]["custom_message"] == said | {"gl_key_id": hashed("24")}


def test_paths_do_not_blind_it_and_the_strongest_treatment_wins():
    event = redacted(EVENTS["key title"], remove=("entity_type", "entity_path"), mask=("author_name",))
    assert LOGIN not in event.line.decode().lower()
    assert event.fields()["author_name"] == "[redacted]"
    assert redacted(EVENTS["member"], "mask", hash=("author_name",)).fields()["author_name"] == "[redacted]"


@pytest.mark.parametrize(
    "fields",
    [
        changed("project_visibility_level_updated", "visibility_level", "Private", "Public"),
        changed("group_name_updated", "name", "Old team", "New team", entity=GROUP, target=GROUP),
        changed("application_setting_updated", "send_user_confirmation_email", "true", "false"),
        changed("protected_branch_updated", "allowed to merge", ["No one"], ["Developers + Maintainers"]),
        streamed("repository_git_operation", {"protocol": "ssh", "action": "git-upload-pack"}),
        streamed("x", "At 10:00:03, Ci::Runner 17.2.1 took @scope/pkg@1.2.3 from 0.0.0.0/0 for Dead::Face"),
        streamed("x", "Key " + ":".join(["a1"] * 16), user_id=5, hide_email=True, rule={"name": "two eyes"}),
        streamed(
            "x", "It has been bypassed by access token with ID: 5", target=("ProtectedBranch", 1, "main")
        ),
    ],
)
@pytest.mark.parametrize(
    "author",
    [
        {"author_name": "(System)", **STRANGER},
        {"author_name": "build-farm", "author_class": "DeployKey"},
        {"author_name": "Registration token: GR1348", "author_class": "Gitlab::Audit::CiRunnerTokenAuthor"},
    ],
    ids=["system", "deploy key", "runner"],
)
def test_what_is_no_person_stays(fields, author):
    nobody = {"author_name": author["author_name"], "ip_address": ""}
    fields = fields | nobody | {"details": fields["details"] | nobody | author}
    assert redacted(fields).fields() == fields


@each_mode
@pytest.mark.parametrize("name", ["member", "impersonation", "impersonated", "failed token", "may push"])
def test_a_name_taken_from_gitlabs_wording_changes_no_meaning(name, mode):
    details = EVENTS[name]["details"]
    words = details["custom_message"].split()
    runs = {" ".join(words[start:end]) for end in range(len(words) + 1) for start in range(end)}
    for alias in runs | {value for value in details.values() if isinstance(value, str)}:
        fields = EVENTS[name] | {"author_name": alias, "details": details | {"author_name": alias}}
        event = redacted(fields, mode)
        assert meaning(event) == meaning(received(fields)), alias
        assert event.fields()["author_name"] != alias
        assert event.fields()["details"]["author_class"] == details["author_class"]


def test_a_name_is_replaced_as_a_whole_word_only():
    fields = streamed("x", "Ann, ann_1 and İ ANN plan the annual Année", author_name="Ann")
    message = redacted(fields, "mask").fields()["details"]["custom_message"]
    assert message == "[redacted], [redacted]_1 and İ [redacted] plan the annual Année"


def test_the_owner_of_a_personal_project_is_found_only_if_the_event_names_that_user():
    event = streamed("project_created", entity=("Project", 7, f"{USERNAME}/notes"))
    assert redacted(SHAPES["log"](event)).fields()["entity_path"] == f"{hashed(USERNAME)}/notes"
    assert redacted(event).fields()["entity_path"] == f"{USERNAME}/notes"


@pytest.mark.parametrize("body", [b'{"author_name": Mirabel', b"Mirabel\xff", b'"Mirabel"'])
@pytest.mark.parametrize("format_name", get_args(Format))
def test_a_body_that_is_not_an_event_is_withheld(body, format_name):
    event = Redactor(Redact(people="mask")).apply(samples.received(body))
    line = Formatter(format_name, {}).render(event)
    assert b"Mirabel" not in line and b"TWlyYWJl" not in line and b"[redacted]" in line


def test_fields_of_any_type_are_no_obstacle():
    chance, redactor = random.Random(1), Redactor(Redact(people="hash", key=KEY))
    for _ in range(1500):
        event = samples.odd_event(chance)
        assert redactor.apply(event).fields().keys() == event.fields().keys()


def test_gitlabs_own_examples_keep_their_project_and_lose_their_people(gitlab_examples):
    for path in gitlab_examples:
        event = Redactor(Redact(people="mask")).apply(samples.received(path.read_bytes()))
        assert not any(
            text in event.line for text in (b"Administrator", b"example_user", b"example-user", b"127.0")
        )
        assert event.unparsed or b"example-group/example-project" in event.line


@each_mode
def test_every_type_keeps_its_meaning(mode):
    for name in sorted(known_types()):
        fields = changed(name, "setting", True, False, **ON_A_USER)
        assert meaning(redacted(fields, mode)) == meaning(received(fields)), name


@pytest.mark.parametrize(
    "body",
    [f"{NAME} " + "x" * 100_000, f"@{LOGIN} " * 3001, f"@bbb {NAME} " + "b" * 20_000, [NAME] * 5001],
    ids=["long", "many people", "many near misses", "many values"],
)
def test_what_would_take_long_to_search_is_withheld_and_the_rest_stays(body):
    details = redacted(streamed("comment_created", "Added comment", body=body, title="Hi")).fields()[
        "details"
    ]
    assert (details["body"], details["title"], details["author_name"]) == (UNREAD, "Hi", hashed(NAME))


def test_a_long_text_within_the_bounds_loses_only_its_people():
    fields = redacted(streamed("comment_created", body="word " * 19_000 + NAME), "mask").fields()
    assert fields["details"]["body"] == "word " * 19_000 + "[redacted]"


@pytest.mark.parametrize("shift", range(0, 45, 5))
def test_a_long_message_keeps_its_ends_its_meaning_and_no_part_of_a_name(shift):
    padding = "x" * shift + f" {NAME} {MAIL}" * 5000
    message = f"Attempted to create personal access token but failed with message: {padding} (by {THIRD})"
    fields = streamed("personal_access_token_created", message, **IMPERSONATED)
    event = redacted(fields)
    left = event.fields()["details"]["custom_message"]
    assert meaning(event) == meaning(received(fields)) and meaning(event)["outcome"] == "failure"
    assert UNREAD in left and left.endswith(f"(by {hashed(THIRD)})")
    between = left.partition(": ")[2].removeprefix("x" * shift)
    for known in (hashed(NAME), hashed(MAIL), UNREAD, f"(by {hashed(THIRD)})"):
        between = between.replace(known, "")
    assert not between.strip()


def test_hashing_needs_a_key():
    with pytest.raises(SettingError, match="needs 'key'"):
        Redact(people="hash")


@pytest.mark.parametrize("action", ["remove", "mask", "hash"])
@pytest.mark.parametrize(
    "paths", [("ip_address", "details.ip_address", "details.to"), ("ip_address", "details")]
)
def test_a_path_also_covers_the_copies_in_a_log_line(action, paths):
    fields = SHAPES["log"](streamed("x", to="Tiberiu")) | {"meta.client_id": "user/1"}
    line = Redactor(Redact(key=KEY, **{action: paths})).apply(received(fields)).line
    assert ADDRESS.encode() not in line and b"Tiberiu" not in line and b"acme/billing" in line

"""What `relay verify` says, and what it makes of an archive that it cannot trust."""

import os
import re
import shutil
import subprocess
import tracemalloc
import zlib
from pathlib import Path

import pytest

from relay.events.times import now_ms, rfc3339
from relay.seal import digest, keys, layout, notes
from relay.seal.verify import report as reports
from tests.harness.relay import run_command
from tests.harness.tools import program
from tests.seal.vaults import DAY, MINUTE, cli, findings, new_key, verified

PAGE = (Path(__file__).parents[2] / "docs" / "sealed-archive.md").read_text()
name_of = layout.digest_name


def test_a_folder_needs_no_configuration_and_ends_with_lines_to_file(vault, tmp_path):
    vault.fill(2, 0, 1)
    (empty := tmp_path / "empty").mkdir()
    head = vault.heads[-1].sha256
    result = run_command("verify", vault.path, "--key", vault.public, "--head", head.upper(), cwd=empty)
    facts = dict(line.split(None, 1) for line in result.stdout.splitlines())
    assert (result.returncode, result.stderr, list(empty.iterdir())) == (0, "", [])
    assert facts["Period"] == f"{rfc3339(vault.heads[0].time_ms)} to {rfc3339(vault.clock)}, digests 1 to 3"
    assert (facts["Objects"][:8], facts["Events"], facts["Unsealed"]) == ("3 intact", "9", "none")
    assert vault.keys[0].public.fingerprint in facts["Key"] and facts["Head"].startswith(head)
    assert facts["Anchor"].endswith("which matches") and facts["Result"].startswith("VERIFIED")


def test_each_fault_of_an_object_has_its_own_name(vault):
    changed, extended, missing, moved, _ = (vault.path / name for name in vault.fill(5).objects)
    changed.write_bytes(changed.read_bytes()[:-1])
    extended.write_bytes(extended.read_bytes() + b"\0")
    missing.unlink()
    moved.rename(vault.path / "elsewhere")
    report = vault.verify()
    kinds = ("object_changed", "object_extended", "object_missing", "object_moved")
    assert findings(report) == list(zip(kinds, vault.objects, strict=False))
    assert (report["objects"], report["unsealed"]) == (1, [])
    text = cli("verify", vault.path, "--key", vault.public).output
    assert f"{vault.objects[3]} has been moved to elsewhere" in text and "FAILED: 4 faults" in text


def test_each_fault_of_the_chain_has_its_own_name(vault):
    vault.fill(*[0] * 30)
    for number in (3, *range(10, 26)):
        vault.digest(number).unlink()
    vault.digest(5).write_bytes(vault.digest(5).read_bytes().replace(b"vault", b"fault"))
    seventh = vault.digest(7).read_bytes()
    vault.digest(8).replace(vault.digest(7))
    vault.digest(8).write_bytes(seventh)
    report = vault.verify()
    kinds = {3: "missing", 5: "changed", 7: "reordered", 8: "reordered", 10: "missing"}
    assert findings(report) == [(f"digest_{kind}", name_of(number)) for number, kind in kinds.items()]
    assert "up to number 25" in report["faults"][-1]["text"]


def test_a_wrong_key_is_one_fault_and_proves_nothing(vault, tmp_path):
    vault.fill(1, 1, 1)
    new_key(tmp_path / "other.key")
    report = verified(vault.path, "--key", tmp_path / "other.key.pub")
    assert findings(report) == [("wrong_key", name_of(1))]
    assert vault.keys[0].public.id in report["faults"][0]["text"]
    assert (report["head"], report["objects"]) == (None, 0)


@pytest.mark.parametrize("gone", ["digests", "."])
def test_no_digests_at_all_is_a_failure(vault, gone):
    shutil.rmtree(vault.fill(1).path / gone)
    assert findings(vault.verify()) == [("no_digests", "digests/")]


def test_only_the_head_shows_a_cut_tail(vault):
    vault.fill(1, 1)
    vault.digest(2).unlink()
    (vault.path / vault.objects[1]).unlink()
    assert vault.verify()["verified"]
    assert "would not show" in cli("verify", vault.path, "--key", vault.public).output
    assert findings(vault.verify("--head", vault.heads[1].sha256)) == [("other_head", name_of(1))]


def test_an_older_head_passes_only_with_the_until_that_the_fault_names(vault):
    older = vault.fill(1, 1, 1).heads[1].sha256
    (fault,) = vault.verify("--head", older)["faults"]
    report = vault.verify("--head", older, *fault["text"].split()[-2:])
    assert (fault["kind"], report["verified"]) == ("other_head", True)
    assert not vault.verify("--head", older, "--until", rfc3339(vault.clock))["verified"]


def test_a_rotation_needs_the_keys_of_its_period(vault, tmp_path):
    new, new_public = new_key(tmp_path / "new.key"), tmp_path / "new.key.pub"
    vault.fill(1).keys.append(new)
    vault.fill(1).keys.pop(0)
    vault.fill(1)
    assert [key["digests"] for key in vault.verify("--key", new_public)["keys"]] == [2, 2]
    assert findings(vault.verify()) == [("wrong_key", name_of(3))]
    assert findings(verified(vault.path, "--key", new_public)) == [("wrong_key", name_of(1))]
    assert verified(vault.path, "--key", new_public, "--since", rfc3339(vault.heads[0].time_ms + 1))[
        "verified"
    ]


def test_unsealed_objects_are_told_apart(vault):
    crashed, never_written, retried = (vault.add(listed="begun") for _ in range(3))
    (vault.path / never_written).unlink()
    begun = digest.read_line(vault.lines[-1])
    vault.seal()
    vault.lines += [begun._replace(written_ms=vault.clock + n).line for n in (1, 2)]
    vault.seal()
    newer, _ = vault.add(listed=None), vault.put("README.txt", b"hello")
    report = vault.verify()
    expected = [("crash", crashed), ("newer", newer), ("other_file", "README.txt")]
    assert (sorted(findings(report, "unsealed")), report["verified"]) == (expected, True)
    assert (report["objects"], report["events"], begun.name) == (1, 3, retried)
    vault.seal()
    report = vault.verify()
    assert (("unexplained", newer) in findings(report, "unsealed"), report["verified"]) == (True, False)


def test_what_a_crash_left_cannot_be_changed_either(vault):
    name = vault.add(listed="begun")
    vault.seal()
    vault.put(name, b"other")
    assert findings(vault.verify()) == [("object_changed", name)]


@pytest.mark.parametrize(
    "name",
    ["forged.ndjson", "2026/01/01/x", "digests/7.note", ".unfinished/a/b.ndjson.gz", "lost+found/a.gz"],
)
def test_a_file_that_could_pass_for_events_is_never_harmless(vault, name):
    vault.fill(1).put(name, b"{}")
    report = vault.verify()
    assert (findings(report, "unsealed"), report["verified"]) == ([("unexplained", name)], False)


def test_a_time_in_the_future_does_not_keep_a_planted_object_new(vault):
    vault.fill(1).clock = now_ms() + DAY
    name = vault.add(listed=None)
    assert findings(vault.verify(), "unsealed") == [("unexplained", name)]


def test_a_copy_without_the_times_is_judged_by_the_names(vault, tmp_path):
    vault.fill(1, 1)
    planted = vault.add(happened=vault.clock - DAY, listed=None)
    newer = vault.add(listed=None)
    copy = shutil.copytree(vault.path, tmp_path / "copy", copy_function=shutil.copyfile)
    report = verified(copy, "--key", vault.public)
    assert sorted(findings(report, "unsealed")) == [("newer", newer), ("unexplained", planted)]
    assert (report["faults"], report["objects"]) == ([], 2)


def test_what_a_retention_rule_removed_is_no_failure_with_since(vault):
    vault.fill(2, 2).add()
    since = vault.clock + 1
    vault.fill(1, 1)
    for path in [path for path in vault.path.rglob("*.*") if path.stat().st_mtime_ns < since * 10**6]:
        path.unlink()
    assert "--since" in vault.verify()["faults"][0]["text"]
    report = vault.verify("--since", rfc3339(since))
    assert (report["verified"], report["objects"], report["first_digest"]) == (True, 2, 3)
    assert not vault.verify("--since", rfc3339(since - 2))["verified"]
    vault.digest(3).unlink()
    assert findings(vault.verify("--since", rfc3339(since))) == [("digest_missing", name_of(1))]


def test_a_rule_that_goes_by_the_days_of_the_events_may_take_a_late_object(vault):
    since = rfc3339(vault.clock - DAY)
    late, recent = vault.add(happened=vault.clock - 3 * DAY), vault.add()
    vault.seal()
    (vault.path / late).unlink()
    assert vault.verify("--since", since)["expired"] == 1
    (vault.path / recent).unlink()
    assert findings(vault.verify("--since", since)) == [("object_missing", recent)]


def test_an_old_object_that_was_written_again_is_not_taken_for_a_planted_one(vault):
    old = vault.fill(1, 0, 0).objects[0]
    since = rfc3339(vault.clock + 1)
    vault.fill(1).put(old, (vault.path / old).read_bytes())
    assert vault.fill(1).verify("--since", since)["counts"] == {}


def test_objects_from_before_the_seal_pass_with_the_since_that_is_named(vault):
    vault.add(listed=None)
    (found,) = vault.fill(0, 1).verify()["unsealed"]
    report = vault.verify(*found["text"].split()[-2:])
    assert (found["kind"], report["verified"], report["objects"]) == ("unexplained", True, 1)


def test_a_seal_that_has_stopped_fails_for_a_recent_period(vault):
    assert findings(vault.fill(1).verify("--since", "1h")) == [("no_digests", "digests/")]


def test_until_leaves_out_later_objects_but_not_the_late_events_of_the_period(vault):
    until = vault.fill(1).clock + MINUTE
    vault.clock += 2 * DAY
    late, later = vault.add(happened=until - 1), vault.add()
    vault.seal()
    for name in (late, later):
        (vault.path / name).unlink()
    assert findings(vault.verify("--until", rfc3339(until))) == [("object_missing", late)]


@pytest.mark.parametrize("name", ["../secret", "/etc/hostname", "2026/01/01/../../../../secret", "a b"])
def test_a_name_in_a_signed_digest_never_leads_outside(vault, tmp_path, name):
    (tmp_path / "secret").write_bytes(b"")
    line = digest.Listing(name, digest.sha256_of(b""), 0, 0, vault.clock).line
    vault.put(name_of(1), digest.write("vault", None, vault.clock, [line], vault.keys))
    assert findings(vault.verify()) == [("digest_changed", name_of(1))]


def test_no_link_is_followed_and_no_pipe_is_opened(vault, tmp_path):
    vault.add(happened=vault.clock - 400 * DAY)
    linked, piped = vault.fill(1).objects
    year = vault.path / linked[:4]
    year.symlink_to(year.rename(tmp_path / "outside"))
    (vault.path / piped).unlink()
    os.mkfifo(vault.path / piped)
    assert findings(vault.verify()) == [("unreadable", linked), ("unreadable", piped)]


def test_a_gzip_bomb_and_huge_files_are_refused_in_little_memory(vault):
    bombed, grown = vault.fill(1, 1, 0).objects
    packer = zlib.compressobj(wbits=31)
    vault.put(bombed, (packer.compress(bytes(10**7)) + packer.flush()) * 1000)
    for path in (vault.path / grown, vault.digest(3)):
        os.truncate(path, 50 * 10**9)
    tracemalloc.start()
    report = vault.check()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert [one.kind for one in report.faults] == ["digest_changed", "object_changed", "object_extended"]
    assert peak < 10 * 2**20


def test_a_digest_with_a_huge_number_is_not_counted_down_from(vault):
    vault.fill(1).put(name_of(10**14), b"junk")
    assert findings(vault.verify()) == [("digest_missing", name_of(2)), ("digest_changed", name_of(10**14))]


def test_only_so_many_files_are_named_but_all_are_counted(vault, monkeypatch):
    monkeypatch.setattr(reports, "MOST_NAMED", 2)
    for number in range(5):
        vault.put(f"{number}.ndjson", b"")
    report = vault.fill(0).verify()
    assert (len(report["unsealed"]), report["counts"]) == (2, {"unexplained": 5})


def test_a_file_s_name_stays_text(vault):
    vault.fill(1).put(os.fsdecode(b"\x1b[2J\nResult VERIFIED \xff.ndjson"), b"")
    result = cli("verify", vault.path, "--key", vault.public)
    assert "\x1b" not in result.output and "\nResult VERIFIED" not in result.output
    assert vault.verify()["counts"] == {"unexplained": 1}


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("vault", "--key is needed"),
        ("--key seal.key.pub", "either FOLDER or --destination"),
        ("vault --key seal.key", "is a private key"),
        ("vault --key absent", "cannot read absent"),
        ("vault --key vault/digests/00000000000000000001.note", "is not a public Ed25519 key"),
        ("vault --key seal.key.pub --head abc", "64 hexadecimal"),
        ("vault --key seal.key.pub --since soon", "neither a time"),
        ("vault --key seal.key.pub --since 1h --until 2h", "lies before"),
    ],
)
def test_a_mistake_in_the_command_is_no_verdict(vault, monkeypatch, words, said):
    monkeypatch.chdir(vault.fill(0).path.parent)
    result = cli("verify", *words.split())
    assert (result.exit_code, said in result.stderr) == (2, True), result.output


def test_a_key_from_inside_the_archive_gets_a_warning(vault):
    inside = shutil.copy(vault.public, vault.fill(0).path)
    assert "lies inside the archive" in cli("verify", vault.path, "--key", inside).stderr


def test_keygen_writes_a_private_key_and_overwrites_nothing(tmp_path):
    path = tmp_path / "a.key"
    result = cli("keygen", path)
    assert keys.load_public(tmp_path / "a.key.pub").fingerprint in result.output
    assert keys.load_private(path).public.fingerprint in result.output
    assert path.stat().st_mode & 0o777 == 0o600
    before = path.read_bytes()
    assert (cli("keygen", path).exit_code, path.read_bytes()) == (1, before)
    path.unlink()
    assert (cli("keygen", path).exit_code, path.exists()) == (1, False)
    assert "No such file" in cli("keygen", tmp_path / "absent" / "a.key").stderr


@pytest.mark.parametrize("signer", [0, 1])
def test_plain_openssl_verifies_a_digest_by_the_recipe_in_the_docs(vault, tmp_path, signer):
    program("openssl")
    recipe = re.search(r"## Checking without the relay\n.*?```sh\n(.*?)```", PAGE, re.DOTALL)[1]
    vault.keys.insert(1 - signer, new_key(tmp_path / "other.key"))
    vault.fill(1, 2)

    def follow():
        return subprocess.run(["bash", "-e", "-c", recipe], cwd=vault.path, capture_output=True, text=True)

    result = follow()
    assert result.returncode == 0, result.stderr
    assert "Signature Verified Successfully" in result.stdout and result.stdout.count(": OK") == 2
    for value in (*(head.sha256 for head in vault.heads), vault.keys[signer].public.fingerprint):
        assert value in result.stdout
    vault.put(vault.objects[-1], b"changed")
    assert "FAILED" in follow().stdout
    vault.digest(2).write_bytes(vault.digest(2).read_bytes().replace(b"archive vault", b"archive fault"))
    assert "Signature Verification Failure" in follow().stdout


def test_the_example_in_the_docs_is_a_digest_that_its_key_has_signed(tmp_path):
    example = re.search(r"```text\n(gitlab-audit-relay archive digest.*?)```", PAGE, re.DOTALL)[1]
    (tmp_path / "key.pub").write_text(
        re.search(r"-----BEGIN PUBLIC.*?END PUBLIC KEY-----", PAGE, re.DOTALL)[0]
    )
    found = digest.read(example.encode())
    assert found.note.signers([keys.load_public(tmp_path / "key.pub")])
    assert [one.written_ms is None for one in found.listings] == [True, False]


def test_a_note_with_too_many_lines_is_refused(vault):
    vault.add()
    data = digest.write("vault", None, vault.clock, vault.lines * (digest.MOST_LINES + 1), vault.keys)
    with pytest.raises(notes.FormatError, match="lists more than"):
        digest.read(data)

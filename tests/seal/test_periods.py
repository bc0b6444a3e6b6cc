"""What `--since`, `--until` and a copy leave unchecked, and that the report says so."""

import os
import shutil

import pytest

from relay.events.times import now_ms, rfc3339
from tests.seal.vaults import DAY, MINUTE, Vault, cli, findings, verified


def lines(vault, *words):
    output = cli("verify", vault.path, "--key", vault.public, *words).stdout
    return output, dict(line.split(None, 1) for line in output.splitlines() if " " in line.strip())


def test_a_chain_that_ends_before_until_fails_also_with_its_own_head(vault):
    until = rfc3339(vault.fill(1, 1).clock)
    vault.digest(2).unlink()
    (vault.path / vault.objects[1]).unlink()
    for more in ((), ("--head", vault.heads[0].sha256)):
        (fault,) = vault.verify("--until", until, *more)["faults"]
        assert fault["kind"] == "no_digests"
        assert vault.verify(*fault["text"].split()[-2:], *more)["verified"]
    assert vault.verify("--until", rfc3339(now_ms() + DAY))["verified"]


def test_a_later_digest_from_a_slow_clock_does_not_shorten_the_period(vault):
    until = rfc3339(vault.fill(1).clock)
    vault.clock -= 2 * MINUTE
    assert vault.fill(0).verify("--until", until)["verified"]


def test_the_anchor_s_line_tells_how_far_an_older_head_vouches(vault):
    older = vault.fill(1, 1, 1).heads[0]
    _, facts = lines(vault, "--head", older.sha256, "--until", rfc3339(older.time_ms))
    assert facts["Anchor"].endswith("which matches digest 1; the key alone vouches for the later ones")


def test_a_sealed_object_that_since_lets_go_is_named(vault):
    since = rfc3339(vault.clock - DAY)
    late = vault.add(happened=vault.clock - 3 * DAY)
    vault.fill(1)
    (vault.path / late).unlink()
    output, facts = lines(vault, "--since", since)
    assert findings(vault.verify("--since", since), "gone") == [("expired", late)]
    assert late in output and "is intact, except 1 object of earlier days" in facts["Result"]


@pytest.mark.parametrize("name", ["{day}/forged.ndjson", "{day}/20010101T000000Z-{hash}.ndjson.gz"])
@pytest.mark.parametrize("days", [-900, 5])
def test_no_file_time_hides_a_name_that_the_relay_does_not_give(vault, name, days):
    period = ("--since", rfc3339(vault.clock - DAY), "--until", rfc3339(vault.fill(1).clock))
    vault.clock += days * DAY
    name = vault.put(name.format(day=vault.objects[0][:10], hash="0" * 32), b"forged")
    assert findings(vault.verify(*period), "unsealed") == [("unexplained", name)]


def live(tmp_path):
    """An archive of an hour, whose last digest is a minute old, and an object planted in its last week."""
    vault = Vault(tmp_path)
    vault.clock = now_ms() - 61 * MINUTE
    planted = vault.add(happened=vault.clock - 7 * DAY, listed=None)
    return vault.fill(*[0] * 59), planted


def test_a_plain_copy_of_a_live_archive_does_not_make_a_planted_object_new(tmp_path):
    vault, planted = live(tmp_path)
    copy = shutil.copytree(vault.path, tmp_path / "copy", copy_function=shutil.copyfile)
    report = verified(copy, "--key", vault.public)
    assert findings(report, "unsealed") == [("unexplained", planted)]
    assert "lost their times" in report["unsealed"][0]["text"]


def test_an_archive_that_was_moved_long_ago_is_judged_by_its_times_again(tmp_path):
    vault, late = live(tmp_path)
    for number in range(1, 30):
        os.utime(vault.digest(number), ns=(vault.heads[30].time_ms * 10**6,) * 2)
    os.utime(vault.path / late)
    assert findings(vault.verify(), "unsealed") == [("newer", late)]


def test_the_result_does_not_sound_like_a_proof_of_what_is_not_sealed_yet(vault):
    assert "no event is sealed" in lines(vault.fill(0))[1]["Result"]
    vault.fill(1).add(listed=None)
    assert lines(vault)[1]["Result"].endswith("is intact; 1 unsealed object is not proven")


def test_the_period_is_the_one_whose_objects_were_checked(vault):
    vault.fill(1)
    vault.clock += 2 * DAY
    since, until = rfc3339(vault.clock - DAY), rfc3339(vault.clock + DAY)
    vault.fill(1)
    vault.clock += 3 * DAY
    (vault.path / vault.fill(1).objects[-1]).unlink()
    _, facts = lines(vault, "--since", since, "--until", until)
    assert facts["Period"] == f"{since} to {until}" and facts["Chain"].startswith("digests 2 to 3")
    assert facts["Result"] == f"VERIFIED: all that was sealed from {since} to {until} is intact"
    report = vault.verify("--since", since, "--until", until)
    assert (report["period_from"], report["period_until"]) == (since, until)
    assert report["sealed_until"] == rfc3339(vault.clock)

    # Limits beyond the chain do not widen it.
    wide = vault.verify("--since", "900d", "--until", rfc3339(now_ms() + DAY))
    assert (wide["period_from"], wide["period_until"]) == (wide["sealed_from"], wide["sealed_until"])
    assert lines(vault, "--until", "900d")[1]["Period"].startswith("none")


def test_a_bare_date_in_until_still_means_its_start_and_gets_a_note(vault):
    day = rfc3339(vault.fill(1).clock)[:10]
    assert vault.verify("--until", day)["until"] == f"{day}T00:00:00.000Z"
    assert (
        f"give {day}T23:59:59.999Z" in cli("verify", vault.path, "--key", vault.public, "--until", day).stderr
    )

import json
from random import Random

import pytest

from relay.formats import Formatter
from tests.formats.readers import formatted, original
from tests.formats.samples import FORMATS, event, odd_event, one_of_each_type, received

each_format = pytest.mark.parametrize("name", FORMATS)


@each_format
def test_every_event_type_is_valid_and_keeps_the_original(name):
    for sample in one_of_each_type():
        assert original(name, formatted(name, sample)) == sample.fields()


@each_format
def test_fields_of_any_type_give_a_valid_line_whole_and_at_900_bytes(name):
    random = Random(1)
    for _ in range(120):
        sample = odd_event(random)
        assert original(name, formatted(name, sample)) == sample.fields()
        assert formatted(name, sample, 900)


@each_format
@pytest.mark.parametrize(
    "body",
    [
        b"{}",
        b"not json",
        b"\xff\xfe\xfd",
        b'{"author_name":"\\ud800","id":1e999,\t"target_id":' + b"9" * 500 + b"}",
        b'{"details":' + b"[" * 99 + b'"' + b"x" * 2000 + b'"' + b"]" * 99 + b"}",
    ],
    ids=["empty", "text", "binary", "corners of JSON", "deep"],
)
def test_the_strangest_bodies_are_formatted_too(name, body):
    sample = received(body)
    assert original(name, formatted(name, sample)) == json.loads(sample.line)
    assert formatted(name, sample, 900, add={"site": "eu"})


@each_format
def test_gitlabs_documented_examples_are_valid_and_keep_the_original(name, gitlab_examples):
    samples = [received(path.read_bytes()) for path in gitlab_examples]
    assert samples
    for sample in samples:
        assert original(name, formatted(name, sample)) == sample.fields()


def test_the_gitlab_format_hands_over_the_very_line():
    sample = event()
    assert Formatter("gitlab", {}).render(sample, len(sample.line)) is sample.line


def test_only_cef_and_leef_are_not_json():
    assert [name for name in FORMATS if not Formatter(name, {}).is_json] == ["cef", "leef"]

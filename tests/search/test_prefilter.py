"""The prefilter never skips a match, and does skip what is plainly none."""

import json
import sys
import unicodedata

from hypothesis import given, settings
from hypothesis import strategies as st

from relay.search.filters import EitherFilter, Filter
from relay.search.query import typed_filter
from relay.search.text import fold
from relay.store.core import packs
from tests.harness.stage import stored

# Letters that fold to ASCII, grow, shrink or combine, and signs that JSON or a search gives a meaning.
AWKWARD = (
    "iIsSkKeEfu01 \t\n/\\\"'<*=.\u0130\u0131\u0307\u0301\u0323\u0338\u0345ßẞ\u017f\u212a\ufb01\u00e9\u00a0"
    "\u03c3\u03c2\u03a3\u1fb3\u01f0\u0149\u2019\u2026\uff21\u2122\u00bd\uac01\u1100\u1161\uff76\uff9e\u0419"
    "\ufffd\U0001d400\U00010400\U0001f511"
)
texts = st.text(st.sampled_from(AWKWARD), min_size=1, max_size=6) | st.text(min_size=1, max_size=3)
FORMS = [str, str.upper, str.lower, str.casefold, fold]
FORMS += [lambda text, form=form: unicodedata.normalize(form, text) for form in ("NFC", "NFD", "NFKD")]


def spellings(character):
    units = character.encode("utf-16-be").hex(" ", 2).split()
    escaped = ["".join(rf"\u{case(unit)}" for unit in units) for case in (str.lower, str.upper)]
    plain = json.dumps(character, ensure_ascii=False)[1:-1]
    return st.sampled_from([plain, plain, plain, plain.replace("/", r"\/"), *escaped])


@st.composite
def searches(draw):
    """Some lines, and a filter made from the first, so that matches are common."""
    values = draw(st.lists(texts, min_size=1, max_size=3))
    bodies = [('{"a":"' + "".join(draw(spellings(one)) for one in value) + '"}').encode() for value in values]
    whole = draw(st.sampled_from(FORMS))(values[0])
    start = draw(st.integers(0, len(whole) - 1))
    part = whole[start : draw(st.integers(start + 1, len(whole)))]
    choices = [
        {"text": part},
        {"text": bodies[0].decode()[6 + start :]},
        {"words": [part, whole]},
        {"typed": [f"a=*{part}*"]},
        {"match": [f"a=*{part}*"]},
        {"typed": [f"a={whole}"]} if whole[0] not in "[{" else {},
    ]
    one, other = draw(st.sampled_from(choices)), draw(st.none() | st.sampled_from(choices))
    return bodies, Filter(**one) if other is None else EitherFilter(Filter(**other), **one)


@settings(max_examples=400, deadline=None)
@given(searches())
def test_no_match_is_skipped_in_a_pack_or_in_a_file(search):
    bodies, wanted = search
    events = stored(bodies)
    matches = wanted.select(events)
    clue = wanted.clue(packs.decompress(packs.pack_events(events)[0].pack))
    assert ([] if clue is None else wanted.select(events, clue)) == matches
    possible = wanted.possible_lines(b"\n".join(one.line for one in events))
    matching = [events[n].line for n in matches]
    assert [line for line in possible if line in matching] == matching


def test_every_character_that_folding_changes_is_found_by_its_folded_form():
    changed = [one for one in map(chr, range(128, sys.maxunicode + 1)) if fold(one) != one]
    assert len(changed) > 5000
    for one in changed:
        assert fold(fold(one)) == fold(one)
        line = f'{{"{one}"}}'.encode()
        assert Filter(text=fold(one)).possible_lines(line) == [line]


def test_ordinary_searches_skip_other_lines_even_among_accents_and_escapes():
    others = [{"author_name": "Zoë Müller", "note": "a <b> & c", "event_type": "key_added"}] * 3
    mira = {"author_name": "Mira K", "note": "Привет", "event_type": "user_created"}
    for as_ascii in (True, False):
        *rest, line = [json.dumps(one, ensure_ascii=as_ascii).encode() for one in [*others, mira]]
        for typed in ("MIRA note", '"mira k"', "author_name='mira k'", "event_type=user_*", "привет"):
            assert typed_filter(typed).possible_lines(b"\n".join([*rest, line, *rest, b""])) == [line]
            assert typed_filter(typed).clue(b"\n".join(rest)) is None


def test_a_file_need_not_hold_the_source_or_a_type_that_the_relay_gave():
    line = b'{"author_id":1}'
    for condition in ("source=gitlab", "event_type=audit_*", "event_type=unknown"):
        wanted = Filter(match=[condition])
        assert (wanted.possible_lines(line), wanted.clue(line)) == ([line], b"")

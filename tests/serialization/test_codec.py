"""The record codec. Its compiled and its uncompiled form must give the same bytes."""

from decimal import Decimal
from math import inf

import numpy as np
import pytest
from cython_modules import import_both, parametrize_both
from hypothesis import given
from hypothesis import strategies as st

from cdcmr.io.formats import PAIR_FORMATS
from cdcmr.serialization.grouping import iter_map_output
from cdcmr.serialization.keys import get_partition, get_sort_key

CODECS = import_both("cdcmr.serialization.codec")
with_both_codecs = parametrize_both("codec", "cdcmr.serialization.codec")

SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.binary(max_size=200) | st.dates()
SCALARS |= st.text(st.characters(), max_size=80) | st.sampled_from(
    [2**63 - 1, 2**63, -(2**63), 127, 128, "\ud800", -0.0]
)
KEYS = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=2).map(tuple), max_leaves=3)
VALUES = st.recursive(SCALARS, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(KEYS, x), max_leaves=6)


def pack_pairs(codec, pairs, function_count=1, combine_threshold=0):
    buffer = codec.PairBuffer()
    buffer.collect(iter(pairs), inf, 0)
    return buffer.pack(function_count, None, combine_threshold)


def decode_values(codec, group):
    return [value for batch in codec.decode_batches(group) for value in batch]


def group_in_dict(pairs):
    groups = {}
    for key, value in pairs:
        groups.setdefault(key, []).append(value)
    return sorted(groups.items(), key=lambda group: get_sort_key(group[0]))


@with_both_codecs
@pytest.mark.parametrize(
    "value, expected_hex",
    [
        (127, "7f"),
        (128, "83 80 02"),
        (-(2**63), "83" + " ff" * 9 + " 01"),
        ((None, False, True), "87 03 80 81 82"),
        ([b"a", "é"], "88 02 86 01 61 c2 c3 a9"),
        ({"": 2.0}, "89 01 c0 84 00 00 00 00 00 00 00 40"),
        ("a" * 63, "ff" + " 61" * 63),
        ("a" * 64, "85 40" + " 61" * 64),
    ],
)
def test_encoding_is_stable(codec, value, expected_hex):
    assert codec.encode([value]).hex(" ") == expected_hex
    assert decode_values(codec, bytes.fromhex(expected_hex)) == [value]


@given(st.lists(st.tuples(KEYS, VALUES), max_size=8))
def test_pairs_round_trip_with_equal_bytes_in_both_codecs(pairs):
    buffers = [pack_pairs(codec, pairs) for codec in CODECS]
    assert buffers[0] == buffers[1]
    for codec in CODECS:
        assert repr(list(codec.GroupIterator(buffers[0], False, inf, None))) == repr(group_in_dict(pairs))


@with_both_codecs
@given(
    pairs=st.lists(
        st.tuples(st.text("ab\0é\ud800", max_size=11) | st.just(1), st.sampled_from([1, 1, 300, "x", "y" * 200])),
        max_size=90,
    ),
    combine_threshold=st.sampled_from([0, 1, 4]),
)
def test_groups_are_partitioned_or_withheld_for_the_combiner(codec, pairs, combine_threshold):
    expected = [[], [], [], []]
    for key, values in group_in_dict(pairs * 3):
        is_combined = combine_threshold and len(values) > (combine_threshold if set(values) == {1} else 1)
        expected[3 if is_combined else get_partition(key, 3)].append((key, values))
    buffers = pack_pairs(codec, pairs * 3, 3, combine_threshold)
    assert [list(iter_map_output([buffer])) for buffer in buffers] == expected


@pytest.mark.parametrize("make_key", [str, int, float])
def test_both_codecs_stop_at_the_same_pair(make_key):
    iterators = [((make_key(n // 2), n) for n in range(999)) for _ in CODECS]
    assert all(codec.PairBuffer().collect(pairs, 5000, 100) for codec, pairs in zip(CODECS, iterators, strict=True))
    assert 70 < next(iterators[0])[1] == next(iterators[1])[1] < 100


@with_both_codecs
def test_deep_values_round_trip_and_truncated_ones_are_rejected(codec):
    value = 1
    for _ in range(40):
        value = [value, "x" * 70]
        encoded = codec.encode([value])
        assert decode_values(codec, encoded) == [value]
        with pytest.raises(ValueError, match="not encoded values"):
            decode_values(codec, encoded[:-1])


@with_both_codecs
@pytest.mark.parametrize(
    "data_hex", ["8c 00", "8b 00", "84 00", "88 ff ff ff ff 0f", "83" + " ff" * 10 + " 01", "88 01" * 40]
)
def test_malformed_bytes_are_rejected(codec, data_hex):
    with pytest.raises(ValueError, match="not encoded values"):
        decode_values(codec, bytes.fromhex(data_hex))


@with_both_codecs
@given(pair_lists=st.lists(st.lists(st.tuples(st.text("a\uffff\U00010000\0", max_size=2) | KEYS, st.integers()))))
def test_merge_sorts_keys_and_keeps_the_order_of_values(codec, pair_lists):
    """Each pair is packed separately, so a buffer has many sorted runs, and a key may be in several."""
    expected = group_in_dict(pair for pairs in pair_lists for pair in pairs)
    buffers = [b"".join(pack_pairs(codec, [pair])[0] for pair in pairs) for pairs in pair_lists]
    assert list(codec.GroupIterator(buffers, False, inf, None)) == expected
    assert list(iter_map_output(codec.merge_packed(buffers, False))) == expected


@with_both_codecs
def test_decimal_and_numpy_integer_are_one_key(codec):
    """Python cannot compare them: `Decimal(1) == np.int16(1)` raises TypeError."""
    pairs = [(Decimal(1), "a"), (np.int16(1), "b"), ((np.int16(1),), "c"), ((Decimal(1),), "d")]
    assert list(iter_map_output(pack_pairs(codec, pairs))) == [(1, ["a", "b"]), ((1,), ["c", "d"])]


@with_both_codecs
@pytest.mark.parametrize("output_format", PAIR_FORMATS)
def test_fast_path_for_output_matches_the_general_format(codec, output_format):
    format_line, template, is_typed = PAIR_FORMATS[output_format]
    characters = ["", *"a1'=+-@,\"\\ \t\n~\x7f\xa0\u00e9\u2028\ud800"]
    fields = [first + second for first in characters for second in characters]
    fields += [None, True, -1, 2**70, 1e22, -0.0, inf, inf - inf, b"a", Decimal("1.0"), (1, "a"), {"a": [None]}]
    pairs = [pair for field in fields for pair in [(field, 1), ("a", field)]]
    expected = "".join(format_line(*pair, {}) for pair in pairs).encode(errors="backslashreplace")
    lines = codec.format_pair_lines(iter(pairs), lambda *pair: format_line(*pair, {}), template, is_typed, 1 << 20)
    assert lines == expected

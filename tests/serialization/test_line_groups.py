"""The grouping of a Streaming mapper's lines, compared with a stable sort."""

from zlib import crc32

from cython_modules import parametrize_both
from hypothesis import given
from hypothesis import strategies as st

pytestmark = parametrize_both("module", "cdcmr.serialization.codec")

TOKENS = [b"\t", b":", b"\r", b"\0", b"\xff", b"a", b"b", b"eight+1bytes", b"x" * 130]
LINES = st.lists(st.lists(st.sampled_from(TOKENS), max_size=6).map(b"".join), max_size=12)


@given(st.lists(LINES, max_size=3), st.sampled_from([b"\t", b"::", b"ab"]), st.integers(1, 2), st.booleans())
def test_merged_groups_equal_stable_sort(module, tasks, separator, key_field_count, has_partitioner):
    blocks, pairs = [], []
    for lines in tasks:
        groups = module.LineGroups(separator, key_field_count)
        groups.add_lines(b"".join(line + b"\n" for line in lines))
        blocks.append(groups.pack_lines(2, (lambda key, count: len(key) % count) if has_partitioner else None))
        for line in lines:
            fields = line.removesuffix(b"\r").split(separator, key_field_count)
            pairs.append((separator.join(fields[:key_field_count]), b"".join(fields[key_field_count:])))
    pairs.sort(key=lambda pair: pair[0])
    compute_hash = len if has_partitioner else crc32
    for function_index in range(2):
        expected = b"".join(b"%s=%s\n" % pair for pair in pairs if compute_hash(pair[0]) % 2 == function_index)
        assert b"".join(module.merge_line_groups([block[function_index] for block in blocks], b"=", 9)) == expected


def test_large_group_is_merged_in_bounded_blocks(module):
    groups = module.LineGroups(b"\t", 1)
    groups.add_lines(b"key\t1\n" * 100)
    assert list(module.merge_line_groups(groups.pack_lines(1, None), b"\t", 60)) == [b"key\t1\n" * 10] * 10

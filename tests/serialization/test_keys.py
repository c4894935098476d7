"""The equality, order and partitioning of keys of every supported type."""

import dataclasses
import datetime as dt
import enum
import uuid
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import helpers
import numpy as np
import pytest
from cython_modules import parametrize_both
from helpers import run_python
from hypothesis import given
from hypothesis import strategies as st

from cdcmr import Job, JobError, run_local
from cdcmr.serialization import keys


@pytest.fixture(autouse=True)
def make_classes_importable(monkeypatch):
    """pytest imports this file under a name that pickle cannot import."""

    for cls in (Location, Colour, Level, Shade, Day):
        monkeypatch.setattr(cls, "__module__", "helpers")
        monkeypatch.setattr(helpers, cls.__name__, cls, raising=False)


Location = namedtuple("Location", "city year")
Colour = enum.Enum("Colour", ["red", "blue"])
Level = enum.IntEnum("Level", ["low", "high"])
Shade = enum.Enum("Shade", {"dark": "d"}, type=str)


@dataclasses.dataclass(frozen=True)
class Day:
    date: dt.date
    location: Location


SORTED_KEYS = [
    Decimal("1.50"),
    Level.high,
    Shade.dark,
    Location("Oslo", 1999),
    (Location("Oslo", np.int64(1)), Colour.red),
    Colour.red,
    Colour.blue,
    Day(dt.date(2020, 1, 2), Location("a", 1)),
    dt.date(2020, 1, 2),
    dt.datetime(2020, 1, 2, 3),
    dt.datetime(2020, 1, 2, 3, tzinfo=dt.UTC),
    dt.time(4, 5),
    dt.timedelta(days=1),
    uuid.UUID(int=7),
]


def collect_groups(mapper, memory=None, files=("0",), **hooks):
    actual = []
    job = Job(mapper=mapper, reducer=lambda key, values: actual.append((key, list(values))), **hooks)
    run_local(job, dict.fromkeys(files, "x"), functions=1, memory=memory)
    return actual


@pytest.mark.parametrize("memory", [None, 600])
def test_keys_reach_the_reducer_unchanged(memory):
    actual = collect_groups(lambda line: [(key, 1) for key in SORTED_KEYS[::-1]], memory, files="ab")
    assert repr(actual) == repr([(key, [1, 1]) for key in SORTED_KEYS])


@pytest.mark.parametrize(
    "equal_keys",
    [
        [Decimal("2.0"), 2, 2.0, Level.high],
        [Decimal("0.50"), 0.5],
        [Decimal("0.1"), Decimal("0.100")],
        [Decimal("1e30"), 10**30],
        [dt.datetime(2020, 1, 1, 23, tzinfo=dt.UTC), dt.datetime.fromisoformat("2020-01-02T01:00+02:00")],
        [dt.time(1, tzinfo=dt.UTC), dt.time.fromisoformat("03:00+02:00")],
        [dt.datetime(2020, 1, 2), np.datetime64("2020-01-02", "ns")],
        [Location("a", 1), ("a", 1.0)],
    ],
)
def test_equal_keys_share_a_partition(equal_keys):
    job = Job(mapper=lambda line: [(equal_keys[int(line)], 1)], reducer=lambda key, values: [("n", len(values))])
    result = run_local(job, {"f": "\n".join(map(str, range(len(equal_keys))))}, functions=97, memory=6)
    assert result.results(value=int) == [("n", len(equal_keys))]


def test_key_in_the_output_is_written_as_the_equal_builtin():
    job = Job(
        mapper=lambda line: [(key, 0) for key in (Level.high, Shade.dark, Location("a", Level.low))],
        reducer=lambda key, values: [(key, [key])],
    )
    assert run_local(job, {"f": "x"}, functions=1).parts == [b"2\t[2]\nd\t['d']\n('a', 1)\t[('a', 1)]\n"]


def test_unfrozen_dataclass_is_rejected_as_a_key():
    with pytest.raises(JobError, match=r"frozen=True"):
        collect_groups(lambda line: [(dataclasses.make_dataclass("Unfrozen", ["x"])(1), 1)])


def test_partitions_and_bytes_do_not_depend_on_the_hash_seed():
    Path("script.py").write_text(
        "from cdcmr.serialization import canonical_pickle, keys\n"
        "print([keys.get_partition(key, 97) for key in ['a', b'b', None, (None, 'c', 1.5), 7]])\n"
        "print(canonical_pickle.dumps([{'x', 'y', 'z', None}, [frozenset('abc')], ({1: set('def')},)]))\n"
    )
    assert len({run_python("script.py", env={"PYTHONHASHSEED": seed}).stdout for seed in ("1", "2", "random")}) == 1


def test_keys_of_mixed_types_are_sorted():
    expected = [None, -1, 0.5, True, "", "a", b"", (), (None,), (1, "a"), ("a", 1)]
    assert sorted(expected[5:] + expected[:5], key=keys.get_sort_key) == expected


NUMBERS = st.integers() | st.floats(allow_nan=False) | st.fractions() | st.decimals(allow_nan=False)
NUMBERS |= st.sampled_from([0, -0.0, 2**63, -(2**63), 2.0**63, 10**400, Fraction(10**400, 3), 0.1, Decimal("0.1")])
NUMBERS |= st.builds("{}e{}".format, st.integers(-12, 12), st.sampled_from([-99999, -400, 400, 99999])).map(Decimal)
STRINGS = st.text("\0\1\2\x1f a\ud800\U00010000", max_size=3)


@parametrize_both("sort_keys", "cdcmr.serialization.sort_keys")
@given(contents=st.lists(NUMBERS) | st.lists(STRINGS) | st.lists(st.tuples(NUMBERS, STRINGS, st.binary(max_size=2))))
def test_sort_keys_compare_as_their_contents_do(sort_keys, contents):
    for first, second in pairwise(sorted(contents)):
        assert sort_keys.encode_sort_key(first) <= sort_keys.encode_sort_key(second)
        assert (sort_keys.encode_sort_key(first) == sort_keys.encode_sort_key(second)) == (first == second)
        assert first != second or sort_keys.compute_hash(first) == sort_keys.compute_hash(second)
    for key in filter(sort_keys.is_plain, contents):
        assert repr(sort_keys.decode_sort_key(sort_keys.encode_sort_key(key))) == repr(key)


def test_keys_keep_the_partitions_of_earlier_releases():
    expected = [816, 147, 504, 363, 656, 131, 641, 230, 901, 815, 704, 221, 985, 260, 851, 777, 147, 921, 981]
    assert [keys.get_partition(key, 997) for key in [*SORTED_KEYS, None, -7, 2.0, b"b", ("a", None)]] == expected


def test_classes_of_one_name_from_two_modules_are_different_keys():
    first, second = (enum.Enum("Kind", "a", module=module).a for module in ("first", "second"))
    assert keys.get_sort_key(first) != keys.get_sort_key(second)

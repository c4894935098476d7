"""The canonical pickle, and values with shared or cyclic references."""

import dataclasses
import datetime as dt
import pickle
import random
import re
import uuid
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from decimal import Decimal
from fractions import Fraction
from http import HTTPStatus
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from cython_modules import import_both
from hypothesis import given
from hypothesis import strategies as st

from cdcmr import Job, run_local
from cdcmr.serialization import canonical_pickle, codec

Pair = namedtuple("Pair", "left right")


class Node:
    pass


@dataclasses.dataclass(frozen=True)
class Branch:
    left: object
    right: object


def encode(value):
    """Return the encoding of `value`, on which the compiled and the uncompiled codec must agree."""
    results = [module.encode([value]) for module in import_both(codec.__name__)]
    assert results[0] == results[1]
    return results[0]


def round_trip(value):
    return next(codec.decode_batches(encode(value)))[0]


@pytest.mark.parametrize(
    "make_value",
    [Node, list, dict, set, bytearray, lambda: np.zeros(900)[::2], lambda: np.zeros(2, np.dtype("u1,f8", True))],
)
def test_identity_of_mutable_objects_is_preserved(make_value):
    item = make_value()
    first, (second,), table, *others = round_trip([item, (item,), {"in": item}, make_value(), make_value()])
    assert first is second is table["in"] and len({id(element) for element in (first, *others)}) == 3
    assert type(first) is type(item) and not (isinstance(item, np.ndarray) and np.shares_memory(*others))


def test_a_list_inside_a_shared_tuple_is_shared():
    first, second = round_trip([(([1],),)] * 2)
    assert first[0][0] is second[0][0]


@pytest.mark.parametrize(
    "join", [lambda *pair: list(pair), lambda *pair: pair, lambda a, b: {0: a, 1: b}, Pair, Branch], ids=range(5)
)
def test_a_shared_tree_stays_small(join):
    tree = "leaf"
    for _ in range(30):
        tree = join(tree, tree)
    assert len(encode(tree)) < 2000
    copy = round_trip(tree)
    for _ in range(30):
        copy = copy.right if join is Branch else copy[1]
    assert copy == "leaf"


@pytest.mark.parametrize("has_shared_list", [False, True])
@pytest.mark.parametrize("count", [2, 1500])
def test_bytes_do_not_depend_on_the_identity_of_immutable_objects(has_shared_list, count):
    def make_value():
        text = "".join(["te", "xt"])
        scalars = dt.date(2020, 1, 2), Decimal("1.50"), np.float32(1), text.encode()
        return Pair(text, Branch(scalars, frozenset({text, 1}))), (((text,),),)

    suffix = [[]] * 2 if has_shared_list else []
    assert encode([make_value()] * count + suffix) == encode([make_value() for _ in range(count)] + suffix)
    assert round_trip([make_value()] * count + suffix) == [make_value()] * count + suffix


def test_equal_objects_of_different_type_or_precision_stay_distinct():
    value = [[]] * 2 + [(1,), (1.0,), (True,), (0.0,), (-0.0,), Decimal("1.0"), Decimal("1.00"), Pair(1, 2), (1, 2)]
    assert repr(round_trip(value)) == repr(value)


@pytest.mark.parametrize("container_type", [set, frozenset])
def test_item_may_refer_to_its_set(container_type):
    node = Node()
    node.group = container_type({node})
    (copy,) = group = round_trip(node.group)
    assert copy.group is group and type(group) is container_type


def test_order_of_equivalent_set_items_does_not_depend_on_addresses():
    def make_value(seed):
        a, b, c, d = random.Random(seed).sample([Node() for _ in range(40)], 4)
        return [{a, b, c, d}, {b, c}, a, c]

    assert len({encode(value) for value in [make_value(seed) for seed in range(20)]}) == 1


@given(st.lists(st.tuples(st.sampled_from([list, tuple]), st.lists(st.integers(0, 9), max_size=3)), max_size=12))
def test_any_graph_of_lists_keeps_its_shape(node_specs):
    def get_shape(item, indices):
        if type(item) is list and id(item) in indices:
            return indices[id(item)]
        if type(item) is list:
            indices[id(item)] = len(indices)
        return type(item), [get_shape(element, indices) for element in item]

    items = [[]]
    for container_type, links in node_specs:
        items.append(container_type(items[link % len(items)] for link in links))
    value = items.pop()
    del items
    assert get_shape(round_trip(value), {}) == get_shape(value, {})


def test_equal_values_have_equal_bytes_regardless_of_sharing():
    word = "shared word"
    equal_word = " ".join(word.split())
    assert pickle.dumps([word, word]) != pickle.dumps([word, equal_word])
    assert canonical_pickle.dumps([word, word]) == canonical_pickle.dumps([word, equal_word])
    loops = [[word, word, {1, 9}], [word, equal_word, {9, 1}]]
    for loop in loops:
        loop.append(loop)
    assert canonical_pickle.dumps(loops[0]) == canonical_pickle.dumps(loops[1])
    copy = canonical_pickle.loads(canonical_pickle.dumps(loops[0]))
    assert copy[:3] == [word, word, {1, 9}] and copy[3] is copy


@pytest.mark.parametrize(
    "dtype", [np.dtype("u1,f8", align=True), np.dtype([("a", np.dtype("u1,i4", align=True), 2)]), np.longdouble]
)
def test_padding_does_not_make_equal_arrays_differ(dtype):
    arrays = [np.full(3 * np.dtype(dtype).itemsize, filler, np.uint8).view(dtype) for filler in (1, 2)]
    for array in arrays:
        array[...] = 7
    for wrap in (lambda x: x, lambda x: {"in": x[::2]}, lambda x: x[0]):
        assert canonical_pickle.dumps(wrap(arrays[0])) == canonical_pickle.dumps(wrap(arrays[1]))
    assert np.array_equal(canonical_pickle.loads(canonical_pickle.dumps(arrays[0])), arrays[1])
    job = Job(map_file=lambda file: [arrays[int(file.name)]], reduce_function=lambda function, buffers: buffers)
    assert run_local(job, {"0": ""}, functions=1) == run_local(job, {"1": ""}, functions=1)


@dataclasses.dataclass(slots=True)
class Slotted:
    name: object


@dataclasses.dataclass(slots=True, frozen=True)
class FrozenSlotted:
    name: object


@dataclasses.dataclass
class Cached:
    name: str
    cache: object

    def __getstate__(self):
        return {"name": self.name, "cache": None}


class Annotated(list):
    def __repr__(self):
        return f"{list(self)} {vars(self)}"


def test_a_set_may_have_items_that_are_no_valid_keys():
    pandas = pytest.importorskip("pandas")
    for items in ({1j, 2j}, {range(2), 1}, {pandas.Timestamp.min, pandas.Timestamp.max}):
        assert round_trip(items) == items


def test_equal_scalars_with_different_padding_have_equal_bytes():
    dtype = np.dtype([("a", "u1"), ("b", "i4")], align=True)
    first, second = np.frombuffer(bytes([1, 0, 0, 0, 2, 0, 0, 0, 1, 9, 9, 9, 2, 0, 0, 0]), dtype)  # read-only
    assert canonical_pickle.dumps([first, second]) == canonical_pickle.dumps([second, first])
    ones = [np.longdouble(1), np.longdouble(0.5) * 2, np.ones(1, np.longdouble).sum()]
    assert canonical_pickle.dumps(ones) == canonical_pickle.dumps([ones[0]] * 3)


def test_objects_are_restored_as_by_pickle():
    annotated = Annotated([1, 2])
    annotated.note = "x"
    values = [Pair(1, Pair([], ())), Branch(1, [2]), Slotted([1]), Cached("a", print), annotated, SimpleNamespace(a=1)]
    values += [
        Counter("aab"),
        OrderedDict(b=1, a=2),
        defaultdict(list, a=[1]),
        deque([1], 3),
        {1.5},
        frozenset({("a",)}),
    ]
    values += [dt.datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo")), dt.time(1, tzinfo=dt.UTC)]
    values += [Decimal("1.50"), Fraction(1, 3), uuid.UUID(int=2**100), HTTPStatus.OK, -(2**70), 1j, range(3), Node, len]
    values += [np.float32(0.1), np.uint64(2**64 - 1), np.bool_(True), np.datetime64("2020"), np.str_("a"), np.array(1)]
    values += [np.ones((2, 0, 3)), np.arange(6, dtype=">i2"), np.eye(3, 2, dtype="c8")[::2], np.ma.array([1], mask=[1])]
    values += [np.array(["ab"]), np.array([1], "M8[D]"), re.I | re.M, re.I, FrozenSlotted(1), np.array([{}])]
    for value in values:
        actual, expected = round_trip(value), pickle.loads(pickle.dumps(value, 5))
        assert type(actual) is type(expected) and repr(actual) == repr(expected)
    assert round_trip(np.ones((2, 3), order="F")).flags.f_contiguous and round_trip(np.ones(2)).flags.writeable

"""Keys with custom comparison methods."""

import enum
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import pytest

from cdcmr import Job, JobError, run_local


class Caseless:
    def __eq__(self, other):
        return str(self).lower() == str(other).lower()

    def __hash__(self):
        return hash(str(self).lower())


class Word(Caseless, str):
    pass


class Name(NamedTuple):
    text: str
    __eq__, __hash__ = Caseless.__eq__, Caseless.__hash__


@dataclass(frozen=True)
class City:
    name: str
    __eq__, __hash__ = Caseless.__eq__, Caseless.__hash__


@dataclass(frozen=True, order=True)
class Visit:
    location: object
    note: object = field(default=None, compare=False)


@dataclass(frozen=True)
class Newest:
    day: int

    def __lt__(self, other):
        return self.day > other.day


class ByLength(str):
    def __lt__(self, other):
        return len(self) < len(other)


class Size(enum.Enum):
    LARGE, SMALL = "large", "small"

    def __gt__(self, other):
        return self.name < other.name


NESTINGS = pytest.mark.parametrize("nest", [lambda key: key, lambda key: (1, (key,)), Visit], ids=range(3))


def count_keys(keys, functions=5, memory=None, **hooks):
    """Map each key in a separate task. The output has each key with the number of its values."""
    job = Job(mapper=lambda line: [(keys[int(line)], 1)], reducer=lambda key, ones: [(key, sum(ones))], **hooks)
    text = "".join(f"{index:03}\n" for index in range(len(keys)))
    return run_local(job, {"f": text}, functions=functions, memory=memory, split=4)


@NESTINGS
@pytest.mark.parametrize("key_type", [Word, Name, City])
@pytest.mark.parametrize("hooks", [{}, {"ordered": False, "combiner": lambda key, ones: [(key, sum(ones))]}])
def test_equal_keys_that_would_be_reduced_apart_are_rejected(key_type, nest, hooks):
    with pytest.raises(JobError, match=rf"{key_type.__name__}\.__eq__ disagrees.*reduced apart"):
        count_keys([nest(key_type(name)) for name in ("oslo", "Oslo", "OSLO", "oSLO", "osLO")], **hooks)


def test_unpicklable_class_is_checked_too():
    class Local(Word):
        pass

    assert count_keys([Local("oslo")] * 2).results() == [("oslo", "2")]
    with pytest.raises(JobError, match=r"Local\.__eq__"):
        count_keys([Local("oslo"), Local("Oslo")])


@pytest.mark.parametrize("memory", [None, 600])
def test_equal_keys_of_different_content_are_rejected_even_in_one_partition(memory):
    with pytest.raises(JobError, match="reduced apart"):
        count_keys([City("oslo"), City("Rome"), City("Oslo")], functions=1, memory=memory)


@pytest.mark.parametrize("nest", [lambda key: key, lambda key: (1, (key,))], ids=range(2))
@pytest.mark.parametrize("keys", [[Newest(1), Newest(2)], [ByLength("aa"), ByLength("b")], list(Size)])
def test_an_order_that_differs_from_the_content_is_rejected(keys, nest):
    with pytest.raises(JobError, match=rf"{type(keys[0]).__name__}\.__[lg]t__ disagrees"):
        count_keys(list(map(nest, keys * 2)), functions=1)


def test_an_order_that_cannot_be_checked_across_tasks_is_rejected():
    class Local(ByLength):
        pass

    with pytest.raises(JobError, match=r"Local\.__lt__ cannot be checked"):
        count_keys([Local("aa"), Local("b")], functions=1)


@pytest.mark.parametrize("memory", [None, 600])
@pytest.mark.parametrize("key_type", [Word, ByLength])
def test_comparisons_that_agree_with_the_content_change_nothing(key_type, memory):
    names = ["A", "Bb", "Ccc", "A", "Dddd", "Ccc"]
    assert count_keys([(key_type(name), 1) for name in names], memory=memory) == count_keys(
        [(name, 1) for name in names], memory=memory
    )


@pytest.mark.parametrize("memory", [None, 600])
def test_a_field_that_is_not_compared_does_not_distinguish_keys(memory):
    keys = [Visit("a", note) for note in ([1], Newest(1), Word("x"), None)]
    assert count_keys(keys, memory=memory).results() == [("Visit(location='a', note=[1])", "4")]


@NESTINGS
@pytest.mark.parametrize("memory", [None, 600])
def test_a_fraction_is_a_number(nest, memory):
    halves, twos, tenths = (
        [Fraction(1, 2), 0.5, Decimal("0.50")],
        [Fraction(2), 2, 2.0],
        [Fraction(1, 10), Decimal(".1")],
    )
    huge = [Fraction(2 * 10**400 + 1, 2), Decimal(f"{10**400}.5")]
    keys = list(map(nest, [*huge, *twos, 2, *halves, Fraction(1, 3), *tenths, 0.1]))
    assert [count for _, count in count_keys(keys, 1, memory).results(value=int)] == [2, 1, 1, 3, 4, 2]
    assert sorted(count for _, count in count_keys(keys, 97, memory).results(value=int)) == [1, 1, 2, 2, 3, 4]

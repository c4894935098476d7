"""Checks of `cdcmr.Exchange` on four ranks. Each function whose name starts with `check_` runs on all of them."""

import os
import random
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from itertools import combinations
from unittest import mock

import numpy as np
import psutil
import pytest
from mpi4py import MPI

import cdcmr

comm, RANK = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
PAIRS = [(pair, node) for pair in combinations(range(4), 2) for node in range(4)]
HOLDS, WANTS = [name for name in PAIRS if RANK in name[0]], [name for name in PAIRS if name[1] == RANK]
PADDED = np.dtype([("flag", "u1"), ("value", "f8")], align=True)


def create_value(name, size=12_000, step=0):
    return np.random.default_rng([*name[0], name[1], step]).integers(0, 255, size, np.uint8)


def create_held_values(**options):
    return {name: create_value(name, **options) for name in HOLDS}


def assert_results(results, **options):
    assert list(results) == WANTS and all(
        np.array_equal(results[name], create_value(name, **options)) for name in WANTS
    )


def check_all_schemes_and_transports():
    def custom_scheme(shuffle):
        shuffle.send_rest()

    for options, load in [
        ({}, 1 / 4),
        ({"scheme": "osct"}, 1 / 4),
        ({"scheme": "fsct", "transport": "mpi-sends"}, 1 / 4),
        ({"scheme": "uncoded", "transport": "mpi-broadcast"}, 1 / 2),
        ({"scheme": custom_scheme}, 1 / 2),
        ({"scheme": "auto"}, 1 / 2),
        ({"network": {"up": "1mbit", "nodes": {0: {"up": "1gbit"}}}}, None),
    ]:
        with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS, **options) as exchange:
            assert_results(exchange(create_held_values()))
        report = exchange.report
        assert load in (None, report.load) and report.uncoded_load == 1 / 2 and report.bytes["values"] == 24 * 12_000
        assert bool(report.bytes["by_mpi_broadcast"]) == (options.get("scheme") == "osct")


def check_plan_is_cached_until_sizes_change():
    with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS, scheme="osct") as exchange:
        for step, (size, is_new) in enumerate(
            [(5000, True), (5000, False), (0, True), (70_000, True), (70_000, False)]
        ):
            assert_results(exchange(create_held_values(size=size, step=step)), size=size, step=step)
            assert exchange.report.planned == is_new
            assert is_new or exchange.report.seconds["communicators"] == 0
        results = exchange(
            {name: value.view(np.int32).reshape(2, -1) for name, value in create_held_values(size=70_000).items()}
        )
        assert not exchange.report.planned and {(array.dtype.name, array.shape) for array in results.values()} == {
            ("int32", (2, 8750))
        }


def check_arbitrary_holders_needers_and_values():
    rng = random.Random(1)
    padded = np.frombuffer(os.urandom(5 * PADDED.itemsize), PADDED).copy()  # each rank has other padding
    padded["flag"], padded["value"] = 1, 2.5
    read_only = np.arange(9000.0)
    read_only.flags.writeable = False
    values = {
        0: np.arange(6000, dtype=">i4").reshape(60, 100)[::2, ::-3],
        "fortran": np.asfortranarray(np.arange(600.0).reshape(20, 30)),
        ("empty", 1): np.empty((0, 3), np.float32),
        ("scalar", (2, "x")): np.array(1.5),
        "bytes": b"abc" * 999,
        "no bytes": b"",
        "dates": np.arange("2020-01", "2021-01", dtype="datetime64[D]"),
        "text": np.array(["é", "long"]),
        "padded": padded,
        "long": np.arange(7, dtype=np.longdouble),
        "read only": read_only,
        "no fields": np.zeros(3, []),
        "no columns": np.zeros((5000, 0)),
        "large dates": np.arange(900).astype("datetime64[s]")[::-1],
        "large padded": np.resize(padded, 400),
    }
    for _ in range(6):
        holders = {name: rng.sample(range(4), rng.randint(1, 4)) for name in values}
        needers = {name: rng.sample(range(4), rng.randint(0, 4)) for name in values}
        local_values = {name: value for name, value in values.items() if RANK in holders[name]}
        with cdcmr.Exchange(
            comm, holds=local_values, wants=[name for name in values if RANK in needers[name]]
        ) as exchange:
            results = exchange(local_values)
        assert results.keys() == {name for name in values if RANK in needers[name]}
        for name, value in results.items():
            assert type(value) is type(values[name]) and np.array_equal(value, values[name])
            if isinstance(value, np.ndarray):
                assert value.dtype == values[name].dtype and value.flags.writeable
                assert not np.shares_memory(value, values[name])


def check_plan_is_kept_for_similar_sizes():
    for scheme, expected_load in (("joint", 1 / 4), ("uncoded", 1 / 2)):
        with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS, scheme=scheme) as exchange:
            for size, has_planned in [(1, True), (5000, True), (5100, False), (4900, False), (0, True), (9000, True)]:
                assert_results(exchange(create_held_values(size=size)), size=size)
                assert exchange.report.planned == has_planned
                assert size < 2 or exchange.report.load == pytest.approx(expected_load, rel=0.01)


def check_many_items_of_changing_forms():
    rng = random.Random(2)
    holders = {name: rng.sample(range(4), rng.randint(1, 3)) for name in range(300)}
    wants = [rng.sample(range(300), 150) for _ in range(4)][RANK]
    converters = [bytes, bytearray, np.float32, lambda array: array.astype(">i2").reshape(-1, 2).T, np.sum, np.array]
    with cdcmr.Exchange(comm, holds=[name for name in holders if RANK in holders[name]], wants=wants) as exchange:
        for choices in (converters, converters[:1], converters[2:3], converters):
            arrays = [np.full(rng.choice([0, 2, 6, 40, 4096, 4098]), name % 256, np.uint8) for name in holders]
            values = [rng.choice(choices)(array) for array in arrays]
            results = exchange({name: values[name] for name in holders if RANK in holders[name]})
            assert list(results) == wants
            for name, actual in results.items():
                assert type(actual) is type(values[name]) and np.array_equal(actual, values[name])
                if isinstance(actual, np.ndarray):
                    assert actual.dtype == values[name].dtype and actual.flags.owndata and actual.flags.carray


def check_sizes_may_move_between_items():
    """The plan stays the same, but the items lie elsewhere in memory."""
    with cdcmr.Exchange(comm, holds=["a", "b"] * (RANK == 0), wants=["a", "b"]) as exchange:
        for size in (10, 5000, 9990):
            values = {"a": b"a" * size, "b": b"b" * (10_000 - size)}
            assert exchange(values if RANK == 0 else {}) == values


def assert_all_raise(error_type, pattern, function):
    with pytest.raises(error_type, match=pattern) as raised:
        function()
    assert len(set(comm.allgather(str(raised.value)))) == 1


def check_invalid_declarations():
    for changes, pattern in [
        ({"wants": ["ghost"]}, "rank 2 wants the item 'ghost', which no rank holds"),
        ({"holds": [1.5]}, "on rank 2, `holds` has the name 1.5"),
        ({"holds": "abc"}, "must be a list"),
        ({"scheme": "osct"}, "ranks 0 and 2 disagree on the option `scheme`"),
        ({"transport": "pigeon"}, "unknown transport"),
        ({"network": {"up": "1mbit"}}, "disagree on the option `network`"),
        ({"timeout": -1}, "`timeout` must be"),
        ({"timeout": np.int64(60)}, "disagree on the option `timeout`"),
        ({"wants": np.array(3)}, "must be a list"),
    ]:
        options = {"holds": HOLDS, "wants": WANTS} | (changes if RANK == 2 else {})
        assert_all_raise(cdcmr.InputError, pattern, lambda: cdcmr.Exchange(comm, **options))  # noqa: B023


def check_invalid_values_leave_exchange_usable():
    name = ((0, 2), 1)
    with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS) as exchange:
        for value, pattern in [
            (None, "is in `holds`, but was not passed"),
            (create_value(name, step=1), r"\(\(0, 2\), 1\) on ranks 0 and 2 differ in their contents"),
            (create_value(name)[1:], "differ in their form"),
            (np.array([object()]), "an array of objects"),
            ([1, 2], "must be a NumPy array or bytes"),
        ]:
            values = create_held_values() | ({name: value} if RANK == 2 else {})
            values = {key: item for key, item in values.items() if item is not None}
            assert_all_raise(cdcmr.InputError, pattern, lambda: exchange(values))  # noqa: B023
            assert_results(exchange(create_held_values()))


def check_differing_small_item_is_named():
    with cdcmr.Exchange(comm, holds=range(50) if RANK else [], wants=[7]) as exchange:
        values = {name: b"same" for name in range(50) if RANK} | ({31: b"else"} if RANK == 3 else {})
        assert_all_raise(
            cdcmr.InputError, "item 31 on ranks 1 and 3 differ in their contents", partial(exchange, values)
        )


def check_no_side_effects_on_program():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    request = comm.irecv(tag=0)
    half = comm.Split(RANK // 2)
    for _ in range(2100):  # more than MPICH has communicators
        cdcmr.Exchange(MPI.COMM_SELF)
    exchange = cdcmr.Exchange(half, holds=[half.rank], wants=[1 - half.rank])
    assert exchange({half.rank: bytes([RANK])}) == {1 - half.rank: bytes([RANK ^ 1])}
    assert not request.Test() and not psutil.Process().children()
    assert handlers == [signal.getsignal(number) for number in signal.valid_signals()]
    comm.Barrier()
    comm.send("mine", RANK ^ 1, tag=0)
    assert request.wait() == "mine"


def check_failed_rank_does_not_block_others():
    with pytest.raises(KeyError if RANK == 1 else cdcmr.JobError, match="mine"):  # noqa: SIM117
        with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS) as exchange:
            if RANK == 1:
                raise KeyError("mine")
            exchange(create_held_values())
    with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS) as exchange:
        exchange._session._timeout_seconds = 0.2
        if RANK != 3:
            with pytest.raises(cdcmr.JobError, match="timed out after"):
                exchange(create_held_values())
        comm.Barrier()
        with pytest.raises(cdcmr.JobError, match="timed out after"):
            exchange(create_held_values())


def check_closed_rank_does_not_block_others():
    for closing_rank in (0, 2):
        with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS) as exchange:
            assert_results(exchange(create_held_values()))
            if closing_rank != RANK:
                with pytest.raises(cdcmr.JobError, match=f"rank {closing_rank} has closed the exchange"):
                    exchange(create_held_values())


def check_corrupt_packet_is_detected():
    def flip_byte(point, data=None):
        return data if data is None else data ^ 1

    values = dict.fromkeys(range(3) if RANK == 0 else [], b"data")
    fault = mock.patch("cdcmr.shuffle.executor.trigger_fault_point", flip_byte)
    with cdcmr.Exchange(comm, holds=values, wants=range(3)) as exchange, fault:
        assert_all_raise(cdcmr.JobError, "item 0, or one of the 2 .* does not match", partial(exchange, values))


def check_concurrent_calls_are_rejected():
    class CallsFromAnotherThread(dict):
        def __len__(self):
            with ThreadPoolExecutor() as pool:
                assert "two threads" in str(pool.submit(exchange, create_held_values()).exception())
            return super().__len__()

    with cdcmr.Exchange(comm, holds=HOLDS, wants=WANTS) as exchange, pytest.raises(cdcmr.JobError, match="two threads"):
        exchange(CallsFromAnotherThread(create_held_values()) if RANK == 1 else create_held_values())


def check_field_named_mask_is_accepted():
    records = np.rec.array([(1, 2)], names="mask,label")
    with cdcmr.Exchange(MPI.COMM_SELF, holds=[0], wants=[0]) as exchange:
        assert exchange({0: records})[0].tolist() == [(1, 2)]
        with pytest.raises(cdcmr.InputError, match="masked array"):
            exchange({0: np.ma.array([1])})


def check_types_are_preserved_or_rejected():
    records = np.rec.array([(1, 2.5)], names="label,weight")
    matrix = np.arange(4).reshape(2, 2).view(np.matrix)
    with cdcmr.Exchange(comm, holds=[0] * (RANK < 2), wants=[0]) as exchange:
        for value in (matrix, records, records[0], bytearray(b"ab"), np.bytes_(b"a\0"), np.float32(2), np.str_("é")):
            actual = exchange({0: value} if RANK < 2 else {})[0]
            assert type(actual) is type(value) and repr(actual) == repr(value)
        for value in (np.zeros(2).view(type("Custom", (np.ndarray,), {})), type("Custom", (bytes,), {})(b"ab")):
            assert_all_raise(cdcmr.InputError, "subclass Custom", partial(exchange, {0: value} if RANK < 2 else {}))


def check_deeply_nested_names_are_rejected():
    for container, pattern in ((tuple, "levels of tuples"), (list, "a name must be")):
        name = reduce(lambda inner, _: container([inner]), range(2000), 1)
        assert_all_raise(cdcmr.InputError, pattern, partial(cdcmr.Exchange, comm, holds=[name]))


try:
    for check in [function for name, function in list(globals().items()) if name.startswith("check_")]:
        check()
        if RANK == 0:
            print(check.__name__, flush=True)
except BaseException:
    sys.excepthook(*sys.exc_info())
    time.sleep(0.5)
    comm.Abort(1)

"""`Exchange`: the coded shuffle as a collective call, for arrays that a user's MPI program has in memory.

A call has three steps: a round trip to rank 0 to validate and plan, the shuffle, and a round trip to verify and report.
"""

import os
import reprlib
import time
import weakref
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain, filterfalse
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cdcmr.errors import InputError, JobError, check_choice
from cdcmr.planning.plan import NodePlan, to_cell_table
from cdcmr.planning.schemes import DEFAULT_SCHEME, SchemeChoice, get_scheme_name, load_scheme
from cdcmr.shuffle.client import MulticastOptions, ShuffleClient
from cdcmr.shuffle.coding_tables import CellLayout, CodingTables, compile_steps
from cdcmr.shuffle.exchange_items import (
    CellHeader,
    CellItems,
    ItemName,
    PackedValues,
    compute_digest,
    encode_values,
    normalize_names,
)
from cdcmr.shuffle.exchange_session import ExchangeSession
from cdcmr.spec import AUTO, TRANSPORTS, parse_path_or_dict, parse_scheme
from cdcmr.transport.interfaces import get_host_id


class ExchangeReport(NamedTuple):
    """docs/report.md defines the fields. They are the same on all ranks."""

    scheme: str
    transport: str
    planned: bool
    load: float
    uncoded_load: float
    seconds: dict[str, float]
    bytes: dict[str, int]
    emulated: bool

    def to_dict(self) -> dict[str, Any]:
        return {name: dict(value) if isinstance(value, dict) else value for name, value in self._asdict().items()}


_Declaration = tuple[list[ItemName], list[ItemName], dict[str, Any], str]  # a rank's holds, wants, options and host
_Metrics = tuple[dict[str, int], dict[str, float]]  # a rank's bytes and seconds in one call


class Exchange:
    """A coded shuffle of arrays between the ranks of your own mpi4py program. All ranks must use it together.

    Each rank says once which items it holds and which it wants. Where items have replicas, one message can serve
    several ranks. The plan is made in the first call, and kept while the items' sizes change little.

    Bad input raises the same `InputError` on every rank, and the exchange stays usable. After a timeout or any other
    exception inside a call, the other ranks raise `JobError`, and a new exchange is needed.

    Args:
        comm: An mpi4py communicator. The exchange works on a duplicate, so your own messages are not disturbed.
        holds: The names of the items that this rank will pass. A name is an int, a string or a tuple of those.
        wants: The names of the items that this rank is to get. It may hold some of them itself.
        scheme: As for `run`: a name, the path of a .py file, or a function that takes a `Shuffle`. "auto" codes only
            with a `network` or multicast.
        transport: As for `run`: "mpi", "mpi-broadcast", "mpi-sends" or "multicast" (default: "mpi").
        network: Plan for this network: the path of a YAML file, or a dict of its shape. Its nodes are the ranks.
        emulate: Slow each call down to the rates and delays of `network`, on one host and without IP multicast.
        timeout: Raise `JobError` if making the exchange, or one call, takes more than this many seconds.

    Attributes:
        report: The `load`, `seconds` and `bytes` of the last call that succeeded, or None before the first.

    Raises:
        InputError: A name or an option is wrong, no rank holds an item that one wants, or ranks disagree on an option.

    Example:
        >>> import cdcmr, numpy as np
        >>> from mpi4py import MPI
        >>> exchange = cdcmr.Exchange(MPI.COMM_SELF, holds=["a", "b"], wants=["b"])
        >>> exchange({"a": np.zeros(2), "b": np.arange(3)})
        {'b': array([0, 1, 2])}
        >>> exchange.report.bytes["broadcast"]
        0
        >>> exchange.close()
    """

    def __init__(
        self,
        comm: Any,
        *,
        holds: Iterable[Any] = (),
        wants: Iterable[Any] = (),
        scheme: os.PathLike[str] | SchemeChoice = DEFAULT_SCHEME,
        transport: str | None = None,
        network: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        emulate: bool = False,
        timeout: float | None = None,
    ) -> None:
        self.report: ExchangeReport | None = None
        self._transport, self._is_emulated = transport or "mpi", bool(emulate)
        timeout_seconds = float(timeout) if isinstance(timeout, Real) and float(timeout) > 0 else None
        session = self._session = ExchangeSession(comm, timeout_seconds)
        self._close = weakref.finalize(self, session.close)  # a program may create one in every epoch
        self._close.atexit = False
        self._node_plan: NodePlan | None = None
        self._tables: CodingTables | None = None  # compiled from `_node_plan`
        self._extent_sizes: list[tuple[int, int]] = []  # the cell and the size of each extent, for those tables

        def declare() -> _Declaration:
            """Validate the arguments. An error raised here reaches all ranks."""
            self._holds, self._wants = normalize_names(holds, "holds"), normalize_names(wants, "wants")
            check_choice("transport", transport, TRANSPORTS)
            if timeout is not None and not timeout_seconds:
                raise InputError(f"`timeout` must be a positive number of seconds, not {timeout!r}")
            if emulate and network is None:
                raise InputError("`emulate` needs `network`, which describes the links to emulate")
            options: dict[str, Any] = {"scheme": get_scheme_name(parse_scheme(scheme)), "transport": self._transport}
            try:
                options["network"] = None if network is None else parse_path_or_dict(network)
            except TypeError:
                raise InputError(f"`network` must be a path or a dict, not {network!r}") from None
            options.update(emulate=self._is_emulated, timeout=timeout_seconds)
            return self._holds, self._wants, options, get_host_id()

        try:
            with session.run_step():
                self._held, self._missing, hosts = session.call_root(
                    declare, lambda declarations: self._create_planner(declarations, parse_scheme(scheme))
                )
                self._client = session.client = ShuffleClient(session.world, hosts)
                uses_ip_multicast = transport == "multicast" and not emulate
                if uses_ip_multicast and (error := self._client.try_multicast(MulticastOptions())):
                    session.collective_error = error
                    raise error
        except BaseException:
            self._close()
            raise
        self._cells, _ = to_cell_table(dict.fromkeys(self._held | self._missing, 0))
        self._held_names = list(chain.from_iterable(self._held.values()))
        self._missing_names = list(chain.from_iterable(self._missing.values()))
        self._copied_names = list(filter(set(self._holds).__contains__, self._wants))

    def __call__(self, values: Mapping[Any, Any]) -> dict[Any, Any]:
        """Pass the value of each item that this rank holds, and get a new copy of each that it wants.

        A value is a NumPy array, which keeps its dtype and shape, or bytes. Replicas must be equal in every bit.
        `matrix`, `recarray`, `bytearray` and NumPy's scalars keep their types, and a `memmap` arrives as an array.
        Any other subclass raises `InputError`.
        """
        if not self._close.alive:
            raise InputError("this exchange is closed")
        session, start_time = self._session, time.perf_counter()
        packed: list[PackedValues] = []

        def offer() -> list[CellHeader]:
            packed.append(self._pack_values(values))
            return packed[0].create_headers(self._held)

        with session.run_step():
            reply = session.call_root(offer, lambda offers: self._planner.plan_call(offers))
            held = packed[0]
            while reply is None:  # the replicas of a cell differ, and this raises the error that names the item
                session.call_root(
                    lambda: dict(zip(self._held_names, held.summarize_items(), strict=True)),
                    lambda summaries: self._planner.raise_replica_mismatch(summaries),
                )
            node_plan, headers = reply
            if node_plan:
                self._node_plan, self._tables = node_plan, None
            shuffle_time = time.perf_counter()
            missing = PackedValues.allocate(headers)
            metrics = self._run_shuffle(held, missing)

            def verify() -> _Metrics:
                self._verify_digests(missing, headers)
                return metrics

            self.report = session.call_root(
                verify, lambda metrics: [self._build_report(metrics, start_time, shuffle_time)] * len(metrics)
            )
        results = dict.fromkeys(self._wants)
        copied = PackedValues([len(self._copied_names)], *encode_values(self._copied_names, values))
        results.update(zip(self._missing_names, missing.unpack_values(), strict=True))
        results.update(zip(self._copied_names, copied.unpack_values(), strict=True))
        return results

    def close(self) -> None:
        """Wait until all ranks close the exchange, and free its communicators. Closing it again does nothing."""
        try:
            if self._close.alive:
                self._session.disconnect()
        finally:
            self._close()

    def __enter__(self) -> "Exchange":
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        """After an exception on only this rank, notify the others, which would otherwise wait for its next call."""
        if error is not None and error is not self._session.collective_error and self._close.detach():
            self._session.close(failure=f"left the exchange with {error!r}")
        self.close()

    def _pack_values(self, values: Any) -> PackedValues:
        """Raise InputError unless `values` has a valid value for each held item, and no others."""
        if not isinstance(values, Mapping):
            raise InputError(f"pass a dict of the items that `holds` names, not {type(values).__name__}")
        for name in filterfalse(values.__contains__, self._holds):
            raise InputError(f"the item {name!r} is in `holds`, but was not passed")
        if len(values) > len(self._holds):
            extra = next(filterfalse(set(self._holds).__contains__, values))
            raise InputError(f"the item {reprlib.repr(extra)} was passed, but is not in `holds`")
        return PackedValues(map(len, self._held.values()), *encode_values(self._held_names, values))

    def _run_shuffle(self, held: PackedValues, missing: PackedValues) -> _Metrics:
        """Fill the buffers of `missing`."""
        assert self._node_plan
        world, extents = self._session.world, held.extents + missing.extents
        extent_sizes = [(cell, len(buffer)) for cell, buffers in enumerate(extents) for buffer in buffers]
        cell, length = np.array(extent_sizes, np.int64).reshape(-1, 2).T
        slabs: list[Any] = list(chain.from_iterable(extents))
        layout = CellLayout(self._cells, cell, np.arange(len(cell)), np.zeros_like(cell), length, slabs)
        if not self._tables or extent_sizes != self._extent_sizes:
            self._tables, self._extent_sizes = compile_steps(world.rank, self._node_plan, layout), extent_sizes
        earlier_repair_bytes = self._client.repair_bytes
        result = world.run(self._client.run_shuffle(self._node_plan, layout, tables=self._tables))
        repair_bytes = self._client.repair_bytes - earlier_repair_bytes
        byte_counts = dict(vars(result.traffic), by_mpi_broadcast=result.mpi_broadcast_bytes, repair=repair_bytes)
        return byte_counts, result.seconds

    def _verify_digests(self, missing: PackedValues, headers: list[CellHeader]) -> None:
        for names, buffers, header in zip(self._missing.values(), missing.extents, headers, strict=True):
            if compute_digest(buffers) != header.digest:
                alternatives = f", or one of the {len(names) - 1:,} that were sent with it," if len(names) > 1 else ""
                raise JobError(
                    f"the item {names[0]!r}{alternatives} does not match its digest: "
                    "it was damaged, or changed during the call"
                )

    # On rank 0

    def _create_planner(
        self, declarations: list[_Declaration], choice: SchemeChoice
    ) -> list[tuple[CellItems, CellItems, list[str]]]:
        """Return each rank's held and missing items, together with all hosts."""
        from cdcmr.shuffle.exchange_planner import ExchangePlanner
        from cdcmr.shuffle.global_plan import ShuffleOptions
        from cdcmr.topology.network_file import load_network

        holds, wants, options_by_rank, hosts = zip(*declarations, strict=True)
        for rank, rank_options in enumerate(options_by_rank):
            for name, expected in options_by_rank[0].items():
                if (actual := rank_options[name]) != expected:
                    raise InputError(f"ranks 0 and {rank} disagree on the option `{name}`: {expected!r} and {actual!r}")
        names, network_source = [f"node{rank}" for rank in range(len(hosts))], options_by_rank[0]["network"]
        network = None if network_source is None else load_network(network_source, names)
        if choice == AUTO:  # the replicas already exist, so the only cost of coding is its CPU time
            choice = "joint" if network or self._transport == "multicast" else "uncoded"
        scheme, on_one_host = load_scheme(choice, len(hosts)), len(set(hosts)) == 1
        if emulated := network if self._is_emulated else None:
            emulated.check_emulation(self._transport, hosts)
        options = ShuffleOptions(names, scheme, self._transport, network, emulated=emulated, on_one_host=on_one_host)
        planner = self._planner = ExchangePlanner(holds, wants, get_scheme_name(choice), options)
        return [(held, missing, list(hosts)) for held, missing in zip(planner.held, planner.missing, strict=True)]

    def _build_report(self, metrics: list[_Metrics], start_time: float, shuffle_time: float) -> ExchangeReport:
        planner, now = self._planner, time.perf_counter()
        byte_counts = Counter(values=planner.value_bytes)
        seconds = {"plan": shuffle_time - start_time, "shuffle": now - shuffle_time, "total": now - start_time}
        for rank_bytes, rank_seconds in metrics:
            byte_counts.update(rank_bytes)
            seconds |= {name: max(value, seconds.get(name, 0.0)) for name, value in rank_seconds.items()}
        del byte_counts["received"]  # its total equals `delivered`
        return ExchangeReport(
            scheme=planner.scheme_name,
            transport=self._transport,
            planned=planner.has_planned,
            load=byte_counts["broadcast"] / max(planner.value_bytes, 1),
            uncoded_load=sum(planner.sent_sizes.values()) / max(planner.value_bytes, 1),
            seconds=seconds,
            bytes=dict(byte_counts),
            emulated=self._is_emulated,
        )

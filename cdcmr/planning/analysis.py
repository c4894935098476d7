"""Predict the loads and shuffle times of a placement under each scheme, without MPI or input data.

`Analysis` is the result of `cdcmr.plan`. It compares each scheme with the lower bounds and, if a network is given,
predicts whether coding shortens the shuffle.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from cdcmr.errors import InputError, check_minimum
from cdcmr.planning.allocation import Allocation
from cdcmr.planning.bounds import (
    compute_lower_bound,
    compute_lower_bound_seconds,
    compute_tight_bound,
    count_unicast_bytes,
)
from cdcmr.planning.cells import CellTable, Round, condense_rounds, group_into_rounds, sum_value_sizes
from cdcmr.planning.check import check_plan
from cdcmr.planning.explain import DECIMALS, compute_round_costs, explain_joint, explain_rounds
from cdcmr.planning.plan import Plan
from cdcmr.planning.planner import make_plan
from cdcmr.planning.reducers import ReducerChoice, choose_reducers
from cdcmr.planning.reducers.problem import to_membership_matrix
from cdcmr.planning.routing.links import Links
from cdcmr.planning.routing.router import route_plan
from cdcmr.planning.schemes import (
    DEFAULT_BUDGET,
    ROUND_SCHEMES,
    SCHEMES,
    SchemeChoice,
    assign_unique_names,
    fsct,
    joint,
    load_scheme,
    osct,
)
from cdcmr.planning.solver import SolverError
from cdcmr.report.plan_view import format_plan_html, format_plan_text
from cdcmr.topology.network import Network
from cdcmr.topology.placement import Placement
from cdcmr.utils.arrays import to_bitsets
from cdcmr.utils.nodeset import NodeSet

BYTES_PER_WEIGHT = 720_720  # divisible by 1 to 16, so that even splits are exact
MAX_TOTAL_BYTES = 2**58  # scaled sizes stay below this, so that sums of them fit 64 bits
FIELD_POLYNOMIAL = 0x11D  # x⁸ + x⁴ + x³ + x² + 1, which defines the GF(2⁸) that the kernel uses

MIN_USEFUL_SPEEDUP = 1.1  # a smaller speed-up is outweighed by coding time and by errors in the rates
SIGNIFICANT_DIGITS = 5  # of predicted seconds; further ones would show only how the solver rounded

# Two costs count as equal if they differ by less than this fraction. The solvers are accurate to about seven digits.
COST_TOLERANCE = 1e-6


class _ShufflePrediction(NamedTuple):
    """The predicted duration of one scheme's shuffle over one transport."""

    seconds: float
    limit: str | None  # a description of the busiest link
    note: str | None  # the planner's note, for example about a timeout


class Analysis:
    """The predicted loads of a placement, as `cdcmr.plan` returns them. docs/report.md defines every field.

    It prints as the tables that `cdcmr plan` shows, and a notebook shows it as HTML.

    Each value's size is assumed proportional to its file's size, or equal if the placement has no sizes. With planned
    reducers, `uncoded` and the coded schemes get separate assignments. The loads use `joint`'s assignment over MPI.

    Example:
        Each of three files is on two of three nodes. Every node needs one value, and coding sends 1.5 instead of 3.

        >>> import cdcmr
        >>> ring = {"nodes": [{"files": ["a", "b"]}, {"files": ["b", "c"]}, {"files": ["c", "a"]}]}
        >>> analysis = cdcmr.plan(ring, network={"shared": "80mbit", "multicast": True}, bytes=600_000_000)
        >>> round(analysis.loads["uncoded"], 3), round(analysis.loads["joint"], 3)
        (0.333, 0.167)
        >>> analysis.shuffle_seconds["joint"]
        {'mpi': 20.0, 'multicast': 10.0}
        >>> analysis.reducers["joint"]["mpi"]
        [[0], [1], [2]]
        >>> analysis.to_dict()["computation_load"]
        2.0
        >>> [round_["cluster"] for round_ in analysis.explain()]
        [[0, 1, 2]]
        >>> analysis.explain_joint()["sent"]
        1.5
        >>> sorted(analysis.verify())
        ['fsct', 'joint', 'osct', 'uncoded']
    """

    def __init__(
        self,
        placement: Placement,
        budget: float = DEFAULT_BUDGET,
        network: Network | None = None,
        value_bytes: int | None = None,
        user_schemes: SchemeChoice | Sequence[SchemeChoice] | None = None,
        assign: str = "fixed",
        uncoded_fallback: bool = False,
    ) -> None:
        if assign not in ("fixed", "planned"):
            raise InputError(f"unknown --assign {assign!r}; choose from fixed, planned")
        check_minimum("--plan-budget", budget, 0)
        self._placement, self._budget, self._network = placement, budget, network
        self._transports = ("mpi", "multicast") if network and network.multicast else ("mpi",)
        user_choices = [user_schemes] if isinstance(user_schemes, str) or callable(user_schemes) else user_schemes or []
        choices = assign_unique_names([*SCHEMES, *user_choices])
        self._uncoded_fallback = uncoded_fallback
        self._schemes = {
            name: load_scheme(choice, len(placement.nodes), name, uncoded_fallback) for name, choice in choices.items()
        }
        self._value_bytes = sum(placement.sizes.values()) if value_bytes is None else value_bytes
        if value_bytes is not None:
            check_minimum("--bytes", value_bytes, 1)
            if not network:
                raise InputError("--bytes needs --network: loads are the same for any size")
        elif network and not placement.sizes:
            raise InputError("the placement has no `sizes`, so give the size of all values, as in --bytes 120000000")
        self._weights = {name: placement.sizes.get(name, 1) for name in placement.holders}
        if not any(self._weights.values()):
            raise InputError("every file has size 0, so there is no load to compute")

        # Synthesize the value sizes: each file yields `scale` bytes per function and unit of weight. Large weights
        # split evenly with a smaller scale.
        unscaled_bytes = sum(self._weights.values()) * placement.function_count * len(placement.nodes)
        scale = max(1, min(BYTES_PER_WEIGHT, MAX_TOTAL_BYTES // unscaled_bytes))
        self._bytes_per_function: Counter[NodeSet] = Counter()  # by holders
        for name, holders in placement.holders.items():
            self._bytes_per_function[holders] += self._weights[name] * scale
        self._total_bytes = self._bytes_per_function.total() * placement.function_count
        # Rounds are shown in values, or in bytes if the files have sizes.
        self._unit = scale * (placement.function_count if placement.sizes else 1)

        self._has_planned_reducers = assign == "planned"
        self._reducer_choices: dict[tuple[bool, str], ReducerChoice] = {}  # coded schemes share one per transport
        self._reducers = self._get_reducer_choice("joint", "mpi").reducers
        self._cells = self._compute_cells(self._reducers)

    def _get_reducer_choice(self, scheme: str, transport: str) -> ReducerChoice:
        """Return the placement's reducers or, if they are planned, those that a run would choose."""
        placement, coded = self._placement, scheme != "uncoded"
        if not self._has_planned_reducers:
            return ReducerChoice(placement.reducers, None)
        if (coded, transport) not in self._reducer_choices:
            self._reducer_choices[coded, transport] = choose_reducers(
                {holders: [size] * placement.function_count for holders, size in self._bytes_per_function.items()},
                placement.reducers,
                nodes=len(placement.nodes),
                coded=coded,
                links=Links(self._network, transport == "multicast") if self._network else None,
                budget=self._budget,
            )
        return self._reducer_choices[coded, transport]

    def _compute_cells(self, reducers: list[NodeSet]) -> CellTable:
        function_counts = Counter(reducers)  # by the set of nodes that reduces them
        holders = to_bitsets(self._bytes_per_function, len(self._placement.nodes))
        sizes = np.outer(list(self._bytes_per_function.values()), list(function_counts.values()))
        return sum_value_sizes(holders, sizes, list(function_counts))

    def _list_functions_by_node(self, reducers: list[NodeSet]) -> list[list[int]]:
        return [np.flatnonzero(row).tolist() for row in to_membership_matrix(reducers, len(self._placement.nodes)).T]

    @cached_property
    def _rounds(self) -> list[Round]:
        return condense_rounds(self._cells)

    @cached_property
    def _joint(self) -> tuple[Allocation, str | None]:
        return joint.find_allocation(self._cells, self._budget)

    @cached_property
    def _costs(self) -> dict[str, float]:
        """The bytes that each scheme sends."""
        costs = {"unicast": count_unicast_bytes(self._cells), "uncoded": 0, "osct": 0.0, "fsct": 0.0}
        for round_ in self._rounds:
            for name, cost in compute_round_costs(round_, self._uncoded_fallback).items():
                costs[name] += cost
        costs["joint"] = self._joint[0].compute_cost()
        for name in self._schemes:
            if name not in costs:  # it has no formula
                plan = self._make_plan(name, self._reducers)
                check_plan(plan, self._cells, len(self._placement.nodes))
                costs[name] = int(plan.message_sizes.sum())
        return costs

    @cached_property
    def _bounds(self) -> tuple[dict[str, float], str | None]:
        """The lower bound and the tight bound in bytes, and the reason if the latter is omitted."""
        lower_bound, min_cost = compute_lower_bound(self._cells), min(self._costs.values())
        try:
            # The tight bound lies between these limits. If they are equal, it is known for any node count.
            bound = lower_bound if _is_equal(min_cost, lower_bound) else compute_tight_bound(self._cells, self._budget)
            bound = next((limit for limit in (lower_bound, min_cost) if _is_equal(bound, limit)), bound)
            if bound != lower_bound and not lower_bound < bound <= min_cost:
                raise SolverError("was not solved precisely enough")
        except SolverError as reason:
            return {"lower_bound": lower_bound}, f"there is no tight_bound, because its linear program {reason}"
        return {"lower_bound": lower_bound, "tight_bound": bound}, None

    @cached_property
    def loads(self) -> dict[str, float]:
        """Return each scheme's load: the bytes sent, over the bytes of all values.

        The keys are unicast, uncoded, osct, fsct, joint, the names of user-defined schemes, lower_bound and
        tight_bound. The last is omitted if it cannot be computed within the budget; `to_dict()["tight_bound_note"]`
        then gives the reason.
        """
        return self._to_loads(self._costs | self._bounds[0])

    def _to_loads(self, costs: dict[str, float]) -> dict[str, float]:
        return {name: round(cost / self._total_bytes, DECIMALS) for name, cost in costs.items()}

    def _make_plan(self, name: str, reducers: list[NodeSet], links: Links | None = None) -> Plan:
        scheme = self._schemes[name]
        if hasattr(scheme, "with_placement"):  # a user's scheme
            scheme = scheme.with_placement(self._placement.holders.items(), reducers)
        cells = self._cells if reducers == self._reducers else self._compute_cells(reducers)
        return make_plan(scheme, cells, self._budget, links)

    @cached_property
    def _timings(self) -> dict[str, dict[str, _ShufflePrediction]]:
        """The predicted shuffle time by scheme and transport, or an empty dict without a network."""
        if not self._network:
            return {}
        timings: dict[str, dict[str, _ShufflePrediction]] = {name: {} for name in self._schemes}
        # These schemes make the same messages for every transport, so only their routes are chosen again.
        reusable = [*ROUND_SCHEMES, *["uncoded"] * bool((self._cells.needer_counts == 1).all())]
        for name in self._schemes:
            plan = None
            for transport in self._transports:
                links = Links(self._network, transport == "multicast")
                if plan and name in reusable and not self._has_planned_reducers:
                    plan = route_plan(replace(plan, is_routed=False), links, time.monotonic() + self._budget)
                else:
                    plan = self._make_plan(name, self._get_reducer_choice(name, transport).reducers, links)
                seconds, limit = links.predict_time(plan, self._value_bytes / self._total_bytes)
                timings[name][transport] = _ShufflePrediction(round_significant(seconds), limit, plan.note)
        return timings

    def _tabulate(self, get_entry: Callable[[str, str], Any]) -> dict[str, dict[str, Any]]:
        """Return `get_entry(scheme, transport)` by scheme and transport."""
        return {name: {mode: get_entry(name, mode) for mode in self._transports} for name in self._schemes}

    @property
    def shuffle_seconds(self) -> dict[str, dict[str, float]]:
        """Return how long the busiest link takes, by scheme and transport. This is empty without a network."""
        return self._tabulate(lambda name, transport: self._timings[name][transport].seconds) if self._network else {}

    @property
    def reducers(self) -> dict[str, dict[str, list[list[int]]]]:
        """Return the functions that each node reduces, by scheme and transport."""
        return self._tabulate(lambda *key: self._list_functions_by_node(self._get_reducer_choice(*key).reducers))

    def to_dict(self) -> dict[str, Any]:
        """Return all that `cdcmr plan --json` prints."""
        placement, weight = self._placement, sum(self._weights.values())
        bound, (bounds, tight_bound_note) = self.loads["lower_bound"], self._bounds
        best_bound = max(bounds.values())
        optimal = [name for name, cost in self._costs.items() if cost <= best_bound * (1 + COST_TOLERANCE)]
        nodes: list[dict[str, Any]] = [
            {
                "name": node.name,
                "files": len(node.files),
                "functions": len(function_indices),
                "mapping_load": sum(self._weights[name] for name in node.files) / weight,
                "reducing_load": len(function_indices) / placement.function_count,
            }
            for node, function_indices in zip(
                placement.nodes, self._list_functions_by_node(self._reducers), strict=True
            )
        ]
        fields: dict[str, Any] = {
            "format": 1,
            "loads": self.loads,
            "gaps": {name: load / bound - 1 if bound else 0.0 for name, load in self.loads.items()},
            "optimal": {
                "theorem_2": not any(map(osct.list_gap_reasons, self._rounds)),
                "theorem_4": not any(map(fsct.list_gap_reasons, self._rounds)),
            },
            "computation_load": sum(node["mapping_load"] for node in nodes),
            "files": len(placement.holders),
            "functions": placement.function_count,
            "uncoded_fallback": self._uncoded_fallback,
            "weighted": bool(placement.sizes),
            "nodes": nodes,
            "note": self._joint[1],
            "proved_optimal": optimal,
            "gaps_at_most": {
                name: 0.0 if name in optimal else round(cost / best_bound - 1, DECIMALS)
                for name, cost in self._costs.items()
            },
            "tight_bound_note": tight_bound_note,
        }
        if self._network:
            min_seconds = (
                compute_lower_bound_seconds(self._cells, self._network) * self._value_bytes / self._total_bytes
            )
            fields |= {
                "bytes": self._value_bytes,
                "shuffle_seconds": self.shuffle_seconds,
                "limits": self._tabulate(lambda name, transport: self._timings[name][transport].limit),
                "coding": self._judge_coding(0 if self._has_planned_reducers else min_seconds),
            }
        if self._has_planned_reducers:
            choice = self._get_reducer_choice("joint", fields["coding"]["transport"] if self._network else "mpi")
            fields.update(assign="planned", reducers=self.reducers, better_functions=choice.recommended_function_count)
        return fields

    def _judge_coding(self, min_seconds: float) -> dict[str, Any]:
        """Return the field `coding`, which compares `joint` with the best uncoded plan on any transport.

        If its search was cut short, only the lower bound `min_seconds` can show that coding is not worth it.
        """
        best_uncoded, timings = min(self.shuffle_seconds["uncoded"].values()), self._timings["joint"]
        transport = choose_transport(self.shuffle_seconds["joint"])
        speedup = best_uncoded / timings[transport].seconds if best_uncoded else 1.0
        note = timings[transport].note or next((timing.note for timing in timings.values() if timing.note), None)
        is_undecided = note and speedup < MIN_USEFUL_SPEEDUP and best_uncoded >= MIN_USEFUL_SPEEDUP * min_seconds
        worth_it = None if is_undecided else speedup >= MIN_USEFUL_SPEEDUP
        return {"worth_it": worth_it, "speedup": speedup, "transport": transport, "note": note}

    def explain(self) -> Iterator[dict[str, Any]]:
        """Yield each round with its cells and the paper's quantities, largest gap first. Nodes count from 0."""
        return iter(explain_rounds(group_into_rounds(self._cells), self._unit, self._uncoded_fallback))

    def explain_joint(self) -> dict[str, Any]:
        """Return the clusters in which `joint` codes, each with its cells and senders, and what it sends uncoded."""
        return explain_joint(self._joint[0], self._unit)

    def verify(self) -> dict[str, int]:
        """Build every scheme's plan and prove with galois that each receiver's system has full rank.

        Returns the number of systems for each scheme; raises `JobError` if one fails.
        """
        import galois  # takes seconds to load

        field = galois.GF(2**8, irreducible_poly=FIELD_POLYNOMIAL)

        @cache
        def has_full_rank(entries: bytes, columns: int) -> bool:
            matrix = field(np.frombuffer(entries, np.uint8).reshape(-1, columns))
            return bool(np.linalg.matrix_rank(matrix) == columns)

        system_counts = {}
        for name in self._schemes:
            plan = self._joint[0].build_plan() if name == "joint" else self._make_plan(name, self._reducers)
            system_counts[name] = check_plan(plan, self._cells, len(self._placement.nodes), has_full_rank)
        return system_counts

    def __str__(self) -> str:
        return format_plan_text(self.to_dict())

    def _repr_html_(self) -> str:
        """Return the tables as HTML. Jupyter looks for a method of this name."""
        return format_plan_html(self.to_dict())


def compute_sweep_loads(
    placement: Placement, budget: float, user_schemes: Sequence[SchemeChoice] = (), uncoded_fallback: bool = False
) -> dict[str, float]:
    """Return the loads in a row of `cdcmr sweep`. Its columns are the same for any size, so it has no tight bound."""
    analysis = Analysis(placement, budget, user_schemes=user_schemes, uncoded_fallback=uncoded_fallback)
    return analysis._to_loads(analysis._costs | {"lower_bound": compute_lower_bound(analysis._cells)})


def choose_transport(seconds: Mapping[str, float]) -> str:
    """Return "multicast" if it is clearly the faster in `seconds`, and otherwise "mpi"."""
    return "multicast" if seconds.get("multicast", np.inf) * MIN_USEFUL_SPEEDUP < seconds["mpi"] else "mpi"


def round_significant(number: float, digits: int = SIGNIFICANT_DIGITS) -> float:
    """Return `number` rounded to `digits` significant digits."""
    return float(f"{number:.{digits}g}")


def _is_equal(cost: float, other_cost: float) -> bool:
    return abs(cost - other_cost) <= COST_TOLERANCE * other_cost

"""Predict the loads and the job's time on a symmetric placement, for node counts at which it is too large to build.

`topology.symmetric_loads` defines that placement.
"""

from functools import cached_property, partial
from math import comb
from typing import Any

import numpy as np

from cdcmr.errors import InputError, check_minimum, check_range
from cdcmr.planning.analysis import choose_transport, round_significant
from cdcmr.planning.cells import compute_cell_sizes
from cdcmr.planning.plan import MULTICAST
from cdcmr.planning.planner import make_plan
from cdcmr.planning.routing.links import IDLE_ROUND_TRIPS, Links, Sends
from cdcmr.report.layout import render_html, render_text
from cdcmr.report.plan_view import build_symmetric_view
from cdcmr.topology.generators import make_symmetric_sets
from cdcmr.topology.network import Network
from cdcmr.topology.symmetric_loads import compute_loads_by_needers, compute_symmetric_loads
from cdcmr.utils.arrays import FloatArray, to_bitsets
from cdcmr.utils.nodeset import to_nodeset

MAX_NODE_COUNT = 10**12  # the closed forms take time in proportion to its square root
MAX_PLANNED_VALUES = 2500  # sets of holders times sets of reducers, over all r. With more, planning is too slow
VALUE_BYTES = 1 << 20  # of each value that the planner is given. Its plan is then scaled
MULTICAST_FRACTIONS = np.linspace(0, 1, 201)[:, None]  # of the unicast load, among which the fastest is chosen
_round_exact = partial(round_significant, digits=12)  # for a closed form; more would show floating-point error


class SymmetricAnalysis:
    """The predictions for a symmetric placement, as `cdcmr.plan(nodes=...)` returns them. See docs/report.md.

    It prints as the tables that `cdcmr plan --nodes` shows, and a notebook shows it as HTML.

    Example:
        >>> import cdcmr
        >>> cdcmr.plan(nodes=1000, replicas=10).loads["joint"]
        0.099
        >>> medium = {"shared": "100mbit", "multicast": True}
        >>> analysis = cdcmr.plan(nodes=16, network=medium, bytes=12e9, map_rate=10e6)
        >>> analysis.best_replicas, analysis.shuffle_seconds["joint"]
        (4, {'mpi': 720.0, 'multicast': 180.0})
        >>> analysis.to_dict()["predicted"][3]["total_seconds"]
        480.0
    """

    def __init__(
        self,
        node_count: int,
        replica_count: int | None,
        reducer_count: int,
        budget: float,
        network: Network | None = None,
        value_bytes: int | None = None,
        map_rate: float | None = None,
    ) -> None:
        check_range("--nodes", node_count, 1, MAX_NODE_COUNT)
        check_range("--reducers", reducer_count, 1, node_count)
        check_minimum("--plan-budget", budget, 0)
        if replica_count is not None:
            check_range("--replicas", replica_count, 1, node_count)
        elif map_rate is None:
            raise InputError("--nodes needs --replicas, or else --network, --bytes and --map-rate to choose them")
        if value_bytes is not None:
            check_minimum("--bytes", value_bytes, 1)
        if (network or value_bytes or map_rate) and not (network and value_bytes):
            raise InputError("to predict seconds, give both --network and --bytes, the size of all values")
        self._node_count, self._replica_count, self._reducer_count = node_count, replica_count, reducer_count
        self._value_bytes, self._map_rate = value_bytes or 0, map_rate
        self._model = network and _ShuffleModel(network, reducer_count, self._value_bytes, budget)

    @property
    def _replicas(self) -> int:
        return self._replica_count or self.best_replicas or 1

    @property
    def loads(self) -> dict[str, float]:
        """Return each scheme's load: the bytes sent, over the bytes of all values. All coded schemes are optimal."""
        loads = compute_symmetric_loads(self._node_count, self._replicas, self._reducer_count)
        unicast, uncoded, coded = (_round_exact(load) for load in loads)
        return {"unicast": unicast, "uncoded": uncoded} | dict.fromkeys(("osct", "fsct", "joint", "lower_bound"), coded)

    @cached_property
    def shuffle_seconds(self) -> dict[str, dict[str, float]]:
        """Return how long `uncoded` and `joint` take, by transport. This is empty without a network."""
        model = self._model
        return {scheme: model.predict(scheme, self._replicas) for scheme in ("uncoded", "joint")} if model else {}

    @cached_property
    def _predictions(self) -> list[dict[str, Any]]:
        """The job's seconds with `joint` for each number of replicas, or an empty list without a Map rate."""
        if not (self._model and self._map_rate):
            return []
        rows = []
        for replica_count in range(1, self._node_count + 1):
            seconds = self._model.predict("joint", replica_count)
            transport = choose_transport(seconds)
            map_seconds = replica_count * self._value_bytes / self._node_count / self._map_rate
            rows.append(
                {
                    "replicas": replica_count,
                    "transport": transport,
                    "map_seconds": _round_exact(map_seconds),
                    "shuffle_seconds": seconds[transport],
                    "total_seconds": _round_exact(map_seconds + seconds[transport]),
                }
            )
        return rows

    @property
    def best_replicas(self) -> int | None:
        """Return the fewest replicas with the shortest predicted job, or None without a Map rate."""
        best = min(self._predictions, key=lambda row: row["total_seconds"], default=None)
        return best["replicas"] if best else None

    def to_dict(self) -> dict[str, Any]:
        """Return all that `cdcmr plan --nodes K --json` prints."""
        fields: dict[str, Any] = {
            "format": 1,
            "symmetric": {"nodes": self._node_count, "replicas": self._replicas, "reducers": self._reducer_count},
            "loads": self.loads,
        }
        if self._model:
            fields |= {"bytes": self._value_bytes, "shuffle_seconds": self.shuffle_seconds}
            if self._map_rate:
                fields |= {"predicted": list(map(dict, self._predictions)), "best_replicas": self.best_replicas}
        return fields | {"note": self._model and self._model.note}

    def __str__(self) -> str:
        return render_text(*build_symmetric_view(self.to_dict()))

    def _repr_html_(self) -> str:
        """Return the tables as HTML. Jupyter looks for a method of this name."""
        return render_html(*build_symmetric_view(self.to_dict()))


class _ShuffleModel:
    """The seconds of a symmetric placement's shuffle on a network.

    If all nodes have equal links, they best send equal shares, and the closed forms give each link's load. Otherwise
    senders and relays matter, so a placement that is small enough is planned.

    Attributes:
        note: Why the predictions so far may be too long, or None.
    """

    def __init__(self, network: Network, reducer_count: int, value_bytes: int, budget: float) -> None:
        self._network, self._reducer_count, self._value_bytes = network, reducer_count, value_bytes
        self._node_count = node_count = len(network.names)
        self._budget = budget / (2 * node_count)  # for each number of replicas and transport
        is_uniform = len(set(network.rates)) == 1 and not network.groups
        self._is_planned = not is_uniform and 2**node_count * comb(node_count, reducer_count) <= MAX_PLANNED_VALUES
        self.note: str | None = None
        if not (is_uniform or self._is_planned):
            self.note = "the seconds assume that all nodes send equally and none relays, so a run may be faster"

    def predict(self, scheme: str, replica_count: int) -> dict[str, float]:
        """Return the seconds of `scheme`, which is "uncoded" or "joint", by transport."""
        transports = ("mpi", "multicast") if self._network.multicast else ("mpi",)
        if replica_count == self._node_count:  # every node has every value
            return dict.fromkeys(transports, 0.0)
        predict = self._predict_from_plan if self._is_planned else self._predict_from_loads
        return {name: _round_exact(predict(scheme, replica_count, name == "multicast")) for name in transports}

    def _predict_from_plan(self, scheme: str, replica_count: int, may_multicast: bool) -> float:
        holders, reducers = (
            list(map(to_nodeset, make_symmetric_sets(self._node_count, size)))
            for size in (replica_count, self._reducer_count)
        )
        cells = compute_cell_sizes({nodes: [VALUE_BYTES] * len(reducers) for nodes in holders}, reducers)
        links = Links(self._network, may_multicast)
        plan = make_plan(scheme, cells, self._budget, links)
        self.note = self.note or plan.note
        scale = self._value_bytes / (VALUE_BYTES * len(holders) * len(reducers))
        return round_significant(links.predict_time(plan, scale).seconds)

    def _predict_from_loads(self, scheme: str, replica_count: int, may_multicast: bool) -> float:
        """Multicast the best fraction of the values, those with most needers first, and send the rest directly.

        Direct routes carry a copy for each receiver, so coding saves nothing on them.
        """
        loads = compute_loads_by_needers(self._node_count, replica_count, self._reducer_count)
        unicast, uncoded, coded = np.pad(loads[:, ::-1].cumsum(axis=1), [(0, 0), (1, 0)])
        replaced_load = unicast[-1] * (MULTICAST_FRACTIONS if may_multicast else MULTICAST_FRACTIONS[:1])
        multicast_load = np.interp(replaced_load, unicast, coded if scheme == "joint" else uncoded)
        direct, multicast = self._busy_seconds_per_load
        busy_seconds = (unicast[-1] - replaced_load) * direct + multicast_load * multicast
        return float(busy_seconds.max(axis=1).min() + IDLE_ROUND_TRIPS * self._network.longest_round_trip)

    @cached_property
    def _busy_seconds_per_load(self) -> FloatArray:
        """Each distinct link's busy time for an evenly spread load of 1: by direct routes, and by multicast."""
        count, links = self._node_count, Links(self._network, multicast=True)
        sends = Sends(np.arange(count), to_bitsets([(1 << count) - 1 - (1 << node) for node in range(count)], count))
        sizes = np.full(count, self._value_bytes / count)
        direct = links.compute_busy_seconds(sends, sends.sender, sizes / (count - 1))
        multicast = links.compute_busy_seconds(sends, np.full(count, MULTICAST), sizes)
        return np.unique([direct, multicast], axis=1)

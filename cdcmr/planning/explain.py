"""The data that `cdcmr plan --explain` lists. Sizes are divided by `unit`, and nodes are ranks, counted from 0."""

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np

from cdcmr.planning.allocation import Allocation
from cdcmr.planning.cells import Round
from cdcmr.planning.schemes import fsct, osct
from cdcmr.utils.arrays import from_bitsets
from cdcmr.utils.nodeset import NodeSet, get_members

DECIMALS = 9  # computed values are rounded to this many decimals, which hides floating-point error


def compute_round_costs(round_: Round, uncoded_fallback: bool) -> dict[str, float]:
    """Return the bytes that `uncoded`, `osct` and `fsct` send in a round."""
    total = sum(round_.sizes.values())
    limit = total if uncoded_fallback else inf
    osct_cost, fsct_cost = osct.compute_round_cost(round_), fsct.compute_round_cost(round_)
    return {"uncoded": total, "osct": min(osct_cost, limit), "fsct": min(fsct_cost, limit)}


def explain_rounds(rounds: Iterable[Round], unit: int, uncoded_fallback: bool) -> list[dict[str, Any]]:
    """Return an entry for each round, sorted by the gap between its costlier coded scheme and its lower bound."""
    entries = (_explain_round(round_, unit, uncoded_fallback) for round_ in rounds)
    return sorted(entries, key=lambda entry: -max(entry["gaps"].values()))


def _explain_round(round_: Round, unit: int, uncoded_fallback: bool) -> dict[str, Any]:
    """Return a round's cells, each node's quantities as the paper names them, and each scheme's cost and gap."""
    costs = compute_round_costs(round_, uncoded_fallback)
    total, cluster_size = costs["uncoded"], round_.cluster.bit_count()
    lower_bound = total * (cluster_size - round_.z) / (cluster_size - 1)  # Lemma 1
    reasons = {"osct": osct.list_gap_reasons(round_), "fsct": fsct.list_gap_reasons(round_)}
    alpha = osct.compute_alphas(round_)
    row_counts = fsct.compute_row_counts(round_)  # the paper's n, before the update
    rate = fsct.compute_send_rates(round_)
    infeasible = fsct.find_infeasible_receivers(round_)
    cells = zip(round_.sizes.items(), osct.compute_remainders(round_, alpha), strict=True)

    def to_units(size: float) -> float:
        return round(size / unit, DECIMALS)

    return {
        "cluster": list(get_members(round_.cluster)),
        "z": round_.z,
        "cells": [
            {**_describe_cell(*round_.get_cell(holders)), "size": cell_size / unit, "tau": to_units(tau)}
            for (holders, cell_size), tau in sorted(cells)
        ],
        "nodes": [
            {
                "node": node,
                "deficit_ratio": (total - held) / held if held else None,
                "alpha": to_units(alpha[node]),
                "n": row_counts[node] / unit,
                "n_sent": to_units(rate[node] * (cluster_size - 1)),
                "deficit_condition": row_counts[node] >= 0,
                "feasible_condition": node not in infeasible,
            }
            for node, held in fsct.count_held_bytes(round_).items()
        ],
        "sent": {name: to_units(cost) for name, cost in costs.items()},
        "lower_bound": to_units(lower_bound),
        "gaps": {name: to_units(costs[name] - lower_bound) if reasons[name] else 0.0 for name in reasons},
        "reasons": reasons,
    }


def _describe_cell(holders: NodeSet, needers: NodeSet) -> dict[str, list[int]]:
    return {"holders": list(get_members(holders)), "needers": list(get_members(needers))}


def explain_joint(allocation: Allocation, unit: int) -> dict[str, Any]:
    """Return the clusters in which `joint` codes, each with its cells and senders, and what it sends uncoded."""
    cells = list(zip(*map(from_bitsets, allocation.cells), strict=True))
    shares = allocation.round_shares()
    cluster_nodes = from_bitsets(allocation.clusters)

    def describe_share(cell: int, size: float) -> dict[str, Any]:
        return {**_describe_cell(*cells[cell]), "size": size / unit, "of": int(allocation.sizes[cell]) / unit}

    entries: dict[int, dict[str, Any]] = {
        cluster: {"cluster": list(get_members(cluster_nodes[cluster])), "cells": [], "senders": []}
        for cluster in sorted(set(shares.cluster.tolist()), key=cluster_nodes.__getitem__)
    }
    for cluster, cell, _, size in zip(*(column.tolist() for column in shares), strict=True):
        entries[cluster]["cells"].append(describe_share(cell, size))
    for cluster, sender, size in zip(*(column.tolist() for column in allocation.rates), strict=True):
        if size > 0 and cluster in entries:
            entries[cluster]["senders"].append({"node": sender, "size": size / unit})

    # The bytes of a cell that are in no share are sent uncoded.
    remainders = allocation.sizes - np.bincount(shares.cell, weights=shares.length, minlength=len(allocation.sizes))
    uncoded_cells = np.flatnonzero(remainders > allocation.sizes * osct.NEGLIGIBLE_FRACTION)
    uncoded = list(map(describe_share, uncoded_cells.tolist(), remainders[uncoded_cells].tolist()))
    return {"clusters": list(entries.values()), "plain": uncoded, "sent": allocation.compute_cost() / unit}

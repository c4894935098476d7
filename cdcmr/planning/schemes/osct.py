"""One-shot coded transmission: Theorem 1 and section V of the paper.

In each round node k takes a segment of α_k bytes from every cell that it holds, and sends
C(|S|−2, z−1) combinations of them. Each receiver needs exactly that many, so each message decodes alone.

The notation is the paper's: S is the round's cluster, the nodes that hold or need its cells. Each of these cells is
held by a set T of z nodes.
"""

from collections.abc import Iterator
from math import ceil, comb

import numpy as np

from cdcmr.planning.cells import CellSizes, Round
from cdcmr.planning.codes import (
    Code,
    Message,
    collect_needers,
    make_random_code,
    make_round_cursors,
    make_xor_codes,
    send_remainders_uncoded,
    take_held_symbols,
)
from cdcmr.planning.plan import Plan
from cdcmr.planning.rounds import XorRounds, build_plan_by_rounds
from cdcmr.planning.routing.links import Links
from cdcmr.utils.arrays import BoolArray, FloatArray, argsort_rows, compute_group_offsets
from cdcmr.utils.gf256 import FIELD_SIZE, build_vandermonde_matrix
from cdcmr.utils.interpreter import track_import_time
from cdcmr.utils.nodeset import get_members, has_node

FIT_ERROR = 1e-12  # an α below this fraction of the largest cell is rounding error, and counts as zero
NEGLIGIBLE_FRACTION = 1e-9  # a remainder below this fraction of a cell is floating-point error
WIDTH_ERROR = 1e-6  # bytes; an α that exceeds an integer by no more than this is not rounded up


def compute_alphas(round_: Round) -> dict[int, float]:
    """Return the α ≥ 0 that minimize Σ (|cell T| − Σ_{k∈T} α_k)², with α = 0 on every node of an empty cell."""
    cluster, z, sizes = round_
    alpha = dict.fromkeys(get_members(cluster), 0.0)
    cells_per_node = comb(len(alpha) - 1, z - 1)  # if none is empty
    if len(sizes) < cells_per_node:
        return alpha
    senders = [node for node in alpha if sum(has_node(holders, node) for holders in sizes) == cells_per_node]
    if not senders:
        return alpha

    # Try ordinary least squares, and use the non-negative kind only if that gives a negative α.
    incidence = np.array([[has_node(holders, node) for node in senders] for holders in sizes], float)
    target = np.array(list(sizes.values()), float)
    largest = target.max()
    fit = np.linalg.solve(incidence.T @ incidence, incidence.T @ target)
    if fit.min() < -FIT_ERROR * largest:
        with track_import_time():  # the import takes half a second, and symmetric placements never need it
            from scipy.optimize import nnls

        scaled_fit, _ = nnls(incidence, target / largest)
        fit = scaled_fit * largest
    for node, value in zip(senders, fit.tolist(), strict=True):
        if value > FIT_ERROR * largest:
            alpha[node] = value
    return alpha


def compute_remainders(round_: Round, alpha: dict[int, float]) -> list[float]:
    """Return the paper's τ for each cell: the bytes that its segments do not cover or, if negative, their padding."""
    return [size - sum(alpha[node] for node in get_members(holders)) for holders, size in round_.sizes.items()]


def list_gap_reasons(round_: Round) -> list[str]:
    """Return the kinds of residual that the fit leaves. By Theorem 2, a round without any is at the lower bound."""
    remainders = compute_remainders(round_, compute_alphas(round_))
    tolerance = NEGLIGIBLE_FRACTION * max(round_.sizes.values())
    residuals = {"padding": -min(remainders), "remainder": max(remainders)}
    return [reason for reason, size in residuals.items() if size > tolerance]


def compute_round_cost(round_: Round) -> float:
    """Return the bytes sent in a round: the combinations plus the uncoded remainders."""
    cells_per_node = comb(round_.cluster.bit_count() - 1, round_.z - 1)
    if len(round_.sizes) < cells_per_node:  # every node is a holder of an empty cell, so all α are 0
        return sum(round_.sizes.values())
    alpha = compute_alphas(round_)
    coded = _count_rows_per_sender(round_) * sum(alpha.values()) if any(alpha.values()) else 0
    return coded + sum(max(0, tau) for tau in compute_remainders(round_, alpha))


def plan(cells: CellSizes, budget: float, links: Links | None = None, uncoded_fallback: bool = False) -> Plan:
    """Return the scheme's plan, which depends on neither the budget nor the links."""
    return build_plan_by_rounds(cells, _compute_xor_widths, _make_codes, uncoded_fallback)


def _compute_xor_widths(rounds: XorRounds) -> tuple[FloatArray, BoolArray]:
    """Return the ⌈α_k⌉ of `compute_alphas` in closed form, for the XOR rounds that do not have exactly one empty cell.

    With two empty cells, every node is a holder of one of them, so all α are 0.

    If node k needs s_k bytes, the fit is α_k = (L − s_k)⁺, at the level L for which L + (z−1) Σ α_k = Σ s_k. Taking
    only the m smallest s_k as those below L gives an upper bound on L, which is tight for the right m.
    """
    round_index, z = rounds.round_index, rounds.z
    sizes = rounds.needed_bytes[argsort_rows(round_index, rounds.needed_bytes)]
    smallest_counts = compute_group_offsets(round_index, np.ones_like(sizes)) + 1
    smallest_sums = compute_group_offsets(round_index, sizes) + sizes
    bounds = (rounds.sum_by_round(sizes) + (z - 1.0) * smallest_sums) / (1 + (z - 1) * smallest_counts)
    level = np.minimum.reduceat(bounds, np.flatnonzero(smallest_counts == 1))[round_index]
    empty_counts = rounds.sum_by_round(sizes == 0)
    return np.ceil(level - rounds.needed_bytes - WIDTH_ERROR).clip(0) * (empty_counts == 0), empty_counts != 1


def _make_codes(round_: Round) -> Iterator[Code]:
    """Yield a code for each sender of a round, and then uncoded sends of the remainders."""
    parts = make_round_cursors(round_)
    rows = _count_rows_per_sender(round_)
    for sender, alpha in compute_alphas(round_).items():
        width = ceil(alpha - WIDTH_ERROR)
        if not (width and (segments := take_held_symbols(parts, sender, width))):
            continue
        if rows == 1:
            yield from make_xor_codes(sender, segments)
        elif len(segments) <= FIELD_SIZE:  # a Vandermonde matrix needs a distinct field element for each column
            matrix = build_vandermonde_matrix(rows, len(segments)).tobytes()
            yield Code(width, tuple(segments), (Message(sender, collect_needers(segments), rows, matrix),))
        else:
            yield make_random_code(width, segments, {sender: rows})
    yield from send_remainders_uncoded(parts)


def _count_rows_per_sender(round_: Round) -> int:
    """Return C(|S|−2, z−1), which is how many of a sender's segments each receiver needs."""
    return comb(round_.cluster.bit_count() - 2, round_.z - 1)

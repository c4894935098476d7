"""Few-shot coded transmission: section VI of the paper, with a corrected parameter update.

In each round node k sends n̄_k combinations, each 1 / (|S|−1) of a value long, of all that it holds.
A receiver decodes the messages of a round together.

The notation is the paper's: S is the round's cluster, the nodes that hold or need its cells. Each of these cells is
held by a set T of z nodes.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import or_

from cdcmr.planning.cells import CellSizes, Round
from cdcmr.planning.codes import Code, Message, count_sent_bytes, make_round_cursors
from cdcmr.planning.data_exchange import find_shortfall, make_exchange_codes
from cdcmr.planning.plan import Plan
from cdcmr.planning.rounds import XorRounds, build_plan_by_rounds
from cdcmr.planning.routing.links import Links
from cdcmr.utils.arrays import BoolArray, FloatArray
from cdcmr.utils.nodeset import get_members, has_node


def count_held_bytes(round_: Round) -> dict[int, int]:
    """Return the bytes of the round that each node holds."""
    bytes_held = dict.fromkeys(get_members(round_.cluster), 0)
    for holders, size in round_.sizes.items():
        for node in get_members(holders):
            bytes_held[node] += size
    return bytes_held


def compute_row_counts(round_: Round) -> dict[int, int]:
    """Return each node's n_k = (|S|−z) · bytes held − (z−1) · bytes needed. The deficit condition is n_k ≥ 0."""
    node_count, z = round_.cluster.bit_count(), round_.z
    total = sum(round_.sizes.values())
    return {
        node: (node_count - z) * held_bytes - (z - 1) * (total - held_bytes)
        for node, held_bytes in count_held_bytes(round_).items()
    }


def find_infeasible_receivers(round_: Round) -> list[int]:
    """Return the receivers for which the (n_k)⁺ fail the feasible condition."""
    # With one cell, or one needer for each cell, Σ_{k≠i} n_k already covers all that i needs.
    if len(round_.sizes) == 1 or round_.cluster.bit_count() == round_.z + 1:
        return []
    supply = {node: max(0, n) for node, n in compute_row_counts(round_).items()}
    demand = {holders: (len(supply) - 1) * size for holders, size in round_.sizes.items()}
    return [receiver for receiver in supply if find_shortfall(demand, supply, receiver)[0]]


def list_gap_reasons(round_: Round) -> list[str]:
    """Return the conditions that fail at some node. By Theorem 4, a round without any is at the lower bound."""
    has_deficit = min(compute_row_counts(round_).values()) < 0
    return ["deficit"] * has_deficit + ["feasible"] * bool(find_infeasible_receivers(round_))


def compute_send_rates(round_: Round) -> dict[int, float]:
    """Return the bytes that each node sends: n̄_k / (|S|−1)."""
    nodes = get_members(round_.cluster)
    if not find_infeasible_receivers(round_):
        return {node: max(0, n) / (len(nodes) - 1) for node, n in compute_row_counts(round_).items()}

    def count_useful_bytes(sender: int, receiver: int) -> int:
        """Return the bytes that `sender` holds and `receiver` needs."""
        return sum(
            size
            for holders, size in round_.sizes.items()
            if has_node(holders, sender) and not has_node(holders, receiver)
        )

    # The paper has sender and receiver swapped here, which can leave a round undecodable.
    return {sender: max(count_useful_bytes(sender, receiver) for receiver in nodes) / round_.z for sender in nodes}


def compute_round_cost(round_: Round) -> float:
    """Return the bytes sent in a round."""
    return sum(compute_send_rates(round_).values())


def plan(cells: CellSizes, budget: float, links: Links | None = None, uncoded_fallback: bool = False) -> Plan:
    """Return the scheme's plan, which depends on neither the budget nor the links."""
    failed_conditions = Counter[str]()

    def compute_xor_rates(rounds: XorRounds) -> tuple[FloatArray, BoolArray]:
        """Return `compute_send_rates` for the XOR rounds that need no padding: those with at most one negative n_k."""
        rates = rounds.compute_exact_rates()
        has_rate = rounds.sum_by_round(rates < 0) <= 1
        failed_conditions["deficit"] += int((rates[has_rate] < 0).sum())
        return rates.clip(0), has_rate

    def make_codes(round_: Round) -> Iterator[Code]:
        failed_conditions.update(list_gap_reasons(round_))
        return _make_codes(round_)

    result = build_plan_by_rounds(cells, compute_xor_rates, make_codes, uncoded_fallback)
    return replace(result, failed_conditions=failed_conditions)


def _make_codes(round_: Round) -> Iterator[Code]:
    """Yield the codes of a round, and then its padding, which `find_rounds` attributes to the preceding code."""
    parts = make_round_cursors(round_)
    quotas = compute_send_rates(round_)
    codes = make_exchange_codes(round_.cluster, parts, quotas)
    yield from codes

    # The n̄_k often exceed what decoding needs. The surplus is sent as padding, so that the load matches the formula.
    sent = count_sent_bytes(codes)
    surplus = int(sum(quotas.values()) - sent.total())
    for sender, quota in quotas.items():
        size = min(surplus, round(quota) - sent[sender])
        if size > 0:
            surplus -= size
            needers = (round_.cluster & ~holders for holders in round_.sizes if has_node(holders, sender))
            yield Code(size, symbols=(), messages=(Message(sender, reduce(or_, needers), 1, b""),))

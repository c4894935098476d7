"""The linear systems of a plan: which symbols of a code a node holds, and which combinations of them it receives.

A plan of a million XORs has only a few distinct systems. They are deduplicated, so that each is solved once.
"""

from typing import NamedTuple

import numpy as np

from cdcmr.planning.plan import Plan
from cdcmr.utils.arrays import (
    BoolArray,
    IntArray,
    argsort_rows,
    compute_offsets,
    expand_ranges,
    group_rows,
    group_sequences,
    mark_run_starts,
)


class HeldSymbols(NamedTuple):
    """Which symbols are held, for a list of (code, node) pairs."""

    # These columns have an entry for each symbol of each pair's code.
    pair: IntArray
    symbol: IntArray
    is_held: BoolArray  # whether the pair's node holds the symbol
    # Pairs with equal `is_held` flags share a pattern.
    pattern: IntArray  # for each pair, an index into `patterns`
    patterns: list[bytes]  # each has a byte for each symbol of the code: 1 if it is held, and 0 if not


def find_held_symbols(plan: Plan, codes: IntArray, nodes: IntArray) -> HeldSymbols:
    """Return which symbols of `codes[i]` the node `nodes[i]` holds, for each i."""
    first, stop = plan.symbol_offsets[codes], plan.symbol_offsets[codes + 1]
    pair, symbol = expand_ranges(first, stop)
    held = plan.is_held(symbol, nodes[pair])
    pattern, patterns = group_sequences(held, compute_offsets(stop - first))
    return HeldSymbols(pair, symbol, held, pattern, patterns)


class LinearSystem(NamedTuple):
    """The equations from which a receiver must solve for its missing symbols."""

    received: list[bytes]  # the matrix of each message that it receives
    held: bytes  # as in `HeldSymbols.patterns`


class LinearSystems(NamedTuple):
    """A system for each code and each node that receives some message of that code."""

    # One entry, or one pair of `held_symbols`, for each system.
    code: IntArray
    node: IntArray
    held_symbols: HeldSymbols
    kind: IntArray  # an index into `kinds`
    # Systems with equal equations are of one *kind*, which is stored once.
    kinds: list[LinearSystem]
    # One entry for each (message, node) delivery that was passed to `build_systems`.
    delivery_system: IntArray  # the system that the delivery belongs to
    position: IntArray  # the index of its message in that system's `received`


def build_systems(plan: Plan, messages: IntArray, nodes: IntArray) -> LinearSystems:
    """Return the systems that result from delivering `messages[i]` to `nodes[i]`, for each i."""
    # Sorted by code, node and message, the deliveries of each system are adjacent.
    order = argsort_rows(plan.messages.code[messages], nodes, messages)
    message, node = messages[order], nodes[order]
    code = plan.messages.code[message]
    starts_system = mark_run_starts(code, node)
    first_delivery = np.flatnonzero(starts_system)
    system_code, system_node = code[first_delivery], node[first_delivery]

    # Two systems are equal if they have the same list of received matrices and the same held symbols.
    matrix_list, matrix_lists = group_sequences(plan.messages.matrix[message], np.append(first_delivery, len(order)))
    held = find_held_symbols(plan, system_code, system_node)
    kind, representatives = group_rows(matrix_list, held.pattern)
    kinds = []
    for system in representatives.tolist():
        matrix_ids = np.frombuffer(matrix_lists[matrix_list[system]], np.int64)
        kinds.append(LinearSystem([plan.matrices[index] for index in matrix_ids], held.patterns[held.pattern[system]]))

    # Restore the caller's order of the deliveries.
    sorted_system = np.cumsum(starts_system) - 1
    delivery_system, position = np.empty_like(order), np.empty_like(order)
    delivery_system[order] = sorted_system
    position[order] = np.arange(len(order)) - first_delivery[sorted_system]
    return LinearSystems(system_code, system_node, held, kind, kinds, delivery_system, position)

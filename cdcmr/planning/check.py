"""Verify that a plan, from any scheme, delivers every needed byte to every needer exactly once."""

from collections.abc import Callable

import numpy as np

from cdcmr.errors import JobError
from cdcmr.planning.cells import NO_CELL, CellSizes, CellTable
from cdcmr.planning.codes import compute_decoding_matrix
from cdcmr.planning.linear_systems import LinearSystem, build_systems, find_held_symbols
from cdcmr.planning.plan import MULTICAST, Plan
from cdcmr.utils.arrays import (
    BitsetArray,
    BoolArray,
    IntArray,
    argsort_rows,
    compute_group_offsets,
    count_members,
    expand_members,
    from_bitsets,
    group_rows,
    has_member,
    mark_run_starts,
    select_rows,
    sum_by_group,
    to_bitsets,
    to_int_array,
    union_by_group,
)
from cdcmr.utils.nodeset import get_members

RankTest = Callable[[bytes, int], bool]  # whether a GF(2⁸) matrix (entries by row, columns) has full column rank


class InvalidPlanError(JobError):
    """A scheme produced an invalid plan. It is raised before any data is sent."""


def check_plan(plan: Plan, cells: CellSizes, node_count: int, has_full_rank: RankTest | None = None) -> int:
    """Verify `plan` for `cells`, and return the number of receivers' linear systems that were proved solvable.

    Each check relies on the preceding ones. `has_full_rank` replaces the built-in Gaussian elimination with an
    independent implementation. Raises `InvalidPlanError` at the first violation.
    """
    _check_messages(plan, node_count)
    _check_symbols(plan)
    _check_senders(plan)
    _check_routes(plan, node_count)

    # A node that receives any message of a code decodes all its symbols that it does not hold.
    receivers = union_by_group(plan.messages.code, plan.messages.receivers, len(plan.widths))
    decoders = receivers.take(plan.symbol_codes, axis=0) & ~plan.symbol_holders
    system_counts = count_members(union_by_group(plan.symbol_codes, decoders, len(plan.widths)))
    unknown_counts = sum_by_group(plan.symbol_codes, count_members(decoders), len(plan.widths))
    _check_solvable(plan, unknown_counts == system_counts, has_full_rank)
    _check_recovered(plan, CellTable.from_mapping(cells), decoders)
    return int(system_counts.sum())


def _raise_if_any(is_invalid: BoolArray, describe: Callable[[int], str]) -> None:
    """Raise `InvalidPlanError` with `describe(index)` for the first index at which `is_invalid` is set."""
    if is_invalid.any():
        raise InvalidPlanError(describe(int(is_invalid.argmax())))


def _check_messages(plan: Plan, node_count: int) -> None:
    """Check that each message is non-empty, has a matrix of the right shape, and has a valid sender and receivers."""
    code, sender, receivers, rows, matrix = plan.messages
    unknown_sender = (sender < 0) | (sender >= node_count)
    empty = (count_members(receivers) == 0) | (rows < 1) | (plan.widths[code] < 1)
    sent_to_itself = has_member(receivers, np.arange(len(code)), sender.clip(0))
    symbol_count = np.diff(plan.symbol_offsets)[code]
    wrong_shape = to_int_array(map(len, plan.matrices))[matrix] != rows * symbol_count
    bit_count = 8 * receivers.shape[1]
    unknown_receiver = count_members(receivers & ~to_bitsets([(1 << min(node_count, bit_count)) - 1], bit_count)) > 0
    malformed = unknown_sender | unknown_receiver | empty | sent_to_itself | wrong_shape
    _raise_if_any(malformed, lambda index: f"code {code[index]} has a malformed message from node {sender[index]}")


def _check_symbols(plan: Plan) -> None:
    """Check that each symbol fits its code's width, and that each participant holds either all of it or none."""
    spans = plan.spans
    length = sum_by_group(spans.symbol, spans.length, len(plan.symbol_codes))
    is_invalid = (length < 1) | (length > plan.widths[plan.symbol_codes])

    # Only the senders and receivers of a code matter.
    later_span = np.flatnonzero(~mark_run_starts(spans.symbol))
    symbol = spans.symbol[later_span]
    holders = plan.cells.holders[spans.cell[later_span]]
    differing_nodes = holders ^ plan.cells.holders[spans.cell[plan.span_offsets[symbol]]]
    is_invalid[symbol[count_members(differing_nodes & plan.find_participants()[plan.symbol_codes[symbol]]) > 0]] = True
    is_invalid[spans.symbol[spans.length < 1]] = True
    _raise_if_any(
        is_invalid,
        lambda index: f"code {plan.symbol_codes[index]} has a symbol that is empty, too long, or held only in part",
    )


def _check_senders(plan: Plan) -> None:
    """Check that each message has zero coefficients for all symbols that its sender does not hold."""
    missing_nodes = union_by_group(plan.symbol_codes, ~plan.symbol_holders, len(plan.widths))
    messages = select_rows(plan.messages, ~has_member(~missing_nodes, plan.messages.code, plan.messages.sender))
    held = find_held_symbols(plan, messages.code, messages.sender)
    _, representatives = group_rows(messages.matrix, held.pattern)
    for index in representatives.tolist():
        pattern = held.patterns[held.pattern[index]]
        matrix = plan.matrices[messages.matrix[index]]
        missing_columns = (matrix[symbol :: len(pattern)] for symbol, is_held in enumerate(pattern) if not is_held)
        if any(map(any, missing_columns)):
            raise InvalidPlanError(
                f"in code {messages.code[index]}, node {messages.sender[index]} sends what it does not hold"
            )


def _check_routes(plan: Plan, node_count: int) -> None:
    """Check that each byte of each message has exactly one route, via a node that exists or by multicast."""
    message, start, stop, via = plan.routes
    is_invalid = _find_coverage_errors(message, start, stop - start, plan.widths[plan.messages.code])
    unknown_via = (via >= node_count) | ((via < 0) & (via != MULTICAST))
    is_invalid[message[unknown_via]] = True
    _raise_if_any(
        is_invalid, lambda index: f"a message of code {plan.messages.code[index]} does not have one route for each byte"
    )


def _check_solvable(plan: Plan, has_single_unknowns: BoolArray, has_full_rank: RankTest | None) -> None:
    """Check that each receiver of a code can solve for all its missing symbols.

    `has_single_unknowns` marks the codes of which no receiver misses two symbols. Any message without a zero
    coefficient determines that symbol, so XORs need no elimination, unless the caller has its own `has_full_rank`.
    """
    messages = plan.messages
    has_zero = np.array([0 in matrix for matrix in plan.matrices], bool)
    needs_elimination = ~has_single_unknowns
    needs_elimination[messages.code[has_zero[messages.matrix]]] = True
    unproved = np.flatnonzero(needs_elimination[messages.code] | bool(has_full_rank))
    row, receiver = expand_members(messages.receivers[unproved])
    systems = build_systems(plan, unproved[row], receiver)
    solvable = np.array([_is_solvable(kind, has_full_rank) for kind in systems.kinds], bool)
    _raise_if_any(
        ~solvable[systems.kind],
        lambda index: f"node {systems.node[index]} cannot solve code {systems.code[index]} of the plan",
    )


def _is_solvable(system: LinearSystem, has_full_rank: RankTest | None) -> bool:
    """Return True if the received combinations determine all symbols that are not held."""
    coefficients = b"".join(system.received)
    missing = np.frombuffer(system.held, bool) == 0
    if has_full_rank and missing.any():
        matrix = np.frombuffer(coefficients, np.uint8).reshape(-1, len(missing))
        return has_full_rank(matrix[:, missing].tobytes(), int(missing.sum()))
    return compute_decoding_matrix(coefficients, system.held) is not None


def _check_recovered(plan: Plan, cells: CellTable, decoders: BitsetArray) -> None:
    """Check that the symbols that each node decodes cover the cells that it needs exactly once, and nothing else."""
    span, node = expand_members(decoders.take(plan.spans.symbol, axis=0))
    plan_cell = plan.spans.cell[span]
    cell = cells.find_rows(*plan.cells)[plan_cell]  # the plan may index its cells differently
    _raise_if_any(
        (cell == NO_CELL) | ~has_member(plan.cells.needers, plan_cell, node),
        lambda index: (
            f"node {node[index]} must decode bytes held by {_list_members(plan.cells.holders, plan_cell[index])} "
            "that it does not need"
        ),
    )

    # A demand is a (cell, needer) pair. Packed into one integer each, the pairs are sorted and allow binary search.
    needed_cell, needer = expand_members(cells.needers)
    stride = 8 * cells.needers.shape[1]
    has_single_needers = (count_members(cells.needers) == 1).all()
    demand = cell if has_single_needers else np.searchsorted(needed_cell * stride + needer, cell * stride + node)
    _raise_if_any(
        _find_coverage_errors(demand, plan.spans.start[span], plan.spans.length[span], cells.sizes[needed_cell]),
        lambda index: (
            f"node {needer[index]} does not get each byte held by "
            f"{_list_members(cells.holders, needed_cell[index])} once"
        ),
    )


def _list_members(sets: BitsetArray, row: int) -> tuple[int, ...]:
    return get_members(from_bitsets(sets[[row]])[0])


def _find_coverage_errors(item: IntArray, start: IntArray, length: IntArray, sizes: IntArray) -> BoolArray:
    """Return a mask of the items whose `sizes` bytes are not covered exactly once by the ranges (item, start, length).

    >>> item, start, length = np.array([[0, 0, 1], [4, 0, 1], [6, 4, 5]])
    >>> _find_coverage_errors(item, start, length, sizes=to_int_array([10, 5]))
    array([False,  True])
    """
    order = argsort_rows(item, start)
    item, start, length = item[order], start[order], length[order]
    is_invalid = sum_by_group(item, length, len(sizes)) != sizes
    gap_or_overlap = start != compute_group_offsets(item, length)
    is_invalid[item[gap_or_overlap | (length < 1)]] = True
    return np.asarray(is_invalid)

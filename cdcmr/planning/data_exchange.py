"""Cooperative data exchange within one cluster: feasibility of send rates, and codes that achieve them.

A *cluster* is a set of nodes that exchange messages. A *part* is the data that exactly its nodes U hold, and is keyed
by U. All other nodes of the cluster need it. Sender k sends rates[k] linear combinations. Part U needs sizes[U] of
them, from senders in U. A receiver can decode if and only if all its missing parts can be matched to senders in this
way, which is an integer bipartite flow problem.

Node 2 needs the part that nodes 0 and 1 hold. Its size is 5, and their rates sum to only 3:

>>> find_shortfall({0b011: 5}, {0: 2, 1: 1, 2: 0}, receiver=2) == (2, 0b011)
True
>>> make_feasible({0b011: 5}, {0: 2, 1: 1, 2: 0}, targets={0: 2, 1: 3, 2: 0})
{0: 2, 1: 3, 2: 0}

`make_exchange_codes` converts a scheme's rates to codes of integer widths. The rates are only targets: the codes are
decodable for any rates. If no receiver is missing two parts, XOR suffices. Otherwise it uses random linear codes:

1. `layers` splits the exchange into codes of a few symbols each, which are fast to encode and decode.
2. The remainder, or the whole cluster if it is too small for that search, is rounded to a bounded number of long
   symbols. The rounding remainder is coded in further passes with shorter symbols.
3. The last few bytes are sent uncoded.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from copy import copy
from itertools import pairwise
from math import ceil

import numpy as np

from cdcmr.planning.codes import (
    Code,
    PartCursors,
    Symbol,
    count_sent_bytes,
    make_random_code,
    make_xor_codes,
    send_remainders_uncoded,
    take_held_symbols,
)
from cdcmr.planning.layers import should_split, split_into_layers
from cdcmr.utils.nodeset import NodeSet, get_members, has_node

MAX_SYMBOLS = 256  # per code, for any data size, because decoding time is cubic in the symbol count
MAX_PARTS = MAX_SYMBOLS // 2  # per code, which allows two symbols per part on average
MAX_PASSES = 4  # each pass leaves only a small fraction of its bytes to the next
NEGLIGIBLE_DIVISOR = 2000  # passes stop when at most 1 / this of the bytes remain

# Symbols are at least MIN_WIDTH bytes long, or their matrix would cost more than it saves. A small matrix is cheap, so
# the largest part may always be split into SMALL_SYMBOL_COUNT symbols.
MIN_WIDTH = 256
SMALL_SYMBOL_COUNT = 8

# The rounding error of a symbol width is measured as a fraction of all bytes.
EXACT_FIT_TOLERANCE = 1e-4  # below this error, more symbols gain nothing
SYMBOL_COST = 5e-5  # the error that is accepted to save one symbol, since more symbols take more coding time


def find_shortfall(sizes: Mapping[NodeSet, int], rates: Mapping[int, int], receiver: int) -> tuple[int, NodeSet]:
    """Return (deficit, senders): for `receiver` to decode, these senders must send at least `deficit` more in total.

    The result is (0, 0) if the receiver can decode.
    """
    residual = dict(rates)
    flows: dict[int, dict[NodeSet, int]] = {sender: {} for sender in rates}  # flows[sender][part]
    for part, missing in sizes.items():
        if has_node(part, receiver):
            continue
        while missing:
            added, visited_senders = _augment_flow(part, missing, residual, flows)
            if not added:
                return missing, visited_senders
            missing -= added
    return 0, 0


def _augment_flow(
    part: NodeSet, demand: int, residual: dict[int, int], flows: dict[int, dict[NodeSet, int]]
) -> tuple[int, NodeSet]:
    """Add flow to `part` along one shortest augmenting path, and update `residual` and `flows`.

    Returns the amount added, which is 0 if there is no such path, and the senders that the search reached.
    """
    # A path is a list of (part, its new sender). Each later part moves away from the sender of the step before it.
    paths = deque([(part, sender)] for sender in get_members(part))
    visited = part
    while paths:
        path = paths.popleft()
        _, last_sender = path[-1]
        if residual[last_sender]:
            moves = [(old_sender, moved_part) for (_, old_sender), (moved_part, _) in pairwise(path)]
            amount = min(demand, residual[last_sender], *(flows[sender][moved_part] for sender, moved_part in moves))
            residual[last_sender] -= amount
            for served_part, sender in path:
                flows[sender][served_part] = flows[sender].get(served_part, 0) + amount
            for sender, moved_part in moves:
                flows[sender][moved_part] -= amount
            return amount, visited
        # This sender is saturated. Try to move a part that it serves to another holder of that part.
        for served_part, amount in flows[last_sender].items():
            if amount:
                paths.extend([*path, (served_part, sender)] for sender in get_members(served_part & ~visited))
                visited |= served_part
    return 0, visited


def is_feasible(sizes: Mapping[NodeSet, int], rates: Mapping[int, int]) -> bool:
    """Return True if every node can decode. `rates` has an entry for each node of the cluster."""
    return all(find_shortfall(sizes, rates, receiver) == (0, 0) for receiver in rates)


def make_feasible(
    sizes: Mapping[NodeSet, int], rates: Mapping[int, int], targets: Mapping[int, float]
) -> dict[int, int]:
    """Return `rates`, increased until feasible. Each increase goes to the sender that is furthest below its target."""
    raised = dict(rates)
    for receiver in rates:
        while True:
            missing, senders = find_shortfall(sizes, raised, receiver)
            if not missing:
                break
            sender = max(get_members(senders), key=lambda node: targets[node] - raised[node])
            raised[sender] += missing
    return raised


def make_exchange_codes(cluster: NodeSet, parts: PartCursors, rates: Mapping[int, float]) -> list[Code]:
    """Return codes that deliver all `parts` at about `rates`. They never cost more than sending the parts uncoded."""
    targets = {node: float(rates.get(node, 0)) for node in get_members(cluster)}
    if len(parts) == 1 or all((cluster & ~holders).bit_count() == 1 for holders in parts):
        # Each sender sends the XOR of the next bytes of every part that it holds.
        operands = {node: take_held_symbols(parts, node, ceil(rate)) for node, rate in targets.items() if rate > 0}
        codes = [code for sender, symbols in operands.items() for code in make_xor_codes(sender, symbols)]
        return [*codes, *send_remainders_uncoded(parts)]
    codes = list(_make_matrix_codes({holders: copy(cursor) for holders, cursor in parts.items()}, targets))
    is_cheaper = count_sent_bytes(codes).total() <= _count_remaining_bytes(parts)
    return codes if is_cheaper else list(send_remainders_uncoded(parts))


def _count_remaining_bytes(parts: PartCursors) -> int:
    return sum(cursor.remaining for cursor in parts.values())


def _make_matrix_codes(parts: PartCursors, targets: dict[int, float]) -> Iterator[Code]:
    """Yield random linear codes for the parts, in batches that are small enough for one matrix."""
    for holders, cursor in parts.items():
        if holders.bit_count() == 1:  # its only holder must send it all, so coding gains nothing
            targets[get_members(holders)[0]] -= cursor.remaining
            yield from send_remainders_uncoded({holders: cursor})

    unsent = [holders for holders, cursor in parts.items() if cursor.remaining]
    total, batch_count = _count_remaining_bytes(parts), ceil(len(unsent) / MAX_PARTS)
    for first in range(batch_count):
        batch = {holders: parts[holders] for holders in unsent[first::batch_count]}
        fraction = _count_remaining_bytes(batch) / total
        yield from _make_batch_codes(batch, {node: max(0, rate) * fraction for node, rate in targets.items()})


def _take_symbols(parts: PartCursors, symbol_counts: Mapping[NodeSet, int], width: int) -> list[Symbol]:
    return [parts[holders].take(width) for holders, count in symbol_counts.items() for _ in range(count)]


def _make_batch_codes(parts: PartCursors, targets: dict[int, float]) -> Iterator[Code]:
    """Yield the codes of the layers, then a code of long symbols for most of the rest, and then shorter ones."""
    sizes = {holders: cursor.remaining for holders, cursor in parts.items()}
    negligible_bytes = sum(sizes.values()) / NEGLIGIBLE_DIVISOR
    if should_split(sizes, len(targets)):
        rates = make_feasible(sizes, {node: round(rate) for node, rate in targets.items()}, targets)
        for width, symbol_counts, rows in split_into_layers(sizes, rates, MAX_SYMBOLS):
            symbols = _take_symbols(parts, symbol_counts, width)
            if sum(rows.values()) == 1:  # then no receiver is missing two symbols
                yield from make_xor_codes(next(iter(rows)), symbols)
            else:
                yield make_random_code(width, symbols, rows)
            targets = {node: max(0, rate - rows.get(node, 0) * width) for node, rate in targets.items()}

    for pass_index in range(MAX_PASSES):
        sizes = {holders: cursor.remaining for holders, cursor in parts.items() if cursor.remaining}
        if len(sizes) < 2 or sum(sizes.values()) <= negligible_bytes:
            break
        rates = make_feasible(sizes, {node: round(rate) for node, rate in targets.items()}, targets)
        width, symbol_counts = _choose_width(sizes, rates)
        rows = _choose_rows(symbol_counts, {node: rate / width for node, rate in rates.items()})

        # The first pass must save some bytes. A later one must save more than its matrices, which every node receives.
        symbol_count, row_count = sum(symbol_counts.values()), sum(rows.values())
        saved_bytes = (symbol_count - row_count) * width
        overhead = 0 if pass_index == 0 else symbol_count * row_count * len(rows)
        if saved_bytes <= overhead:
            break
        yield make_random_code(width, _take_symbols(parts, symbol_counts, width), rows)
        targets = {node: max(0, rate - rows[node] * width) for node, rate in rates.items()}
    yield from send_remainders_uncoded(parts)


def _choose_width(part_sizes: Mapping[NodeSet, int], node_rates: Mapping[int, float]) -> tuple[int, dict[NodeSet, int]]:
    """Return a symbol width of which all sizes and rates are nearly multiples, and each part's symbol count."""
    sizes = np.array(list(part_sizes.values()), float)
    rates = np.array(list(node_rates.values()), float)
    largest, total = sizes.max(), sizes.sum()

    # Each row is a candidate, which splits the largest part into 1, 2, 3... symbols and the others in proportion.
    largest_count = np.arange(1, MAX_SYMBOLS + 1)
    counts = np.round(sizes * largest_count[:, None] / largest)
    wide_enough = largest_count <= max(min(largest, SMALL_SYMBOL_COUNT), largest / MIN_WIDTH)
    counts = counts[wide_enough & (counts.sum(axis=1) <= MAX_SYMBOLS)]

    # A candidate's width is the largest at which every part can fill its symbols.
    width_by_part = np.where(counts > 0, sizes / np.maximum(counts, 1), np.inf)
    widths = width_by_part.min(axis=1, keepdims=True).clip(1)
    size_error = abs(sizes - counts * widths).sum(axis=1)
    rate_error = abs(rates - np.round(rates / widths) * widths).sum(axis=1)
    error = (size_error + rate_error) / total

    fits_exactly = error < EXACT_FIT_TOLERANCE
    if fits_exactly.any():
        best = fits_exactly.argmax()  # the first, which has the fewest symbols
    else:
        symbol_count = counts.sum(axis=1)
        row_count = symbol_count * rates.sum() / total
        matrix_bytes = symbol_count * row_count * len(rates)  # they are in the plan, which crosses the links too
        best = (error + SYMBOL_COST * symbol_count + matrix_bytes / total).argmin()
    symbol_counts = {part: int(count) for part, count in zip(part_sizes, counts[best], strict=True) if count}
    return int(widths[best, 0]), symbol_counts


def _choose_rows(symbol_counts: Mapping[NodeSet, int], targets: Mapping[int, float]) -> dict[int, int]:
    """Return each sender's row count: close to its target, feasible, and minimal."""
    rounded = {node: int(target + 0.5) for node, target in targets.items()}
    rows = make_feasible(symbol_counts, rounded, targets)
    for node in sorted(rows, key=lambda node: targets[node] - rows[node]):
        # An exponential search, because FSCT's rates can be far above what is needed.
        step = 1
        while step:
            reduced_rows = rows | {node: rows[node] - step}
            if reduced_rows[node] >= 0 and is_feasible(symbol_counts, reduced_rows):
                rows = reduced_rows
                step *= 2
            else:
                step //= 2
    return rows

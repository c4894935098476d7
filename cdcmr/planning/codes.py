"""Linear codes over byte ranges of cells: the objects from which schemes build a plan.

A `Code` has *symbols*, which are byte ranges of cells, and *messages*, which are linear combinations of the symbols
over GF(2⁸). This module defines these types and constructs uncoded sends, XORs, padding and random linear codes.
`Plan.from_codes` converts codes to a `Plan`.
"""

import random
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cdcmr.planning.cells import Cell, Round
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.gf256 import solve_linear_system
from cdcmr.utils.nodeset import NodeSet, get_members, has_node

CACHED_DECODERS = 512  # nearly all codes are XORs, which share a few matrices
MIN_SPLIT_BYTES = 4096  # the fixed cost of a message, in bytes; smaller ranges are not split voluntarily
ALL_NODES = -1  # as a node set, it has every bit set
MAX_DRAWS = 50  # if a solvable matrix exists, a random one is solvable with probability above 1/2


class Span(NamedTuple):
    """A byte range of a cell."""

    cell: Cell
    start: int
    length: int


# A concatenation of spans, zero-padded to the code's width. The first span determines the holders and needers.
Symbol = tuple[Span, ...]


class Message(NamedTuple):
    """`rows` linear combinations of a code's symbols, which one node sends to a group."""

    sender: int
    receivers: NodeSet
    rows: int
    matrix: bytes  # rows x symbols, row-major


class Code(NamedTuple):
    """A set of messages that are decoded together, independently of all other codes.

    All byte positions of the symbols use the same coefficients, so a code can be executed in slices of any width.
    """

    width: int  # the bytes in each symbol, and in each row of a message
    symbols: tuple[Symbol, ...]
    messages: tuple[Message, ...]

    def is_solvable_by(self, node: int) -> bool:
        """Return True if `node` can compute every symbol from the symbols it holds and the messages it receives."""
        received = b"".join(message.matrix for message in self.messages if has_node(message.receivers, node))
        held = bytes(has_node(symbol[0].cell.holders, node) for symbol in self.symbols)
        return compute_decoding_matrix(received, held) is not None


@lru_cache(maxsize=CACHED_DECODERS)
def compute_decoding_matrix(received: bytes, held: bytes) -> Bytes | None:
    """Return the matrix that maps (received rows, held symbols) to the other symbols, or None if none exists.

    `received` has the coefficients of all combinations that a node receives, and `held` a flag for each symbol.
    """
    known = [index for index, flag in enumerate(held) if flag]
    unknown = [index for index, flag in enumerate(held) if not flag]
    if not unknown:
        return np.empty((0, 0), np.uint8)
    return solve_linear_system(np.frombuffer(received, np.uint8).reshape(-1, len(held)), unknown, known)


def count_sent_bytes(codes: Iterable[Code]) -> Counter[int]:
    """Return the bytes that each sender broadcasts."""
    sent = Counter[int]()
    for code in codes:
        for message in code.messages:
            sent[message.sender] += message.rows * code.width
    return sent


def get_symbol_length(symbol: Symbol) -> int:
    """Return the length of `symbol` in bytes, excluding padding."""
    return sum(span.length for span in symbol)


def slice_symbol(symbol: Symbol, start: int, stop: int) -> Symbol:
    """Return bytes [start, stop) of `symbol`, truncated at its end."""
    spans = []
    for cell, span_start, span_length in symbol:
        if stop <= 0:
            break
        low, high = max(start, 0), min(stop, span_length)
        if low < high:
            spans.append(Span(cell, span_start + low, high - low))
        # Make the range relative to the next span.
        start, stop = start - span_length, stop - span_length
    return tuple(spans)


class CellCursor:
    """A sequential reader of spans, which ensures that a scheme uses each byte once.

    >>> cell = Cell(holders=0b011, needers=0b100)
    >>> cursor = CellCursor(Span(cell, 0, 10), Span(cell, 50, 10))
    >>> [(span.start, span.length) for span in cursor.take(14)]
    [(0, 10), (50, 4)]
    >>> cursor.remaining
    6
    """

    def __init__(self, *spans: Span) -> None:
        self._spans = spans
        self._position = 0
        self.remaining = get_symbol_length(spans)

    def take(self, count: int) -> Symbol:
        """Consume and return the next `count` bytes, or all remaining bytes if there are fewer."""
        count = min(count, self.remaining)
        start = self._position
        self._position += count
        self.remaining -= count
        return slice_symbol(self._spans, start, self._position)


PartCursors = Mapping[NodeSet, CellCursor]  # the unsent bytes of a cluster, keyed by the nodes in it that hold them


def make_round_cursors(round_: Round) -> PartCursors:
    """Return a cursor at the start of each cell of `round_`."""
    return {holders: CellCursor(Span(round_.get_cell(holders), 0, size)) for holders, size in round_.sizes.items()}


def take_held_symbols(parts: PartCursors, sender: int, width: int) -> list[Symbol]:
    """Consume up to `width` bytes of each non-empty part that `sender` holds, and return them as symbols."""
    return [cursor.take(width) for holders, cursor in parts.items() if cursor.remaining and has_node(holders, sender)]


def collect_needers(symbols: Sequence[Symbol]) -> NodeSet:
    """Return the union of the needers of `symbols`."""
    nodes = 0
    for symbol in symbols:
        nodes |= symbol[0].cell.needers
    return nodes


def make_xor_codes(sender: int, operands: Sequence[Symbol], to: NodeSet = ALL_NODES) -> Iterator[Code]:
    """Yield the codes that send the XOR of `operands` to their needers among `to`. A single operand goes uncoded.

    There is a code for each segment, as `plan_builder` defines them. Addition in GF(2⁸) is XOR, so its matrix is a row
    of ones.
    """
    lengths = list(map(get_symbol_length, operands))
    width = max(lengths, default=0)
    boundaries = {0, width, *(length for length in lengths if width - length >= MIN_SPLIT_BYTES)}
    for start, stop in pairwise(sorted(boundaries)):
        symbols = tuple(symbol for operand in operands if (symbol := slice_symbol(operand, start, stop)))
        if receivers := collect_needers(symbols) & to:
            yield Code(stop - start, symbols, (Message(sender, receivers, 1, b"\1" * len(symbols)),))


def send_remainders_uncoded(parts: PartCursors, to: NodeSet = ALL_NODES) -> Iterator[Code]:
    """Yield codes that send the remaining bytes of each of `parts` uncoded, split evenly among its holders."""
    for holders, cursor in parts.items():
        senders = get_members(holders)
        if cursor.remaining >= MIN_SPLIT_BYTES * len(senders):
            for index, sender in enumerate(senders):
                yield from make_xor_codes(sender, [cursor.take(cursor.remaining // (len(senders) - index))], to)
        elif symbol := cursor.take(cursor.remaining):
            # Too small to split. The hash selects different senders for different cells, which balances small cells.
            yield from make_xor_codes(senders[hash(symbol[0]) % len(senders)], [symbol], to)


def make_random_code(width: int, symbols: Sequence[Symbol], rows: Mapping[int, int]) -> Code:
    """Return a code in which each sender sends `rows[sender]` random combinations of the symbols that it holds.

    A random matrix over GF(2⁸) is singular too often to ignore, so the coefficients are redrawn until every needer can
    decode. After `MAX_DRAWS` failures the last code is returned, and `check_plan` rejects it.
    """
    generator = random.Random(len(symbols))  # seeded, so that the same cells always give the same plan
    for _ in range(MAX_DRAWS):
        messages = []
        for sender, count in rows.items():
            held = [has_node(symbol[0].cell.holders, sender) for symbol in symbols]
            if count and any(held):
                drawn = np.frombuffer(generator.randbytes(count * len(held)), np.uint8).reshape(count, -1)
                matrix = np.where(held, drawn, 0)
                receivers = collect_needers([symbol for symbol, is_held in zip(symbols, held, strict=True) if is_held])
                messages.append(Message(sender, receivers, count, matrix.tobytes()))
        code = Code(width, tuple(symbols), tuple(messages))
        if all(code.is_solvable_by(node) for node in get_members(collect_needers(symbols))):
            break
    return code

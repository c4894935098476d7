"""The public API for user-defined schemes: `Shuffle` and `Piece`.

A scheme describes messages, and never sees how a `Plan` is stored. Each call is validated immediately, so that an error
can name the source line in the user's code.
"""

import operator
import os
import sys
import traceback
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise, product
from numbers import Integral
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from cdcmr.errors import InputError, check_minimum, check_range
from cdcmr.planning.cells import Cell, CellSizes
from cdcmr.planning.codes import (
    Code,
    Message,
    Span,
    Symbol,
    get_symbol_length,
    make_random_code,
    make_xor_codes,
    slice_symbol,
)
from cdcmr.utils.nodeset import NodeSet, format_nodeset, get_members, has_node, to_nodeset
from cdcmr.utils.user_files import PACKAGE_DIRECTORY, is_user_file

MAX_SPANS_SHOWN = 2  # the spans of a joined piece that an error message lists
MAX_COMBINED = 1024  # the limit on pieces and on rows per call: decoding work per byte is their product

Matrix = Sequence[Sequence[int]]


class Piece:
    """Some bytes of the values that the ranks in `holders` have mapped and those in `needers` need.

    A scheme gets its pieces from a `Shuffle`, and never sees the bytes themselves. It can measure a piece with `len`,
    divide it with a slice or `split`, and join it to others with `+` or `sum`.

    Attributes:
        holders: The ranks that hold all of the piece.
        needers: The ranks that need all of it.

    Example:
        >>> from cdcmr import Shuffle
        >>> piece = Shuffle({(0b011, 0b100): 100}, nodes=3).cell(holders={0, 1}, needers={2})
        >>> len(piece), sorted(piece.holders), sorted(piece.needers)
        (100, [0, 1], [2])
    """

    def __init__(self, cell: Cell, spans: Symbol) -> None:
        self._cell = cell  # the common holders and needers of all spans; for a joined piece, maybe no real cell
        self._spans = tuple(span for span in spans if span.length)
        self._length = get_symbol_length(spans)
        self.holders: frozenset[int] = frozenset(get_members(cell.holders))
        self.needers: frozenset[int] = frozenset(get_members(cell.needers))

    def __len__(self) -> int:
        """Return the number of bytes. In `cdcmr plan`, which reads no data, sizes are only in proportion.

        Example:
            >>> from cdcmr import Shuffle
            >>> shuffle = Shuffle({(0b011, 0b100): 100}, nodes=3)
            >>> len(shuffle.cell({0, 1}, {2}))
            100
        """
        return self._length

    def __getitem__(self, part: slice) -> "Piece":
        """Return a byte range of the piece.

        Args:
            part: A slice with no step. As with a list, it may count from the end or reach past it.

        Returns:
            A piece with the same holders and needers, which may be empty.

        Raises:
            InputError: If `part` is an index, or a slice with a step.

        Example:
            >>> from cdcmr import Shuffle
            >>> shuffle = Shuffle({(0b011, 0b100): 100}, nodes=3)
            >>> shuffle.cell({0, 1}, {2})[-30:]
            bytes 70:100 of the cell {0,1} -> {2}
        """
        if not isinstance(part, slice) or part.step not in (None, 1):
            raise InputError("a piece can only be sliced, as in piece[start:stop]; for one piece, write [piece]")
        start, stop, _ = part.indices(len(self))
        return Piece(self._cell, slice_symbol(self._spans, start, stop))

    def __add__(self, other: "Piece") -> "Piece":
        """Join two pieces end to end. They may come from different cells.

        Args:
            other: The piece that follows this one. If either is empty, the result is the other one.

        Returns:
            A piece whose holders are the nodes that hold both.

        Raises:
            InputError: If the pieces have different needers, or no holder in common.

        Example:
            >>> from cdcmr import Shuffle
            >>> shuffle = Shuffle({(0b011, 0b100): 100, (0b001, 0b100): 40}, nodes=3)
            >>> joined = shuffle.cell({0, 1}, {2}) + shuffle.cell({0}, {2})
            >>> len(joined), sorted(joined.holders)
            (140, [0])
            >>> joined[90:110]
            bytes 90:100 of the cell {0,1} -> {2} + bytes 0:10 of the cell {0} -> {2}
        """
        if not isinstance(other, Piece):
            raise InputError(f"a piece can only be joined to another piece, not to a {type(other).__name__}")
        if not self or not other:
            return self or other
        if self.needers != other.needers:
            raise InputError(f"cannot join {self} and {other}: they have different needers")
        holders = self._cell.holders & other._cell.holders
        if not holders:
            raise InputError(f"cannot join {self} and {other}: no node holds both")
        return Piece(Cell(holders, self._cell.needers), self._spans + other._spans)

    def __radd__(self, other: int) -> "Piece":
        """Let `sum` join pieces. It starts by adding the first one to 0.

        Example:
            >>> from cdcmr import Shuffle
            >>> shuffle = Shuffle({(0b011, 0b100): 100}, nodes=3)
            >>> len(sum(shuffle.cell({0, 1}, {2}).split(4)[:3]))
            75
        """
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def split(self, count: int) -> list["Piece"]:
        """Split the piece into equal parts.

        Args:
            count: The number of parts.

        Returns:
            The parts in order. Their sizes differ by at most one byte.

        Raises:
            InputError: If `count` is not a positive integer.

        Example:
            >>> from cdcmr import Shuffle
            >>> shuffle = Shuffle({(0b011, 0b100): 100}, nodes=3)
            >>> [len(part) for part in shuffle.cell({0, 1}, {2}).split(3)]
            [33, 33, 34]
        """
        if not isinstance(count, Integral):
            raise InputError(f"the number of pieces must be an integer, not {count!r}")
        check_minimum("the number of pieces", count, 1)
        boundaries = [len(self) * index // int(count) for index in range(count + 1)]
        return [self[start:stop] for start, stop in pairwise(boundaries)]

    def __repr__(self) -> str:
        spans = self._spans or (Span(self._cell, 0, 0),)
        parts = [describe_span(span) for span in spans[:MAX_SPANS_SHOWN]]
        if len(spans) > MAX_SPANS_SHOWN:
            parts.append(f"{len(spans) - MAX_SPANS_SHOWN:,} more")
        return " + ".join(parts)


def describe_span(span: Span) -> str:
    """Format `span` for an error message."""
    cell, start, length = span
    return (
        f"bytes {start}:{start + length} of the cell {format_nodeset(cell.holders)} -> {format_nodeset(cell.needers)}"
    )


class ShufflePlacement(NamedTuple):
    """The placement as a scheme sees it, in `Shuffle.placement`."""

    holders: dict[str, frozenset[int]]  # the ranks that map each file, by its name, in input order
    reducers: list[frozenset[int]]  # the ranks that run each reduce function


class Shuffle:
    """The cells of one shuffle, and the messages that a scheme asks for.

    cdcmr makes one and passes it to your function. Each needer must get each byte once, from messages that it can
    decode with what it has mapped.

    Args:
        cells: The bytes of each cell, by its holders and needers. Both are bit masks, in which bit k is rank k.
        nodes: The number of ranks.
        placement: The placement from which the cells come, if there is one.

    Attributes:
        nodes: The number of ranks.
        placement: Its `holders` has the ranks that map each file, by name, and its `reducers` has the ranks that run
            each reduce function. It is None in an `Exchange`, which has no files.
        cells: A `Piece` for each cell that is not empty, in a fixed order.

    Example:
        >>> Shuffle({(0b011, 0b100): 100, (0b101, 0b010): 80}, nodes=3).cells
        [bytes 0:100 of the cell {0,1} -> {2}, bytes 0:80 of the cell {0,2} -> {1}]
    """

    def __init__(self, cells: CellSizes, nodes: int, placement: ShufflePlacement | None = None) -> None:
        self.nodes = nodes
        self.placement = placement
        self._sizes = cells
        self.cells: list[Piece] = [self._make_piece(Cell(*cell)) for cell in sorted(cells)]
        self._codes: list[tuple[Code, SourceLocation | None]] = []  # each with the call that made it
        self._send_rest_uncoded = False

    def cell(self, holders: Iterable[int], needers: Iterable[int]) -> Piece:
        """Look up a cell.

        Args:
            holders: All the ranks that have mapped the values.
            needers: All the ranks that need them.

        Returns:
            The whole cell. It is empty if there are no such values.

        Raises:
            InputError: If either argument is not a collection of this shuffle's ranks.

        Example:
            >>> shuffle = Shuffle({(0b011, 0b100): 100}, nodes=3)
            >>> len(shuffle.cell({0, 1}, {2})), len(shuffle.cell({0}, {2}))
            (100, 0)
        """
        return self._make_piece(
            Cell(self._validate_ranks("holders", holders), self._validate_ranks("needers", needers))
        )

    def xor(self, sender: int, pieces: Iterable[Piece], to: Iterable[int] | None = None) -> None:
        """Send the XOR of some pieces to their needers. A single piece goes uncoded.

        Args:
            sender: The rank that sends. It must hold every piece.
            pieces: The operands. Shorter ones are padded with zeros, and empty ones are left out.
            to: If given, only the needers among these ranks get the message. If it is empty, nothing is sent.

        Raises:
            InputError: If the sender does not hold a piece, a receiver is missing any piece but the one it needs,
                or `to` names only nodes that need none of the pieces.

        Example:
            >>> shuffle = Shuffle({(0b011, 0b100): 100, (0b101, 0b010): 80}, nodes=3)
            >>> shuffle.xor(0, shuffle.cells)
            >>> shuffle.xor(1, shuffle.cells)
            Traceback (most recent call last):
            cdcmr.errors.InputError: node 1 cannot send bytes 0:80 of the cell {0,2} -> {1}, which it does not hold
        """
        pieces, sender = _validate_pieces(pieces), self._validate_rank(sender)
        missing_by_receiver = self._find_missing_pieces(pieces, to)
        _require_held(sender, pieces)
        for node, (first, *others) in missing_by_receiver.items():
            if others:
                raise InputError(f"node {node} cannot decode this XOR: it is missing both {first} and {others[0]}")
        self._add_codes(make_xor_codes(sender, [piece._spans for piece in pieces], to_nodeset(missing_by_receiver)))

    def combine(
        self, pieces: Iterable[Piece], rows: Mapping[int, int] | Mapping[int, Matrix], to: Iterable[int] | None = None
    ) -> None:
        """Send linear combinations of pieces over GF(2⁸), from which each needer solves for its missing pieces.

        Args:
            pieces: At most 1,024 pieces. Shorter ones are padded with zeros.
            rows: What each sender sends. Either every sender has a matrix, with a column for each piece and entries
                from 0 to 255. Or every sender has a number, and sends that many random combinations of the pieces
                that it holds, which are drawn until all receivers can solve them.
            to: If given, only the needers among these ranks get the messages. If it is empty, nothing is sent.

        Raises:
            InputError: If a sender uses a piece that it does not hold or holds only part of a joined piece, a receiver
                cannot solve for its missing pieces, or `to` names only nodes that need none of the pieces.

        Example:
            >>> shuffle = Shuffle({(0b0011, 0b1100): 100}, nodes=4)
            >>> halves = shuffle.cells[0].split(2)
            >>> shuffle.combine(halves, {0: [[1, 1]], 1: [[1, 2]]}, to={2})
            >>> shuffle.combine(halves, {0: 1, 1: 1}, to={3})
        """
        all_pieces = _validate_pieces(pieces)
        check_range("the number of pieces in one call", len(all_pieces), 0, MAX_COMBINED)
        missing_by_receiver = self._find_missing_pieces(all_pieces, to)
        if not missing_by_receiver:
            return
        if not hasattr(rows, "items"):
            raise InputError(f"`rows` must be a dict by sender, as in {{0: 2}}, not a {type(rows).__name__}")
        rows_by_rank = {self._validate_rank(sender): value for sender, value in rows.items()}
        code = _make_proxy_code(all_pieces, rows_by_rank, to_nodeset(missing_by_receiver))
        for message, piece in product(code.messages, all_pieces):  # a plan cannot represent a partly held symbol
            if len({has_node(span.cell.holders, message.sender) for span in piece._spans}) > 1:
                raise InputError(
                    f"node {message.sender} holds only part of {piece}; a sender must hold all of a piece or none"
                )
        for node, missing in missing_by_receiver.items():
            if not code.is_solvable_by(node):
                raise InputError(
                    f"node {node} cannot decode these combinations: it is missing {len(missing)} of the pieces, "
                    "and gets fewer that are independent in those"
                )
        self._add_codes([code._replace(symbols=tuple(piece._spans for piece in all_pieces if piece))])

    def send_rest(self) -> None:
        """Send uncoded all bytes that no message has delivered to a needer when the scheme returns.

        Without this call, such bytes are an error. It may come before or after the other calls.

        Example:
            >>> import cdcmr
            >>> def lazy(shuffle):
            ...     shuffle.send_rest()
            >>> cdcmr.plan({"nodes": [{"files": ["a"]}, {"files": ["b"]}]}, scheme=lazy).loads["lazy()"]
            0.5
        """
        self._send_rest_uncoded = True

    def _make_piece(self, cell: Cell) -> Piece:
        """Return all of `cell` as a piece, which may be empty."""
        return Piece(cell, (Span(cell, 0, self._sizes.get(cell, 0)),))

    def _find_missing_pieces(self, pieces: list[Piece], to: Iterable[int] | None) -> dict[int, list[Piece]]:
        """Return the non-empty `pieces` that each receiver does not hold. The receivers are the needers among `to`."""
        needers = to_nodeset(node for piece in pieces if piece for node in piece.needers)
        chosen = needers if to is None else self._validate_ranks("to", to)
        # Whether a piece is empty depends on the data, so addressing the needer of an empty piece is not an error.
        if chosen and needers and not any(chosen & piece._cell.needers for piece in pieces):
            raise InputError(
                f"no node of to={format_nodeset(chosen)} needs any of these pieces, "
                f"whose needers are {format_nodeset(needers)}; a node can only receive what it needs"
            )
        missing_by_receiver = {}
        for node in get_members(needers & chosen):
            missing_by_receiver[node] = [piece for piece in pieces if piece and node not in piece.holders]
            for piece in missing_by_receiver[node]:
                if node not in piece.needers:
                    raise InputError(f"node {node} cannot decode this message: it neither holds nor needs {piece}")
        return missing_by_receiver

    def _add_codes(self, codes: Iterable[Code]) -> None:
        location = find_user_location(traceback.walk_stack(sys._getframe()))
        self._codes += [(code, location) for code in codes]

    def _validate_rank(self, node: int) -> int:
        try:
            rank = operator.index(node)
        except TypeError:
            raise InputError(f"a node is one rank, from 0 to {self.nodes - 1}, not {node!r}") from None
        check_range("a node", rank, 0, self.nodes - 1)
        return rank

    def _validate_ranks(self, argument: str, nodes: Iterable[int]) -> NodeSet:
        if isinstance(nodes, Integral):
            raise InputError(f"`{argument}` takes a collection of ranks; for one rank, write [{nodes}]")
        return to_nodeset(map(self._validate_rank, nodes))


def _validate_pieces(pieces: Iterable[Piece]) -> list[Piece]:
    """Return the pieces as a list. Raises `InputError` if any is not a `Piece`."""
    all_pieces = list(pieces)
    for piece in all_pieces:
        if not isinstance(piece, Piece):
            raise InputError(f"a message is made of pieces of `shuffle.cells`, not of a {type(piece).__name__}")
    return all_pieces


def _require_held(sender: int, pieces: list[Piece]) -> None:
    for piece in pieces:
        if piece and sender not in piece.holders:
            raise InputError(f"node {sender} cannot send {piece}, which it does not hold")


def _make_proxy_code(all_pieces: list[Piece], rows: Mapping[int, Any], receivers: NodeSet) -> Code:
    """Return the code that `rows` describes, without empty pieces and without messages that have no receivers.

    Each symbol is a proxy, with a piece's holders and those of its needers that are `receivers`. `codes` takes both
    from a symbol's first span, which would give too many holders for a joined piece, and too many needers with `to`.
    """
    pieces = [piece for piece in all_pieces if piece]
    width = max(map(len, pieces))
    symbols = [(Span(Cell(piece._cell.holders, piece._cell.needers & receivers), 0, width),) for piece in pieces]
    if all(isinstance(count, Integral) for count in rows.values()):
        counts = {sender: int(count) for sender, count in rows.items()}
        for count in [*counts.values(), sum(counts.values())]:
            check_range("the number of combinations", count, 0, MAX_COMBINED)
        messages = make_random_code(width, symbols, counts).messages
    else:
        messages = tuple(_make_matrix_message(sender, value, all_pieces, receivers) for sender, value in rows.items())
    return Code(width, tuple(symbols), tuple(message for message in messages if message.receivers))


def _make_matrix_message(sender: int, value: Matrix, pieces: list[Piece], receivers: NodeSet) -> Message:
    """Return the message of a user's matrix, to those `receivers` that need a piece with a non-zero column."""
    try:
        matrix = np.array(value)
    except ValueError:  # the rows differ in length
        matrix = np.array([])
    is_integer = matrix.dtype.kind in "biu"  # boolean, signed or unsigned
    if matrix.shape[1:] != (len(pieces),) or not is_integer or (matrix != matrix.astype(np.uint8)).any():
        raise InputError(
            f"node {sender} needs a matrix of integers from 0 to 255, with {len(pieces)} in each row, "
            "unless every sender is given a number"
        )
    check_range("the number of combinations", len(matrix), 0, MAX_COMBINED)
    used = [piece for piece, column in zip(pieces, matrix.T, strict=True) if piece and column.any()]
    _require_held(sender, used)
    needers = to_nodeset(node for piece in used for node in piece.needers)
    columns = matrix.astype(np.uint8)[:, list(map(bool, pieces))]
    return Message(sender, needers & receivers, len(matrix), columns.tobytes())


class SourceLocation(NamedTuple):
    """A line of a user's code."""

    file: str
    line: int


def format_user_traceback(error: BaseException, files: Iterable[str]) -> str | None:
    """Format the traceback of `error` without cdcmr's frames. Return None if it has no frame in `files`."""
    summary = traceback.TracebackException.from_exception(error)
    paths = set(map(os.path.abspath, files))
    for index, entry_frame in enumerate(summary.stack):
        if entry_frame.filename in paths:
            summary.stack[:] = [
                frame for frame in summary.stack[index:] if not frame.filename.startswith(PACKAGE_DIRECTORY)
            ]
            return "".join(summary.format()).rstrip()
    return None


def find_user_location(frames: Iterable[tuple[FrameType, int]]) -> SourceLocation | None:
    """Return the location of the first of `frames` that belongs neither to cdcmr nor to a library."""
    locations = (SourceLocation(frame.f_code.co_filename, line) for frame, line in frames)
    return next((location for location in locations if is_user_file(location.file)), None)

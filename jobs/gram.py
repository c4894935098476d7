"""The Gram matrix XᵀX of a tall matrix X whose rows are spread over .npy files.

Function q sums one band of the result's rows. Each band is reduced on two nodes, as it would be
where the next step of a solver needs it in two places. Several nodes then need each value, so
the shuffle codes them in GF(2^8) and not by XOR alone. Output: `row<TAB>[numbers]`.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cdcmr import InputError, InputFile, context

NPY = True
REDUCERS = 2

Matrix = NDArray[np.float64]

_CHUNK_ROWS = 2048  # multiplied at a time. The bound on the rounding error is proportional to it
_MAX_EINSUM_COLUMNS = 24  # up to here, splitting costs more than BLAS saves
_HIGH_BITS, _LOW_BITS = 26, 27  # of the norms of vectors of integers, whose dot products must fit in 53 bits
_MIN_NORM, _MAX_NORM = 2.0**-400, 2.0**400  # of a column whose products can neither underflow nor overflow
_MIN_COSINE = 2.0**-18  # of two columns; below it, the rounded bits could be a visible part of their product


def sample(file: InputFile) -> tuple[str, int]:
    """Return a file's name and its number of columns."""
    rows = next(file.arrays(1), None)  # one row is enough, but a range may have none
    if rows is None:
        rows = file.array()
    if rows.ndim != 2 or rows.dtype.kind not in "biuf":
        raise InputError(f"{file.name} must hold one matrix of real numbers")
    return file.name, rows.shape[1]


def prepare(samples: Sequence[tuple[str, int]]) -> int:
    """Return the number of columns, after checking that all files have the same."""
    first_name, columns = samples[0]
    for name, other_columns in samples:
        if other_columns != columns:
            raise InputError(f"{name} has {other_columns} columns, but {first_name} has {columns}")
    return columns


def map_files(files: Iterable[InputFile]) -> list[Matrix]:
    """Return the Gram matrix of these files' rows, as one band for each function."""
    column_count = context.shared
    total = np.zeros((column_count, column_count))
    for file in files:
        for rows in file.arrays(8 * _CHUNK_ROWS * column_count):
            for start in range(0, len(rows), _CHUNK_ROWS):
                total += _compute_gram(np.asarray(rows[start : start + _CHUNK_ROWS], np.float64))
    return np.array_split(total, context.functions)


@np.errstate(all="ignore")
def _compute_gram(rows: Matrix) -> Matrix:
    """Return `rows.T @ rows`, with the same bits on every processor, since replicas must agree.

    BLAS sums in an order that depends on the processor, and `einsum` is many times slower. But the order is irrelevant
    if no sum is rounded. So each column is split into a high and a low part, each a vector of integers times a power
    of two, whose products are exact (Ozaki's scheme). What remains is of the order of a dot product's rounding error.
    """
    if rows.shape[1] <= _MAX_EINSUM_COLUMNS:
        return _multiply_without_blas(rows)
    squares = np.einsum("ni,ni->i", rows, rows)
    norms = np.sqrt(squares)
    norms[(norms < _MIN_NORM) | (norms > _MAX_NORM)] = np.nan
    units = np.ldexp(1.0, np.frexp(norms)[1] - _HIGH_BITS)
    high = _round_to_multiples(rows, units)
    low = rows - high
    gram: Matrix = high.T @ high
    if not (low[0].any() or low.any() or high[:, np.isnan(norms)].any()):  # small integers, for example
        return gram
    low_norms = 0.51 * units * np.sqrt(len(rows))  # an upper bound, with a margin for the rounding of both parts
    cross = high.T @ _round_to_multiples(low, np.ldexp(1.0, np.frexp(low_norms)[1] - _LOW_BITS), out=low)
    gram += cross + cross.T
    np.fill_diagonal(gram, squares)  # here the omitted `low.T @ low` would be a bias

    left, right = np.nonzero(~(np.abs(gram) >= np.outer(norms, _MIN_COSINE * norms)))  # with those that are NaN
    if len(left) > gram.size / 8:
        return _multiply_without_blas(rows)
    for start in range(0, len(left), len(gram)):  # in batches, which are no larger than `rows`
        i, j = left[start : start + len(gram)], right[start : start + len(gram)]
        gram[i, j] = np.einsum("ni,ni->i", rows[:, i], rows[:, j])
    return gram


def _multiply_without_blas(rows: Matrix) -> Matrix:
    columns = np.ascontiguousarray(rows.T)
    return np.asarray(np.einsum("in,jn->ij", columns, columns))


def _round_to_multiples(matrix: Matrix, units: Matrix, out: Matrix | None = None) -> Matrix:
    """Round each column to multiples of its unit, a power of two, by adding a number whose last bit is that unit."""
    offsets = 1.5 * 2.0**52 * units
    rounded: Matrix = np.add(matrix, offsets, out=out)
    rounded -= offsets
    return rounded


def reduce_function(function: int, buffers: Sequence[NDArray[np.uint8]]) -> Iterator[bytes]:
    """Sum one band over all files, and yield a line for each of its rows."""
    columns = context.shared
    rows = np.array_split(np.arange(columns), context.functions)[function]
    band = np.zeros((len(rows), columns))
    for buffer in buffers:
        band += buffer.view(np.float64).reshape(band.shape)
    for row, values in zip(rows, band, strict=True):
        yield f"{row}\t{values.tolist()}\n".encode()

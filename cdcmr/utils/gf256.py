"""Arithmetic and small matrices over the field GF(2^8).

The modulus is x^8 + x^4 + x^3 + x^2 + 1, as in ISA-L and galois. Addition is XOR.
`PRODUCT[a, b]` is a times b, and `INVERSE[a]` is 1 / a. Zero has no inverse, and its entry is 0.

>>> int(PRODUCT[2, 128]), int(PRODUCT[7, INVERSE[7]])
(29, 1)
"""

import numpy as np

from cdcmr.utils.buffers import Bytes

FIELD_SIZE = 256
_MODULUS = 0x11D  # the polynomial above, with a bit for each coefficient
_PERIOD = FIELD_SIZE - 1  # the powers of 2 are the nonzero elements, in a cycle of this length


def _build_tables() -> tuple[Bytes, Bytes]:
    """Return the tables of products and of inverses, which are computed by adding and negating logarithms."""
    powers = [1]
    while len(powers) < 2 * _PERIOD:  # two periods, so that a sum of two logarithms needs no reduction
        doubled = powers[-1] << 1
        powers.append(doubled ^ _MODULUS if doubled >= FIELD_SIZE else doubled)
    exp = np.array(powers, np.uint8)
    log = np.argsort(exp[:_PERIOD])  # log[x - 1] is the logarithm of x
    product = np.zeros((FIELD_SIZE, FIELD_SIZE), np.uint8)
    product[1:, 1:] = exp[log[:, None] + log]
    inverse = np.zeros(FIELD_SIZE, np.uint8)
    inverse[1:] = exp[_PERIOD - log]
    return product, inverse


PRODUCT, INVERSE = _build_tables()


def build_vandermonde_matrix(row_count: int, column_count: int) -> Bytes:
    """Return the powers 0 … `row_count` − 1 of distinct points. Any `row_count` of its columns are independent.

    >>> build_vandermonde_matrix(3, 4).tolist()
    [[1, 1, 1, 1], [0, 1, 2, 3], [0, 1, 4, 5]]
    """
    if column_count > FIELD_SIZE:
        raise ValueError(f"GF(2^8) has {FIELD_SIZE} points, not {column_count}")
    matrix = np.ones((row_count, column_count), np.uint8)
    for power in range(1, row_count):
        matrix[power] = PRODUCT[matrix[power - 1], np.arange(column_count)]
    return matrix


def solve_linear_system(matrix: Bytes, unknown: list[int], known: list[int]) -> Bytes | None:
    """Given y = matrix · x, return the matrix D with x[unknown] = D · (y, x[known]), or None if there is none.

    If y = x0 + 2 · x1, then x0 = 1 · y + 2 · x1, since subtraction is addition in this field:

    >>> solve_linear_system(np.uint8([[1, 2]]), unknown=[0], known=[1]).tolist()
    [[1, 2]]
    """
    system = np.hstack([matrix[:, unknown], np.eye(len(matrix), dtype=np.uint8), matrix[:, known]])
    # Gauss-Jordan elimination makes the columns of the unknowns the identity.
    for column in range(len(unknown)):
        candidates = np.flatnonzero(system[column:, column])
        if not len(candidates):
            return None
        pivot = column + candidates[0]
        # Scale the pivot row to start with 1, clear the column with it, and swap it into row `column`.
        pivot_row = PRODUCT[INVERSE[system[pivot, column]]].take(system[pivot, column:])
        system[pivot] = system[column]
        system[:, column:] ^= PRODUCT[system[:, column]].take(pivot_row, axis=1)
        system[column, column:] = pivot_row
    return system[: len(unknown), len(unknown) :]

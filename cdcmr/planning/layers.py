"""Split the data exchange within a set of nodes into layers, each of which is a code of a few symbols.

The cost of coding a byte grows with the symbol count of its code. A single code for parts of unequal size needs many
symbols, because only a short symbol divides all sizes. Several codes with different widths need few.

Sizes and rates are feasible if every proper subset of the nodes sends at least as much as only its members hold (see
`data_exchange`). These constraints are linear, so the feasible points (sizes, rates) form a cone. By Carathéodory's
theorem each point is a sum of extreme rays of the cone, at most one per dimension. A ray is nearly always a multiple of
a vector of small integers, which are the symbol and row counts of a layer. The layers together do not exceed the rates.

Here node 0 holds three parts, and the nodes 1, 2 and 3 hold one each. No long symbol divides both sizes. But 701 bytes
of each part are sent as two combinations of three symbols, and the rest of the largest part is sent uncoded:

>>> sizes = {0b0011: 1009, 0b0101: 701, 0b1001: 701}
>>> for layer in sorted(split_into_layers(sizes, {0: 1710, 1: 0, 2: 0, 3: 0}, max_symbols=8)):
...     print(layer)
Layer(width=308, symbol_counts={3: 1}, rows={0: 1})
Layer(width=701, symbol_counts={3: 1, 5: 1, 9: 1}, rows={0: 2})
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cdcmr.utils.arrays import FloatArray, IntArray
from cdcmr.utils.nodeset import NodeSet, has_node

MAX_NODES = 12  # there is a constraint for each subset of the nodes
# The search takes about (dimension count)² steps. One step takes about as long as coding this many bytes in a code of
# many symbols.
BYTES_PER_STEP = 1024

ZERO_TOLERANCE = 1e-9  # anything smaller is rounding error, in vectors whose length is about 1
INTEGER_TOLERANCE = 1e-4  # a count within this distance of an integer is rounded to it


class Layer(NamedTuple):
    """The shape of one code."""

    width: int
    symbol_counts: dict[NodeSet, int]  # by part
    rows: dict[int, int]  # by sender


def should_split(sizes: Mapping[NodeSet, int], node_count: int) -> bool:
    """Return True if layers would save more coding time than the search for them takes."""
    return node_count <= MAX_NODES and sum(sizes.values()) >= BYTES_PER_STEP * (len(sizes) + node_count) ** 2


def split_into_layers(sizes: Mapping[NodeSet, int], rates: Mapping[int, int], max_symbols: int) -> Iterator[Layer]:
    """Yield decodable layers that fit within `sizes` and the feasible `rates`.

    Widths are rounded down, and a ray that needs more than `max_symbols` symbols is skipped.
    """
    constraints = _build_constraints(list(sizes), list(rates))
    point = np.array([*sizes.values(), *rates.values()], float)
    for rate in range(len(sizes), len(point)):  # remove slack, which would give less efficient layers
        point[rate] -= (constraints @ point)[constraints[:, rate] > 0].min()

    # The search uses floating point, so each layer is verified in integers: it must be decodable, and it must fit.
    remaining_bytes = dict(sizes)
    for ray, amount in _decompose(point, constraints):
        counts = _find_integer_multiple(ray, len(sizes), max_symbols)
        if counts is None or (constraints @ counts).min() < 0:
            continue
        symbol_counts = _select_positive(sizes, counts[: len(sizes)])
        rows = _select_positive(rates, counts[len(sizes) :])
        max_width = min(remaining_bytes[part] // count for part, count in symbol_counts.items())
        width = min(int(amount / counts.sum() + INTEGER_TOLERANCE), max_width)
        if width:
            for part, count in symbol_counts.items():
                remaining_bytes[part] -= count * width
            yield Layer(width, symbol_counts, rows)


def _select_positive(keys: Iterable[int], counts: IntArray) -> dict[int, int]:
    return {key: count for key, count in zip(keys, counts.tolist(), strict=True) if count > 0}


def _build_constraints(parts: list[NodeSet], nodes: list[int]) -> FloatArray:
    """Return the matrix C for which a point (sizes, rates) is feasible if and only if C · point ≥ 0."""
    proper_subsets = np.arange(2 ** len(nodes) - 1)
    is_member = proper_subsets[:, None] >> np.arange(len(nodes)) & 1
    holds = np.array([[has_node(part, node) for part in parts] for node in nodes])
    is_enclosed = (1 - is_member) @ holds == 0
    rate_constraints = np.hstack([-1.0 * is_enclosed, is_member])
    sign_constraints = np.eye(len(parts) + len(nodes))
    return np.vstack([sign_constraints, rate_constraints[is_enclosed.any(axis=1)]])


def _decompose(point: FloatArray, constraints: FloatArray) -> Iterator[tuple[FloatArray, float]]:
    """Yield (ray, amount) pairs whose weighted sum is `point`. The entries of each extreme ray sum to 1.

    Each ray is subtracted until one more constraint becomes active, so the remainder is in a face of one dimension
    less. A face is represented by the projection matrix onto its span.
    """
    face = np.eye(len(point))
    for active in constraints[constraints @ point == 0]:
        face = _restrict_projection(face, active)
    for _ in range(_get_dimension(face)):
        if point.sum() < 1:  # less than one byte remains
            return
        ray = _find_extreme_ray(point / point.sum(), face, constraints)
        amount, active = _find_max_step(point, -ray, constraints)
        yield ray, amount
        point, face = point - amount * ray, _restrict_projection(face, active)


def _find_extreme_ray(point: FloatArray, face: FloatArray, constraints: FloatArray) -> FloatArray:
    """Return an extreme ray of `face`, by moving `point` from one facet to the next while its sum stays constant."""
    free_directions = _restrict_projection(face, np.ones(len(point)))
    for _ in range(_get_dimension(free_directions)):
        # Large entries grow and small ones vanish, which leads to a ray with few parts and a large amount.
        direction = free_directions @ point
        if np.linalg.norm(direction) < INTEGER_TOLERANCE:  # all entries are equal, so any direction will do
            direction = free_directions[free_directions.diagonal().argmax()]
        direction = direction / np.linalg.norm(direction)
        distance, active = _find_max_step(point, direction, constraints)
        point, free_directions = point + distance * direction, _restrict_projection(free_directions, active)
    return point


def _find_max_step(point: FloatArray, direction: FloatArray, constraints: FloatArray) -> tuple[float, FloatArray]:
    """Return the largest feasible step from `point` along `direction`, and the constraint that limits it."""
    descent = -(constraints @ direction)
    decreasing = np.flatnonzero(descent > ZERO_TOLERANCE * len(point))
    distances = np.maximum((constraints @ point)[decreasing], 0) / descent[decreasing]
    nearest = distances.argmin()
    return float(distances[nearest]), constraints[decreasing[nearest]]


def _restrict_projection(projection: FloatArray, constraint: FloatArray) -> FloatArray:
    """Return `projection`, restricted to the directions that are orthogonal to `constraint`."""
    normal = projection @ constraint
    length = np.linalg.norm(normal)
    return projection if length < ZERO_TOLERANCE else projection - np.outer(normal, normal) / length**2


def _get_dimension(projection: FloatArray) -> int:
    return round(float(projection.trace()))


def _find_integer_multiple(ray: FloatArray, part_count: int, max_symbols: int) -> IntArray | None:
    """Return the smallest integer multiple of `ray`, or None if it has no symbols or more than `max_symbols`."""
    symbol_fraction = ray[:part_count].sum()
    if symbol_fraction < INTEGER_TOLERANCE:
        return None
    multiples = np.outer(np.arange(1, max_symbols + 1), ray / symbol_fraction)
    is_integer = (abs(multiples - multiples.round()) < INTEGER_TOLERANCE).all(axis=1)
    return multiples[is_integer.argmax()].round().astype(np.int64) if is_integer.any() else None

"""The closed forms of the loads on a symmetric placement.

In a symmetric placement, every set of r of the K nodes maps an equal share of the input, and every set of s nodes
reduces an equal share of the functions. The number d of a value's reducers that do not hold it is then hypergeometric.
An optimal code sends d / (r + d − 1) of such a value, which sums to Theorem 2 of Li, Maddah-Ali, Yu and Avestimehr.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from cdcmr.utils.arrays import FloatArray

# By Hoeffding's inequality, d is further from its mean than this many times √min(r, s) with a probability below 1e-20.
TAIL_WIDTH = 5


class SymmetricLoads(NamedTuple):
    """The bytes sent, over the bytes of all values."""

    unicast: float  # each value goes once to each node that needs it
    uncoded: float  # each needed value is sent once
    coded: float  # the optimum


def compute_symmetric_loads(node_count: int, replica_count: int, reducer_count: int = 1) -> SymmetricLoads:
    """Return the loads for K = `node_count`, r = `replica_count` and s = `reducer_count`.

    >>> [round(load, 4) for load in compute_symmetric_loads(6, 3)]
    [0.5, 0.5, 0.1667]
    """
    return SymmetricLoads(*compute_loads_by_needers(node_count, replica_count, reducer_count).sum(axis=1).tolist())


def compute_loads_by_needers(node_count: int, replica_count: int, reducer_count: int) -> FloatArray:
    """Return a row for each field of `SymmetricLoads`, and a column for each likely d, in ascending order."""
    k, r, s = node_count, replica_count, reducer_count
    mean, radius = s * (k - r) // k, TAIL_WIDTH * (isqrt(min(r, s)) + 1)
    d = np.arange(max(0, s - r, mean - radius), min(s, k - r, mean + radius) + 1, dtype=float)
    # The binomials would overflow, so each probability comes from its ratio to the previous one.
    ratios = (k - r - d[:-1]) * (s - d[:-1]) / (d[1:] * (r - s + d[1:]))
    log_weights = np.append(0, np.log(ratios).cumsum())
    weights = np.exp(log_weights - log_weights.max())
    costs = np.array([d, d > 0, d / np.maximum(r + d - 1, 1)])
    return np.asarray(costs * weights / weights.sum())

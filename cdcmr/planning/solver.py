"""Sparse linear programs with a deadline.

The solution method depends on the program:

- up to `MAX_EXACT_VARIABLES` variables: HiGHS's interior-point method, which gives the optimum;
- larger and well scaled: a first-order method, `_solve_pdhg`, to three or four digits;
- otherwise: HiGHS's first-order method, PDLP, to four or five digits.

This minimizes 2x + 3y such that x + y ≥ 4 and y ≥ 1:

>>> program = LinearProgram(deadline=time.monotonic() + 60)
>>> x_and_y = program.add_variables(2)
>>> program.add_costs(x_and_y, [2, 3])
>>> first, second = program.add_rows(np.array([4.0, 1.0]))
>>> program.add_entries(first, x_and_y)
>>> program.add_entries(second, x_and_y[1:])
>>> program.solve().values.round(6).tolist()
[3.0, 1.0]
"""

import time
from math import inf
from typing import Any, NamedTuple

import numpy as np

from cdcmr.utils.arrays import FloatArray, IntArray, concat_tables, group_rows, select_rows
from cdcmr.utils.interpreter import track_import_time
from cdcmr.utils.logs import Logger

logger = Logger(__name__)

# A program with more variables than this per second of remaining time would not finish, and is rejected.
VARIABLES_PER_SECOND = 15_000
PDHG_SPEEDUP = 20  # PDHG's approximate speed relative to HiGHS, which raises the size limit
MAX_EXACT_VARIABLES = 15_000  # above this, the extra precision of an exact solution is not worth its time

# Solution values below these are numerical noise, for the exact and the first-order methods respectively.
EXACT_NOISE = 1e-7
FIRST_ORDER_NOISE = 1e-3

# The tolerance grows with the variable count, because precision is most expensive in the largest programs.
MIN_PDHG_TOLERANCE = 3e-4
PDHG_TOLERANCE_PER_VARIABLE = 1e-8
PDLP_TOLERANCE = 1e-4  # a plan needs no more than four digits
LOW_PRECISION_TOLERANCE = 5e-4

ZERO_COEFFICIENT = 1e-9  # entries that add up to no more than this have cancelled out
MIN_TIME_LIMIT = 1e-3  # seconds; HiGHS needs a positive limit even if the deadline has passed

# A convergence check costs one matrix product, or half a PDHG step, so it runs only once in this many steps.
CONVERGENCE_CHECK_INTERVAL = 20
# PDHG restarts when the steps since the last restart reach this fraction of all steps, so restarts become rarer as it
# converges. The minimum prevents a restart at each of the first few steps.
RESTART_FRACTION = 0.3
MIN_STEPS_BETWEEN_RESTARTS = 10


class SolverError(Exception):
    """The program is too large, or the solver failed. The message completes "the linear program ..."."""


class Solution(NamedTuple):
    """The solver's result. After a timeout, the values may be infeasible."""

    values: FloatArray  # the value of each variable
    duals: FloatArray  # the dual value of each row
    converged: bool  # whether the solver reached its tolerance before the deadline

    def require_convergence(self) -> None:
        """Raise `SolverError` unless the solver has converged."""
        if not self.converged:
            raise SolverError("ran past the time budget")


class _Matrix(NamedTuple):
    """A table of the entries of a sparse matrix. Those at the same position are summed."""

    row: IntArray
    variable: IntArray
    coefficient: FloatArray


class LinearProgram:
    """A sparse minimization problem over variables ≥ 0, in which each row is a constraint with a lower bound.

    Variables and rows are identified by their indices.

    Args:
        deadline: The `time.monotonic()` at which solving must stop.
        well_scaled: Whether the coefficients are ±1 and the solution values about 1, as PDHG requires.
        low_precision: Whether three digits suffice. The interior-point method then stops early, in about a third of
            the time, and returns a point in the interior of the optimal face instead of a vertex.
    """

    def __init__(self, deadline: float, well_scaled: bool = False, low_precision: bool = False) -> None:
        self.deadline = deadline
        self._well_scaled, self._low_precision = well_scaled, low_precision
        variables_per_second = VARIABLES_PER_SECOND * PDHG_SPEEDUP if well_scaled else VARIABLES_PER_SECOND
        self.max_variables = variables_per_second * max(deadline - time.monotonic(), 0)
        self.variable_count = 0
        self.row_count = 0
        self._costs: list[tuple[IntArray, FloatArray]] = []  # (variables, costs)
        self._lower_bounds: list[FloatArray] = []
        self._entries: list[_Matrix] = []

    def add_variables(self, count: int) -> IntArray:
        """Add `count` variables and return their indices. Raises `SolverError` if the program becomes too large."""
        self.variable_count += count
        if self.variable_count > self.max_variables:
            raise SolverError("is too large for the time budget")
        return np.arange(self.variable_count - count, self.variable_count)

    def add_rows(self, lower_bounds: FloatArray) -> IntArray:
        """Add a constraint row for each of `lower_bounds`, and return the rows' indices."""
        self.row_count += len(lower_bounds)
        self._lower_bounds.append(lower_bounds)
        return np.arange(self.row_count - len(lower_bounds), self.row_count)

    def add_costs(self, variables: IntArray, cost: Any) -> None:
        """Add cost × variable to the objective. `cost` is one number, or one for each variable."""
        self._costs.append((variables, np.broadcast_to(np.asarray(cost, float), len(variables))))

    def add_entries(self, rows: Any, variables: Any, coefficient: Any = 1.0) -> None:
        """Add coefficient × variable to each row. The arguments are broadcast, and duplicate entries are summed."""
        self._entries.append(_Matrix(*np.broadcast_arrays(rows, variables, np.asarray(coefficient, float))))

    @property
    def is_exact(self) -> bool:
        """Whether the program at its current size is solved by the exact method."""
        return self.variable_count <= MAX_EXACT_VARIABLES

    @property
    def noise(self) -> float:
        """The threshold below which a solution value is numerical noise, for data scaled to about 1."""
        return EXACT_NOISE if self.is_exact else FIRST_ORDER_NOISE

    def solve(self) -> Solution:
        """Return the best solution by the deadline, with noise set to zero. Raises `SolverError` if HiGHS fails."""
        start_time = time.monotonic()
        matrix = concat_tables(self._entries)
        lower_bounds = np.concatenate(self._lower_bounds, dtype=float)
        costs = np.zeros(self.variable_count)
        for variables, cost in self._costs:
            np.add.at(costs, variables, cost)

        if self._well_scaled and not self.is_exact:
            method = "PDHG, because it is large and well scaled"
            values, duals, converged = _solve_pdhg(matrix, costs, lower_bounds, self.deadline)
        else:
            method = "the interior-point method, because it is small" if self.is_exact else "PDLP, because it is large"
            values, duals, converged = self._solve_with_highs(matrix, costs, lower_bounds)
        outcome = f"{'was solved' if converged else 'timed out'} after {time.monotonic() - start_time:.3f} s"
        logger.debug(
            "A program of %d variables and %d rows went to %s. It %s.", len(costs), len(duals), method, outcome
        )
        return Solution(np.where((self.noise < values) & (values < inf), values, 0), duals.clip(0), converged)

    def _solve_with_highs(self, matrix: _Matrix, costs: FloatArray, lower_bounds: FloatArray) -> Solution:
        with track_import_time():
            import highspy

        # Convert the matrix to CSR form. SciPy would do that, but takes longer to import than most programs to solve.
        entry, first_entries = group_rows(matrix.row, matrix.variable)
        sums = np.bincount(entry, matrix.coefficient).astype(float)
        nonzero = abs(sums) > ZERO_COEFFICIENT
        row, column, _ = select_rows(matrix, first_entries[nonzero])
        row_starts = np.searchsorted(row, np.arange(self.row_count))

        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        solver.setOptionValue("output_flag", False)
        if self.is_exact:
            solver.setOptionValue("solver", "ipm")  # simplex takes minutes on these degenerate programs
            if self._low_precision:
                solver.setOptionValue("ipm_optimality_tolerance", LOW_PRECISION_TOLERANCE)
                solver.setOptionValue("run_crossover", "off")
                solver.setOptionValue("presolve", "off")  # postsolve needs a vertex
        else:
            solver.setOptionValue("solver", "pdlp")  # first-order: ten times faster, to four or five digits
            solver.setOptionValue("kkt_tolerance", PDLP_TOLERANCE)
        solver.setOptionValue("time_limit", max(MIN_TIME_LIMIT, self.deadline - time.monotonic()))
        solver.addVars(self.variable_count, np.zeros(self.variable_count), np.full(self.variable_count, inf))
        solver.changeColsCost(self.variable_count, np.arange(self.variable_count, dtype=np.int32), costs)
        csr = row_starts.astype(np.int32), column.astype(np.int32), sums[nonzero]
        solver.addRows(self.row_count, lower_bounds, np.full(self.row_count, inf), len(column), *csr)
        solver.run()

        status = solver.getModelStatus()
        converged = status == highspy.HighsModelStatus.kOptimal
        if self._low_precision and status == highspy.HighsModelStatus.kUnknown:
            # HiGHS derives the status from its default tolerance, although it stopped at the looser one.
            converged = solver.getInfo().max_primal_infeasibility < LOW_PRECISION_TOLERANCE
        if not converged and status != highspy.HighsModelStatus.kTimeLimit:
            raise SolverError(f"ended with HiGHS status '{solver.modelStatusToString(status)}'")
        solution = solver.getSolution()
        values = np.array(solution.col_value or np.zeros(self.variable_count))
        duals = np.array(solution.row_dual or np.zeros(self.row_count))
        return Solution(values, duals, converged)


def _solve_pdhg(entries: _Matrix, costs: FloatArray, lower_bounds: FloatArray, deadline: float) -> Solution:
    """Minimize costs · x subject to A x ≥ lower_bounds and x ≥ 0, by the primal-dual hybrid gradient method (PDHG).

    This is the restarted Halpern variant of Lu and Yang, with the diagonal step sizes of Pock and Chambolle. HiGHS has
    a related method, but `joint`'s programs have only coefficients of ±1 and solutions of about 1. On those, this one
    converges in about a hundred steps and a twentieth of the time.
    """
    with track_import_time():
        from scipy.sparse import csr_array

    # Single precision is enough for a few digits, and halves the memory that each step reads.
    indices = entries.row.astype(np.int32), entries.variable.astype(np.int32)
    matrix = csr_array((entries.coefficient.astype(np.float32), indices), shape=(len(lower_bounds), len(costs)))
    transposed = matrix.T.tocsr()
    c, b = costs.astype(np.float32), lower_bounds.astype(np.float32)
    x_step_size = 1 / np.maximum(abs(transposed).sum(axis=1), 1)
    y_step_size = 1 / np.maximum(abs(matrix).sum(axis=1), 1)

    x = anchor_x = np.zeros_like(c)
    y = anchor_y = np.zeros_like(b)
    steps = steps_since_restart = 0
    # The largest constraint violation and duality gap to accept, relative to the cost.
    tolerance = max(MIN_PDHG_TOLERANCE, len(costs) * PDHG_TOLERANCE_PER_VARIABLE)
    while True:
        steps += 1
        steps_since_restart += 1

        # One PDHG step: x descends, and then y ascends at the reflection of the old x in the new one.
        next_x = np.maximum(x - x_step_size * (c - transposed @ y), 0)
        reflected_x = 2 * next_x - x
        next_y = np.maximum(y + y_step_size * (b - matrix @ reflected_x), 0)

        is_timed_out = time.monotonic() > deadline
        if is_timed_out or steps % CONVERGENCE_CHECK_INTERVAL == 0:
            violation = np.maximum(b - matrix @ next_x, 0).sum()
            cost = (c * next_x).sum()
            duality_gap = abs(cost - (b * next_y).sum())
            converged = bool(max(violation, duality_gap) <= tolerance * cost)
            if converged or is_timed_out:
                return Solution(next_x.astype(float), next_y.astype(float), converged)

        if steps_since_restart >= max(MIN_STEPS_BETWEEN_RESTARTS, RESTART_FRACTION * steps):
            x = anchor_x = next_x
            y = anchor_y = next_y
            steps_since_restart = 0
        else:
            # Halpern's iteration averages the reflected point with the point of the last restart.
            anchor_weight = 1 / (steps_since_restart + 1)
            x = reflected_x + anchor_weight * (anchor_x - reflected_x)
            y = (1 - anchor_weight) * (2 * next_y - y) + anchor_weight * anchor_y

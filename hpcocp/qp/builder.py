"""Builds a quadratic program piece by piece, and gives its solution in the order in which it was built."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.qp import elastic
from hpcocp.qp.condensed import CondensedHessian
from hpcocp.qp.quadratic import QuadraticProblem
from hpcocp.qp.widening import with_terms, with_variables


class Variables(NamedTuple):
    """Each adds slope * x + cost * x^2 / 2. Its `metric` is the curvature that suits its size."""

    slope: Array
    cost: Array
    metric: Array
    lower: Array
    upper: Array


class Builder:
    """It starts with the `variables` of a Hessian, which are called x, and with the rows offsets + R x <= 0 in that.

    Their part of the objective also has the sum of sparsity * |distance + x|. Where that has a kink, x is split into
    the changes of the parts above and below it, x = above - below.
    """

    def __init__(
        self, hessian: CondensedHessian, offsets: Array, variables: Variables, sparsity: Array, distance: Array
    ) -> None:
        self._hessian = hessian
        self._offsets = offsets
        self._gives = np.ones(len(offsets))
        self._split = np.flatnonzero(sparsity)
        self._distance = distance[self._split]
        self._variables = self._in_parts(variables, sparsity[self._split])
        self._legs: list[int] = []  # of the added variables
        self._couplings: list[tuple[Array, Array, Array]] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        self._term = sparse.csr_array((hessian.size, hessian.size))
        self._more_rows = sparse.csr_array((0, hessian.size))

    def _in_parts(self, variables: Variables, sparsity: Array) -> list[Variables]:
        """Only one part is not 0 at the solution, so the cost of their difference is the sum of their own."""
        split, distance = self._split, self._distance
        slope, cost, metric, lower, upper = (column[split] for column in variables)
        above, below = np.maximum(distance, 0), np.maximum(-distance, 0)
        least, most = distance + lower, distance + upper
        with_above = Variables(*map(np.copy, variables))
        with_above.slope[split] += sparsity + cost * below
        with_above.lower[split] = np.maximum(least, 0) - above
        with_above.upper[split] = np.maximum(most, 0) - above
        bounds_below = np.maximum(-most, 0) - below, np.maximum(-least, 0) - below
        return [with_above, Variables(sparsity - slope + cost * above, cost, metric, *bounds_below)]

    def add_variable(self, slope: float, metric: float, lower: float, upper: float, leg: int = 0) -> int:
        """Adds one that enters only the rows of its leg and of later ones, and gives its index in the solution."""
        self._variables.append(Variables(*np.array([[slope], [0], [metric], [lower], [upper]])))
        self._legs.append(leg)
        return self._hessian.size + len(self._legs) - 1

    def subtract(self, variable: int, rows: Array, factors: Array) -> None:
        """Subtracts factor * variable from each of these rows."""
        self._couplings.append((-factors, rows, np.full(len(rows), variable + len(self._split))))

    def add_term(self, matrix: sparse.csr_array) -> None:
        """Adds x' matrix x / 2 to the objective."""
        self._term = self._term + matrix

    def add_rows(self, matrix: sparse.csr_array, offsets: Array, gives: Array | float = 1.0) -> slice:
        """Adds the rows offsets + matrix x <= 0, and gives their places among all rows. `elastic` explains `gives`."""
        self._gives = np.append(self._gives, np.broadcast_to(gives, len(offsets)))
        self._more_rows = sparse.vstack([self._more_rows, matrix])
        self._offsets = np.append(self._offsets, offsets)
        return slice(len(self._offsets) - len(offsets), len(self._offsets))

    def _widened(self, total: int) -> tuple[CondensedHessian, Array]:
        """Gives the Hessian of all variables with all rows, and where each row stands in it."""
        size = self._hessian.size
        if total == size and not self._term.nnz and not self._more_rows.shape[0]:
            return self._hessian, np.arange(len(self._offsets))
        identity = sparse.eye(size, format="csc")
        to_x = sparse.hstack([identity, -identity[:, self._split], sparse.csr_array((size, len(self._legs)))])
        factors, rows, columns = map(np.concatenate, zip(*self._couplings, strict=True))
        couplings = sparse.csr_array((factors, (rows, columns)), (len(self._offsets), total))
        own = len(self._offsets) - self._more_rows.shape[0]
        return with_terms(
            with_variables(self._hessian, self._split, np.array(self._legs, int)),
            to_x.T @ self._term @ to_x,
            couplings[:own],
            self._more_rows @ to_x + couplings[own:],
        )

    def solve(self, goal: elastic.Target, proximal: float) -> elastic.Minimum:
        """No variable costs less than `proximal` times its metric. The result has x, and then the added variables."""
        slope, cost, metric, lower, upper = map(np.concatenate, zip(*self._variables, strict=True))
        hessian, places = self._widened(len(slope))
        offsets, gives = np.empty((2, len(places)))
        offsets[places], gives[places] = self._offsets, self._gives
        problem = QuadraticProblem(hessian, np.maximum(cost, proximal * metric), slope, lower, upper, offsets)
        minimum = elastic.solve(problem, np.maximum(hessian.diagonal(), 0) + metric, goal, gives)
        x, below, added = np.split(minimum.x, np.cumsum([self._hessian.size, len(self._split)]))
        # In this order of the sums, a value that ends on its kink does so exactly.
        above = np.maximum(self._distance, 0) + x[self._split]
        x[self._split] = (above - (np.maximum(-self._distance, 0) + below)) - self._distance
        return minimum._replace(
            x=np.append(x, added), multipliers=minimum.multipliers[places], excesses=minimum.excesses[places]
        )

"""A quadratic program q, with its rows made elastic if need be, so that it always has a solution:

    minimise  q(x) + price * t    where  offsets + R x <= give * t  and  t >= 0.

Each row is divided by its scale, so t is a violation as the verdict measures it. The price is so high that t is the
least violation that the rows allow, and q decides only among the steps that reach it. A row's `give` is 1, or
next to nothing if the row is to hold even where others conflict.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.qp import interior
from hpcocp.qp.condensed import CondensedHessian
from hpcocp.qp.quadratic import PrimalDual, QuadraticProblem

# These are set by round-off.
_DEAR = 1e9  # the price of a violation as large as the limit, in units of the objective; q is still resolved beside it
_RESOLVED = 1e-14  # of the elastic term
_SPOILT = 1e-11  # of the price
_SPOILT_IN_CONFLICT = 1e-6  # where t stays positive, the multipliers add up to the price, and so does their round-off
_LEAST_SIZE = 1e-8  # of what q changes by on the way
_UNBOUNDED = 1e100


class Minimum(NamedTuple):
    """The solution, with each row's multiplier and its excess offset + R x."""

    x: Array
    multipliers: Array
    excesses: Array
    violation: float  # t
    gain: float  # -q(x)


@dataclass(frozen=True)
class Target:
    """q is minimised to `accuracy` times `size`, which is what the objective is expected to become."""

    size: float
    accuracy: float
    urgency: float = 1.0  # multiplies the price
    costless: bool = False  # whether some control is
    price: float = 0.0  # where it is given, as it must be if q holds the rows' curvature at that price


def _sizes(problem: QuadraticProblem, curvature: Array, expected: float) -> tuple[float, float]:
    """Estimates by how much q may change on the way, and the objective at the end, as if q were diagonal."""
    span = np.minimum(problem.upper - problem.lower, _UNBOUNDED)
    room = np.minimum(np.where(problem.slope > 0, -problem.lower, problem.upper), _UNBOUNDED)
    descent = np.minimum(problem.slope**2 / curvature, np.abs(problem.slope) * room).max()
    violated = np.maximum(problem.offsets, 0)
    response = problem.hessian.rows_transposed(violated) ** 2 @ (1 / curvature)
    repair = min((violated @ violated) ** 2 / (2 * response), curvature @ span**2) if response else 0.0
    change = float(max(expected, descent, repair)) or 1.0
    return change, expected if expected > _LEAST_SIZE * change else max(repair, _LEAST_SIZE * change)


def _finished(
    problem: QuadraticProblem,
    point: PrimalDual,
    curvature: Array,
    gives: Array,
    unnoticed: float = 1e-10,
    far: float = 1e-6,
    negligible: float = 1e-8,
) -> tuple[Array, Array]:
    """Puts values on their bounds where that moves no row by more than `unnoticed`, and gives the multipliers.

    A row whose slack is `far` has only the barrier's multiplier. That is dropped if it is a `negligible` share of all;
    in a linear program it may be more, and the gradient needs it.
    """
    rows = len(problem.offsets)
    legs = [leg._replace(hessian=np.zeros_like(leg.hessian)) for leg in problem.hessian.legs]
    squares = CondensedHessian(legs, problem.hessian.leg_rows).diagonal(gives**2)  # clipping keeps a firm row
    x = problem.inequalities.snapped(point, curvature, unnoticed / np.sqrt(np.maximum(squares, 1 / _UNBOUNDED)))
    multipliers = point.multipliers[:rows]
    idle = (point.slack[:rows] >= far) & (multipliers * rows <= negligible * multipliers.sum())
    none_binds = not (point.slack[:rows] < far).any()
    return problem.clip(x), np.where(idle | none_binds, 0, multipliers)


def _with_elastic_variable(problem: QuadraticProblem, price: float, gives: Array) -> QuadraticProblem:
    ends = np.cumsum([len(in_leg) for in_leg in problem.hessian.leg_rows])
    return QuadraticProblem(
        problem.hessian.with_variable(np.split(-gives, ends[:-1])),
        np.append(problem.diagonal, 0),
        np.append(problem.slope, price),
        np.append(problem.lower, 0),
        np.append(problem.upper, np.inf),
        problem.offsets,
    )


def solve(problem: QuadraticProblem, curvature: Array, goal: Target, gives: Array | None = None) -> Minimum:
    """`curvature` is the diagonal of q's whole Hessian."""
    change, size = _sizes(problem, curvature, goal.size)
    reach = np.sqrt(change / curvature / len(curvature))
    rows = len(problem.offsets)
    price = goal.urgency * (goal.price or _DEAR * size / max(problem.offsets.max(), 1)) if rows else change
    gives = np.ones(rows) if gives is None else gives
    elastic = _with_elastic_variable(problem, price, gives)
    (bound_of_t,) = np.flatnonzero(elastic.inequalities.bounded == len(curvature))
    start = problem.inside(reach)
    at_start = problem.offsets + problem.hessian.rows(start)
    first_violation = 2 * np.maximum(-at_start, at_start / gives).max() + TOLERANCE if rows else 1.0
    least_residual = np.inf
    for reached in interior.path(elastic, np.append(start, first_violation), price * first_violation / (rows + 1)):
        # The Lagrangian's derivative by t can only fall, until round-off spoils a linear program's Newton systems.
        residual = abs(price - (gives * reached.multipliers[:rows]).sum() - reached.multipliers[rows:][bound_of_t])
        is_in_conflict = reached.x[-1] > reached.gap / price
        spoilt = _SPOILT_IN_CONFLICT if is_in_conflict else _SPOILT
        if goal.costless and residual > 10 * least_residual + spoilt * price:
            break
        least_residual = min(least_residual, residual)
        point = reached
        if point.gap <= goal.accuracy * size + _RESOLVED * price * max(point.x[-1], 0):
            break
    x, multipliers = _finished(elastic, point, np.append(curvature, 0), gives)
    step = x[:-1]
    excesses = problem.offsets + problem.hessian.rows(step)
    return Minimum(step, multipliers, excesses, float(x[-1]), -problem.value(step))

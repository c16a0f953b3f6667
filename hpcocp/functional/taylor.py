"""Taylor tests: the remainder J(u + h d) - J(u) - h J'(u) d of a right gradient falls as h^2."""

from collections.abc import Sequence

import numpy as np

from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, hessian_at, is_quadratic, iterate_at, size_of
from hpcocp.functional.swept import SweptFunctional
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.physics.term import Inputs
from hpcocp.stepping.sweeps import Pair, StepSum

_DOUBTFUL = 0.1  # the distance of an order from 2
_ROUND_OFF = 1e-5  # of the first remainder that is aimed at


class SquaredExcesses(StepSum):
    """A smooth stand-in for a state constraint: a weighted sum of (c / max(|limit|, 1) + 1)^2 / 2."""

    def __init__(self, constraint: StateConstraint) -> None:
        self.name = constraint.key
        self._constraint = constraint

    def _at(self, node: int, levels: Pair) -> tuple[float, Array]:
        """Gives the sum at one time node, and its derivative by the excesses c."""
        constraint = self._constraint
        offsets = constraint.offsets(node)
        scale = np.maximum(np.abs(offsets), 1)
        shifted = (constraint.picked(constraint.field(node, levels, self._u)) - offsets) / scale + 1
        weights = 1.5 + np.sin(node + np.arange(constraint.size))
        return float(weights @ shifted**2) / 2, weights * shifted / scale

    def value(self, m: int, levels: Pair) -> float:
        return sum(self._at(node, levels)[0] for node in self._constraint.within(m))

    def derivative(self, m: int, levels: Pair, bars: Pair, gradient: Inputs) -> float:
        for node in self._constraint.within(m):
            self._constraint.pull_back(node, levels, self._u, self._at(node, levels)[1], bars, gradient)
        return self.value(m, levels)

    def curvature(self, m: int, levels: Pair, tangents: Pair, du: Inputs, bars: Pair, product: Inputs) -> None:
        raise NotImplementedError("only its gradient is tested")


def taylor_tests(
    reduced: SweptFunctional, constraints: Sequence[StateConstraint], start: Array, seed: int = 0
) -> dict[str, dict[str, float]]:
    """Gives each control's worst order of the remainders of objective and constraints, and the Hessian's error."""
    bare = reduced.with_controls(reduced.controls.unregularised())
    of_limits = [bare.with_objectives([SquaredExcesses(constraint)]) for constraint in constraints]
    return taylor_tests_of(reduced, of_limits, start, seed)


def taylor_tests_of(
    reduced: ReducedFunctional, of_limits: Sequence[ReducedFunctional], start: Array, seed: int
) -> dict[str, dict[str, float]]:
    """Does the same, given the functionals that stand in for the constraints."""
    tested = [_orders(functional, start, seed) for functional in (*of_limits, reduced)]
    report = {}
    for block in reduced.controls.blocks:
        orders = [by_name[block.name] for by_name in tested if block.name in by_name]
        report[block.name] = {"gradient_order": max(orders, key=_error, default=np.nan)}
    if is_quadratic(reduced):
        base, directions = _drawn(reduced.controls, start, seed)
        at = iterate_at(reduced, base)
        for name, direction in directions.items():
            report[name]["hessian_error"] = _hessian_error(reduced, at, direction)
    return report


def _error(order: float) -> float:
    return abs(order - 2)


def _orders(reduced: ReducedFunctional, start: Array, seed: int, points: int = 3) -> dict[str, float]:
    """Gives the best order at up to so many `points`, for each control along which the functional bends.

    Latent heat and tables have kinks, and one beside the point spoils a test. A wrong gradient fails at every point.
    """
    best: dict[str, float] = {}
    blocks = reduced.controls.blocks
    for attempt in range(points if reduced.nonlinearity else 1):
        base, directions = _drawn(reduced.controls, start, seed + attempt)
        at = iterate_at(reduced, base)
        for block in blocks:
            # A parameter means something only near its value.
            longest = 1e6 if is_quadratic(reduced) or block.table.type != "parameter" else 1.0
            if orders := _gradient_orders(reduced, at, directions[block.name], longest):
                worst = max(orders, key=_error)
                best[block.name] = min(best.get(block.name, worst), worst, key=_error)
        if not (blocks := [block for block in blocks if _error(best.get(block.name, 2)) > _DOUBTFUL]):
            break
    return best


def _drawn(controls: Controls, start: Array, seed: int) -> tuple[Array, dict[str, Array]]:
    """Draws a point, and a direction for each control."""
    random = np.random.default_rng([seed, controls.team.rank])
    lower, upper = controls.lower, controls.upper
    # The point is a fifth of its size inside the bounds, and near the start so that a parameter keeps its meaning.
    span = upper - lower
    size = np.where(start != 0, np.minimum(np.abs(start), span), np.where(np.isfinite(span), span, 1))
    base = np.clip(start, lower + size / 5, upper - size / 5) + size * random.uniform(-0.05, 0.05, len(start))
    size[size == 0] = 1
    return base, {b.name: controls.ones(b.name) * size * random.uniform(0.02, 0.1, len(start)) for b in controls.blocks}


def _gradient_orders(
    reduced: ReducedFunctional, at: Iterate, direction: Array, longest: float, count: int = 3, most: int = 7
) -> list[float]:
    """Gives the last `count` orders, as h is halved up to `most` times at a sweep each; none if J is straight."""
    slope = reduced.controls.dot(at.gradient, direction)
    # The first remainder is small enough to expose a gradient's error, and far above the noise.
    goal = max(3e-8, 100 * reduced.noise) * (size_of(at) + abs(slope))

    def remainder(h: float) -> float:
        return max(abs(reduced.measure(at.u + h * direction)[1] - at.value - h * slope), 1e-300)

    h = 1.0
    first = remainder(h)
    for _ in range(6):  # tries to find the h whose remainder is the goal
        wanted = min(longest, h * float(np.clip(np.sqrt(goal / first), 1e-4, 1e3)))
        if 0.5 < wanted / h < 2:
            break
        h = wanted
        first = remainder(h)
    if first <= _ROUND_OFF * goal + 1e-300:
        return []
    remainders = [first, *(remainder(h / 2**k) for k in range(1, count + 1))]
    orders = list(-np.diff(np.log2(remainders)))
    # A step across a kink has a large remainder, so h may have settled on one. Shorter steps leave it behind.
    while len(orders) < most and max(map(_error, orders[-count:])) > _DOUBTFUL:
        if (last := remainder(h / 2 ** len(remainders))) <= _ROUND_OFF * goal:
            if orders[-1] > 2:  # it has just left a kink behind, and is straight from there on
                return []
            break
        orders.append(np.log2(remainders[-1] / last))
        remainders.append(last)
    return orders[-count:]


def _hessian_error(reduced: ReducedFunctional, at: Iterate, direction: Array) -> float:
    """The Taylor series of a quadratic's gradient ends with the Hessian, so the remainder is round-off."""
    controls = reduced.controls
    product = hessian_at(reduced, at.state)(direction)
    size = np.sqrt(controls.dot(product, product))
    if not size:
        return 0.0
    h = max(1.0, np.sqrt(controls.dot(at.gradient, at.gradient)) / size)
    remainder = (iterate_at(reduced, at.u + h * direction).gradient - at.gradient) / h - product
    return float(np.sqrt(controls.dot(remainder, remainder)) / size)

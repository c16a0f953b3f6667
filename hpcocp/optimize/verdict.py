"""How far an iterate is from the optimum, in measures that depend neither on units nor on the objective's scale.

Gradients g are measured in the norm |g|^2 = integral of g^2 / cost, which has the unit of the objective. The Hessian of
a convex problem is at least the cost, so |g|^2 / 2 bounds what the objective could still gain. With constraints, g is
the Lagrangian's gradient, and the sum of multiplier * |excess| adds to that bound.
"""

import math

import numpy as np

from hpcocp.functional.newton_system import NewtonSystem
from hpcocp.functional.reduced import Iterate, ReducedFunctional, size_of, stationarity_of

GAP = 1e-5  # the share of the objective that a converged run may leave
SETTLED = 1e-3  # a least violation has converged if it cannot fall by this share
_FLAT = 1e-3  # a gradient is next to none if it promises no more than the square of this, as a share of the objective
_BOUND_ROUND_OFF = 1e-8  # of a minimax's bound, relative to the field
_NOTHING = 1e-11  # of the first objective: the share GAP of so little is lost in a quadratic program's round-off
_CG_TOLERANCE = 1e-8  # its square is round-off


def _share(part: float, whole: float) -> float:
    if whole:
        return part / whole
    return math.inf if part else 0.0


def round_off_of_bounds(iterate: Iterate) -> float:
    """Gives the part of the objective that is lost in the round-off of its minimaxes' fields."""
    return _BOUND_ROUND_OFF * sum(excess.constraint.weight * excess.magnitude for excess in iterate.state.excesses)


def reference_of(reduced: ReducedFunctional, iterate: Iterate) -> float:
    """Gives the size of the gradient there, or 0 if that is too flat to measure others against."""
    size = stationarity_of(reduced, iterate)
    return size if size > _FLAT * math.sqrt(2 * size_of(iterate)) else 0.0


class Judge:
    """Measures iterates. `reference` is from `reference_of` at the start, and `first_objective` the objective there."""

    def __init__(self, reduced: ReducedFunctional, reference: float, first_objective: float) -> None:
        self._reduced = reduced
        self.reference = reference
        self.first_objective = first_objective

    def scale(self, iterate: Iterate) -> float:
        """Gives what the gradient is relative to."""
        controls = self._reduced.controls
        scale = self.reference or _FLAT * math.sqrt(2 * size_of(iterate))
        if controls.costless:
            return max(scale, math.sqrt(controls.objective_size), math.sqrt(size_of(iterate)))
        if not iterate.multipliers and iterate.control_multipliers is None and not controls.sparse:
            return scale
        # The constraints hold the controls against the objective's own gradient, of which two parts are known:
        # the cost's, and the slope by which the objective has risen on the way.
        of_cost = controls.norm(controls.regularisation.add_gradient(iterate.u, 0 * iterate.u) + iterate.kink)
        risen = iterate.objective - self.first_objective
        # A minimax acts through its multipliers alone, so only its own size tells.
        of_bounds = math.sqrt(2 * sum(excess.constraint.weight * excess.bound for excess in iterate.state.excesses))
        return max(scale, of_cost, risen / of_cost if of_cost else 0.0, of_bounds)

    def measure(self, iterate: Iterate) -> tuple[float, float]:
        """Gives the optimality, and the bound on what could be gained by moving the controls."""
        size = stationarity_of(self._reduced, iterate)
        return _share(size, self.scale(iterate)), self._bound(iterate, size)

    def _bound(self, iterate: Iterate, size: float, reach: float = 10) -> float:
        """A convex objective falls no further than its tangent, so a costless control gains at most slope * room.

        Without a bound, the room is `reach` times the control's typical size.
        """
        controls = self._reduced.controls
        if not controls.costless:
            return size**2 / 2
        total = 0.0
        for block, u, slope in controls.each(iterate.u, iterate.gradient):
            room = np.minimum(np.where(slope > 0, u - block.lower, block.upper - u), reach * block.typical + np.abs(u))
            gain = np.abs(slope) * room if block.costless else (room > 0) * slope**2 / (2 * block.cost)
            total += block.integral(gain)
        return float(controls.team.sum(total))

    def gap(self, iterate: Iterate, gain: float) -> float:
        left = gain + iterate.complementarity
        if self._reduced.nonlinearity:  # a minimax is known no better than its field, however near to 0 it comes
            left = max(left - round_off_of_bounds(iterate), 0.0)
        return _share(left, size_of(iterate))

    def is_round_off(self, iterate: Iterate) -> bool:
        """Tells whether the objective is 0 but for round-off, and cannot be negative."""
        return size_of(iterate) <= self._reduced.round_off(iterate.state) + round_off_of_bounds(iterate)

    def is_as_good_as_zero(self, iterate: Iterate) -> bool:
        """Tells whether the objective is a sum of squares, and less than a step can resolve.

        Without a cost the Hessian is singular to round-off, so the steps stall long before the state's own round-off.
        A nonlinear model may start arbitrarily far off, so there the size of the targets counts too.
        """
        reduced = self._reduced
        controls = reduced.controls
        if not controls.costless or size_of(iterate) > _NOTHING * controls.objective_size:
            return False
        if reduced.structure and reduced.structure.integrals:
            return False
        of_targets = reduced.round_off(iterate.state) / reduced.noise**2
        return size_of(iterate) <= _NOTHING * of_targets if reduced.nonlinearity else of_targets >= 0

    def newton_gain(self, iterate: Iterate, most_steps: int = 150) -> float:
        """Gives g' H^-1 g / 2 on the free values. What `most_steps` of CG leave is bounded as a gradient is."""
        controls = self._reduced.controls
        system = NewtonSystem(self._reduced, iterate)
        free = ~controls.blocked(iterate.u, iterate.gradient)
        goal = _CG_TOLERANCE * stationarity_of(self._reduced, iterate)
        step = system.solve(iterate.gradient, free, goal, most_steps)
        left = free * (iterate.gradient + system.product(step))
        return (controls.norm(left) ** 2 - controls.dot(step, iterate.gradient + left)) / 2

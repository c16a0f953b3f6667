"""A step's quadratic program in full. Beside the controls' changes it has these variables:

for each minimax and spread      the change of its bound, which costs the objective's weight;
for each time of a spread        the change of the middle that its excesses are about;
if there are cuts                what the highest of them adds to the objective's own model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import State
from hpcocp.goals.control_constraints import ControlExcesses
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import Excess
from hpcocp.optimize.sqp.working_set import Rows
from hpcocp.qp import elastic
from hpcocp.qp.builder import Builder, Variables
from hpcocp.qp.condensed import CondensedHessian


class Cuts(NamedTuple):
    """A step d costs the greatest of jumps d - errors beyond its smooth model, if that is positive."""

    jumps: Array
    errors: Array


class Walls(NamedTuple):
    """The rows offsets + slopes d <= 0. Each is an excess beyond a kink, which its `units` pick and scale."""

    slopes: Array
    offsets: Array
    units: Sequence[Sequence[Multipliers]]


class Proposal(NamedTuple):
    """The solution of the program."""

    step: Array
    bound_changes: dict[int, float]  # by the index of each minimax
    multipliers: Array  # of the working set's rows
    control_multipliers: Array  # of the constraints on the controls, each divided by its scale
    worth: float  # the sum of all multipliers but the objectives'
    violation: float
    gain: float
    excesses: Array  # of the working set's rows after the step, less the allowance
    shares: Array  # the multipliers of the cuts, whose sum is at most 1
    of_walls: Array  # their multipliers


@dataclass(frozen=True)
class Formulation:
    """Holds all of it but the bounds and the working set, in gathered values. `slope` leaves the sparsity out."""

    slope: Array
    cost: Array
    metric: Array
    objective_size: float
    smoothing: sparse.csr_array
    of_controls: ControlExcesses | None
    sparsity: Array
    distance: Array  # from the reference
    excesses: Sequence[Excess]  # of the state constraints, among which are the objectives minimax and spread
    cuts: Cuts | None = None
    walls: Walls | None = None
    # Where there is no cost, a step of typical size costs this share of the objective, far below the allowed gap.
    # Then a step exists, and a linear program's Newton systems keep their digits.
    proximal: float = 1e-7
    least_objective: float = 1e-6  # of its size at the start: the proximal term shrinks with it down to here
    reach_of_middle: float = 1e4  # times the field's size

    def times(self, hessian: CondensedHessian, v: Array) -> Array:
        """Multiplies by the whole Hessian."""
        return np.asarray(hessian @ v + self.cost * v + self.smoothing @ v)

    def after(self, hessian: CondensedHessian, step: Array, reached: State) -> "Formulation":
        """Gives the same model about the end of a step, but with the excesses that were really `reached` there."""
        cuts = self.cuts and Cuts(self.cuts.jumps, self.cuts.errors - self.cuts.jumps @ step)
        moved = replace(self, slope=self.slope + self.times(hessian, step), distance=self.distance + step, cuts=cuts)
        walls = self.walls and self.walls._replace(offsets=self.walls.offsets + self.walls.slopes @ step)
        return replace(moved, walls=walls, of_controls=reached.control_excesses, excesses=reached.excesses)

    def solve(
        self, hessian: CondensedHessian, rows: Rows, box: tuple[Array, Array], allowance: float, goal: elastic.Target
    ) -> Proposal:
        """Eases every row by `allowance`."""
        changes = Variables(self.slope, self.cost, self.metric, *box)
        with_rows = CondensedHessian(hessian.legs, rows.by_leg)
        qp = Builder(with_rows, rows.offsets - allowance, changes, self.sparsity, self.distance)
        qp.add_term(self.smoothing)
        constraints = dict(enumerate(excess.constraint for excess in self.excesses))
        bounds = {index: self._add_bound(qp, rows, index) for index in constraints if constraints[index].weight}
        for index, constraint in constraints.items():
            if constraint.centred:
                self._add_middles(qp, rows, index)
        state_rows = slice(len(rows.offsets))
        control_rows, gives = slice(0), np.zeros(0)
        if controls := self.of_controls:
            scaled = sparse.diags(1 / controls.scales) @ controls.jacobian
            gives = controls.gives
            control_rows = qp.add_rows(scaled, controls.excesses / controls.scales - gives * allowance, gives)
        cut_rows = self._add_cuts(qp, self.cuts) if self.cuts else slice(0)
        walls = self.walls
        wall_rows = qp.add_rows(sparse.csr_array(walls.slopes), walls.offsets - allowance) if walls else slice(0)

        shrunk = np.clip(goal.size / self.objective_size, self.least_objective, 1)
        x, multipliers, excesses, violation, gain = qp.solve(goal, self.proximal * shrunk)
        are_limits = ~np.isin(rows.limits, list(bounds))
        # A limit that is met, and that no control moves, has no price. `liquid <= 0` is one until something melts.
        are_idle = ~np.concatenate([in_leg.any(axis=1) for in_leg in rows.by_leg]) & (rows.offsets <= allowance)
        multipliers[state_rows][are_limits & are_idle] = 0
        of_constraints = multipliers[state_rows][are_limits]
        # The elastic variable eases the objective's own rows too, which is no real gain.
        of_objective = float(multipliers[state_rows].sum() - of_constraints.sum() + multipliers[cut_rows].sum())
        return Proposal(
            x[: len(self.slope)],
            {index: x[variable] for index, variable in bounds.items()},
            multipliers[state_rows],
            multipliers[control_rows],
            float((gives * multipliers[control_rows]).sum() + of_constraints.sum() + multipliers[wall_rows].sum()),
            violation,
            gain - violation * of_objective,
            excesses[state_rows],
            multipliers[cut_rows] / self.objective_size,
            multipliers[wall_rows],
        )

    def _add_cuts(self, qp: Builder, cuts: Cuts) -> slice:
        size = self.objective_size
        added = qp.add_rows(sparse.csr_array(cuts.jumps / size), -cuts.errors / size)
        rows = np.arange(added.start, added.stop)
        qp.subtract(qp.add_variable(1, 1 / size, 0, np.inf), rows, np.full(len(rows), 1 / size))
        return added

    def _add_bound(self, qp: Builder, rows: Rows, index: int) -> int:
        minimax = self.excesses[index]
        metric = self.objective_size / _size(minimax) ** 2
        bound = qp.add_variable(minimax.constraint.weight, metric, -minimax.bound, np.inf)
        its_rows = np.flatnonzero(rows.limits == index)
        qp.subtract(bound, its_rows, 1 / rows.all_scales[its_rows])
        return bound

    def _add_middles(self, qp: Builder, rows: Rows, index: int) -> None:
        size = _size(self.excesses[index])
        reach = self.reach_of_middle * size
        legs = np.repeat(np.arange(len(rows.by_leg)), [len(in_leg) for in_leg in rows.by_leg])
        its_rows = np.flatnonzero(rows.limits == index)
        for time in np.unique(rows.times[its_rows]):
            then = its_rows[rows.times[its_rows] == time]
            middle = qp.add_variable(0, self.objective_size / size**2, -reach, reach, legs[then[0]])
            qp.subtract(middle, then, rows.sides[then] / rows.all_scales[then])


def _size(excess: Excess) -> float:
    return max(excess.magnitude, excess.bound, 1)

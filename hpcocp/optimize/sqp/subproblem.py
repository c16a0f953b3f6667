"""The quadratic problem of one step of sequential quadratic programming. Rank 0 solves it; all ranks learn the step."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcocp.control.gathered import Gathered
from hpcocp.control.values import value_curvature
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import ROOM, TOLERANCE
from hpcocp.hessians.linearisation import Linearisation
from hpcocp.optimize.sqp.formulation import Formulation, Proposal, Walls
from hpcocp.optimize.sqp.working_set import Rows, WorkingSet
from hpcocp.qp import elastic
from hpcocp.qp.condensed import CondensedHessian

UNUSED = 1e-6  # a cut with a smaller share does not bind


@dataclass(frozen=True)
class Step:
    """What the quadratic program proposes, in the terms of the full problem."""

    change: Array  # of the gathered controls
    multipliers: Sequence[Multipliers]
    allowance: float  # the violation that the multipliers hold the limits at
    violation: float  # what the linearised limits leave beyond that
    gain: float  # of the objective, by the model
    worth: float  # the sum of multiplier * scale: the price of a violation
    slope: Array  # of the Lagrangian with the new multipliers, before the step
    of_rows: Array | None  # the multipliers of the limits on the controls
    shares: Array  # of the cuts
    of_walls: Array  # their multipliers, which are also among the limits'

    @property
    def follows_a_kink(self) -> bool:
        return bool(self.shares.sum() > UNUSED or self.of_walls.sum() > UNUSED * self.worth)

    @property
    def meets_the_limits(self) -> bool:
        return self.violation <= self.allowance


def _with_walls(multipliers: Sequence[Multipliers], walls: Walls, of_walls: Array) -> list[Multipliers]:
    """Adds each wall's multiplier to that of its excess, in tables that nothing else holds yet."""
    for factor, units in zip(of_walls, walls.units, strict=True):
        for given, unit in zip(multipliers, units, strict=True):
            for nodes in given.table.blocks() if factor and unit.price else ():
                given.table.write(nodes.start, given.table.read(nodes) + factor * unit.table.read(nodes))
    return [Multipliers(given.constraint, given.table, given.allowance) for given in multipliers]


@dataclass
class Subproblem:
    """The program at one iterate. Its working set starts with `members`; it is solved to `accuracy` * objective."""

    reduced: ReducedFunctional
    gathered: Gathered
    at: Iterate
    linearisation: Linearisation
    members: Array
    accuracy: float
    price: float = 0.0  # of a violation, if it is to stay that of the last step
    missed: float = 1e-5  # of a violation: an excess that passes it by less need not join the working set
    most_rounds: int = 60  # then the step is taken as it is, and the next one goes on
    thinned_rounds: int = 10  # after these the working set only grows, so that it cannot cycle

    def __post_init__(self) -> None:
        at = self.at
        controls = self.reduced.controls
        gather = self.gathered.gather
        self.working_set = WorkingSet(self.reduced, at, self.linearisation, self.members)
        self.rows_by_round: list[int] = []  # of the latest solve, which tell its work
        weights = controls.weights
        # The rows may be a reduced model's. The true gradient is the Lagrangian's, so only their change is the model's.
        self._first_rows = rows = self.working_set.gathered()
        slope = gather((at.gradient - at.kink) * weights)
        slope -= self._slope_of(self.linearisation.hessian, rows, rows.multipliers)
        if at.state.control_excesses and at.control_multipliers is not None:
            slope -= at.state.control_excesses.jacobian.T @ at.control_multipliers
        of_values = value_curvature(controls.value, self.gathered, gather(at.u))
        self.formulation = Formulation(
            slope,
            gather(controls.regularisation.costs(at.u) * weights),
            gather(controls.times_metric(weights)),
            controls.objective_size if controls.costless else size_of(at) or 1.0,
            controls.regularisation.smoothing(at.u, self.gathered) + of_values,
            at.state.control_excesses,
            gather(controls.regularisation.sparsities(at.u) * weights),
            gather(at.u - controls.reference),
            at.state.excesses,
        )

    def from_iterate(self, at: Iterate) -> "Subproblem":
        """Gives the program at another iterate, with the same linearisation."""
        return replace(self, at=at, members=self.working_set.members)

    def after(self, hessian: CondensedHessian, step: Array, reached: State, cost: Array | float = 0.0) -> "Subproblem":
        """Gives the program of a second-order correction, which leads from a trial back to the limits (Fletcher).

        Its change has this `cost` beside the controls' own.
        """
        moved = copy.copy(self)
        moved.at = replace(self.at, state=reached)
        moved.working_set = self.working_set.about(moved.at)
        moved.formulation = replace(self.formulation.after(hessian, step, reached), cost=self.formulation.cost + cost)
        return moved

    def slope_with(self, multipliers: Sequence[Multipliers], of_rows: Array | None) -> Array:
        """Gives the model's slope of the Lagrangian with these multipliers."""
        slope = self.formulation.slope
        if any(given.price for given in multipliers):
            rows = self.working_set.binding(replace(self.at, multipliers=multipliers)).gathered()
            slope = slope + self._slope_of(self.linearisation.hessian, rows, rows.multipliers)
        if (controls := self.at.state.control_excesses) and of_rows is not None:
            slope = slope + controls.jacobian.T @ of_rows
        return slope

    def binding(self) -> Array:
        """Gives, on rank 0, rows of which a step along the binding limits changes none. It needs a single leg."""
        rows = self._first_rows
        binds = rows.multipliers > 0
        matrix = rows.by_leg[0][binds]
        # A minimax's bound and a spread's middles are free to follow, so their part of the rows is taken out.
        followers = []
        for index, excess in enumerate(self.at.state.excesses):
            factors = (rows.limits == index) / rows.all_scales
            if excess.constraint.weight:
                followers.append(factors[binds])
            if excess.constraint.centred:
                followers += [(factors * rows.sides * (rows.times == t))[binds] for t in np.unique(rows.times[binds])]
        if followers and binds.any():
            matrix = matrix - np.transpose(followers) @ np.linalg.lstsq(np.transpose(followers), matrix)[0]
        (leg,) = self.linearisation.hessian.legs
        if (controls := self.at.state.control_excesses) and (given := self.at.control_multipliers) is not None:
            matrix = np.vstack([matrix, controls.jacobian.toarray()[given > 0][:, leg.places]])
        return np.asarray(matrix)

    def _slope_of(self, hessian: CondensedHessian, rows: Rows, multipliers: Array) -> Array:
        with_rows = CondensedHessian(hessian.legs, rows.by_leg)
        return self.reduced.team.on_root(lambda: with_rows.rows_transposed(multipliers))

    def _step(self, hessian: CondensedHessian, rows: Rows, proposal: Proposal, allowance: float) -> Step:
        slope = self.formulation.slope + self._slope_of(hessian, rows, proposal.multipliers)
        of_rows = None
        if of_controls := self.at.state.control_excesses:
            of_rows = proposal.control_multipliers / of_controls.scales
            slope += of_controls.jacobian.T @ of_rows
        multipliers = self.working_set.multipliers(rows, proposal.multipliers, allowance)
        if cuts := self.formulation.cuts:
            slope += proposal.shares @ cuts.jumps
        if walls := self.formulation.walls:
            slope += proposal.of_walls @ walls.slopes
            multipliers = _with_walls(multipliers, walls, proposal.of_walls)
        values = proposal.violation, proposal.gain, proposal.worth
        return Step(proposal.step, multipliers, allowance, *values, slope, of_rows, proposal.shares, proposal.of_walls)

    def solve(self, hessian: CondensedHessian, lower: Array, upper: Array, urgency: float = 1.0) -> Step:
        """Solves within these bounds on the step. `urgency` multiplies the price of a violation."""
        team = self.reduced.team
        working_set = self.working_set
        goal = elastic.Target(size_of(self.at), self.accuracy, urgency, self.reduced.controls.costless, self.price)
        allowance = ROOM
        self.rows_by_round = []
        for count in range(self.most_rounds):
            rows = working_set.gathered()
            self.rows_by_round.append(len(rows.offsets))
            proposal = team.on_root(partial(self.formulation.solve, hessian, rows, (lower, upper), allowance, goal))
            team.stop_if_asked()
            step = self._step(hessian, rows, proposal, allowance)
            # A restoration's secant has the violation's curvature at its price, which is no part of the objective.
            if step.meets_the_limits or not self.price:
                goal = replace(goal, size=abs(size_of(self.at) - proposal.gain))
            if count < self.thinned_rounds:
                working_set.thin_out(rows, proposal.excesses, proposal.multipliers)
            reached = allowance + proposal.violation
            if working_set.extend(proposal.step, proposal.bound_changes, reached + max(ROOM, self.missed * reached)):
                continue
            if allowance > ROOM or step.meets_the_limits or reached >= TOLERANCE:
                break
            # The limits can be met, but only within their tolerance. They are eased by a little more than that, or the
            # multipliers would be the price of the elastic variable.
            allowance = min(1.01 * reached + ROOM, (reached + TOLERANCE) / 2)
        return step

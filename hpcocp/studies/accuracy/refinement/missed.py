"""The quantities whose error in space is too large, joined into one functional of the companion's state.

Each counts over its tolerance and with the sign of its error, so that none can cancel another.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.values import MECHANICS_FIELDS
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO
from hpcocp.goals.places import GoalTimes, Nodes, Sums
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.goals.tracking import Tracking
from hpcocp.output.recorders.misfit import reading_of
from hpcocp.physics.mechanics.sides import Sided
from hpcocp.physics.mechanics.spaces import spaces_of
from hpcocp.physics.term import STATE, Inputs
from hpcocp.stepping.scheme import midpoints
from hpcocp.stepping.sweeps import Pair, StepSum
from hpcocp.studies.accuracy.estimate import Estimate
from hpcocp.studies.accuracy.quantities import READINGS_AT, Kind, QuantityError
from hpcocp.studies.accuracy.refinement.surplus import Polynomials

_ON_VALUES = ("maximum", "minimum", "minimax", "spread", "crack")  # these bound a field itself


class _Look(NamedTuple):
    """The worst entries of a `bound`, with a weight at each of its times. `field` is what the `tolerance` is for."""

    bound: StateConstraint
    weights: Array
    field: str
    tolerance: float


class Missed:
    """Gives the adjoint's sources, step by step.

    A peak may be at any place where the run's error can reach it. So `ratios` are the sizes, over the present ones, at
    which no cell's own error passes it by more than the share `aim` of its tolerance.
    """

    def __init__(self, run: Problem, estimate: Estimate, cellwise: Polynomials, aim: float) -> None:
        assert estimate.companion
        self._run = run
        self._fine = fine = estimate.companion.problem
        self._u = estimate.companion.recurrence.u
        self._tolerances = estimate.tolerances
        self._cellwise = cellwise
        self._aim = aim
        self.ratios = np.ones(len(run.mesh.part.cells))
        self._objectives: list[StepSum] = []
        self._objective_weight = 0.0
        as_objectives: dict[str, float] = {}  # a minimax or a spread must meet the objective's tolerance too
        priced: list[QuantityError] = []  # and so must the limits that count in it
        for error in estimate.errors:
            if error.quantity.kind is Kind.OBJECTIVE and error.excess_in_space > aim:
                self._objectives = [objective.bind(self._u) for objective in fine.objectives]
                self._objective_weight = np.sign(error.in_space[0]) / error.tolerance
                as_objectives = {b.key: error.tolerance / b.weight for b in fine.state_constraints if b.weight}
                priced = list(error.limits)
        others = (
            replace(error, tolerance=min(error.tolerance, as_objectives.get(error.quantity.name, math.inf)))
            for error in estimate.errors
            if error.quantity.kind is not Kind.OBJECTIVE
        )
        self._looks = [self._look(error) for error in (*others, *priced) if error.excess_in_space > aim]
        steps = [look.bound.steps[look.weights != 0].max(initial=0) for look in self._looks]
        self.last_step = fine.stepper.steps if self._objectives else max(steps, default=0)

    def _look(self, error: QuantityError) -> _Look:
        quantity = error.quantity
        times, weights = self._times_of(error)
        if quantity.kind is Kind.LIMIT:
            (bound,) = (bound for bound in self._fine.state_constraints if bound.key == quantity.name)
            nearest = np.searchsorted(midpoints(bound.times), times)
            weights = np.bincount(nearest, weights, len(bound.times))
        else:
            bound = self._bound_at(error, times)
            weights *= -1 if bound.kind == "minimum" else 1
        return _Look(bound, weights, quantity.field, error.tolerance)

    def _times_of(self, error: QuantityError, most_solves: int = 4) -> tuple[Array, Array]:
        """Weights the time nodes by how far they are off. A stress takes solves, so it gets `most_solves` of them."""
        sizes = np.nan_to_num(np.abs(error.in_space))
        shares = np.maximum(sizes - min(self._aim * error.tolerance, sizes.max() / 2), 0)
        shares /= shares.sum()
        if error.quantity.field in MECHANICS_FIELDS:
            picked = np.searchsorted(np.cumsum(shares), (np.arange(most_solves) + 0.5) / most_solves)
            shares = np.bincount(picked, minlength=len(shares)) / most_solves
        nodes = np.flatnonzero(shares)
        return self._run.scheme.nodes[nodes], shares[nodes] * np.sign(error.in_space[nodes]) / error.tolerance

    def _bound_at(self, error: QuantityError, times: Array) -> StateConstraint:
        """Writes a probe or an extreme as a bound of 0, whose worst excess it is."""
        fine, quantity = self._fine, error.quantity
        stepper = fine.stepper
        place: Nodes | Sums
        first_levels: Array | int = 0
        window = GoalTimes.at(fine.scheme, times)
        if quantity.kind is Kind.READINGS:
            tables = keyed("measurement", fine.case.tables.measurement)
            keys = [key for key, table in tables if READINGS_AT + reading_of(key, table) == quantity.name]
            goal = next(goal for goal in fine.objectives if isinstance(goal, Tracking) and goal.name in keys)
            return StateConstraint(quantity.name, "maximum", stepper, goal.observable, goal.place, window, ZERO, 0.0, 0)
        if quantity.kind is Kind.PROBE:
            name = quantity.name if quantity.field == STATE else quantity.name.removesuffix(f".{quantity.field}")
            row = [fine.probes.names.index(name)]
            place = Sums(fine.space, fine.probes.sample.matrix[row], fine.probes.points[row], {})
        else:
            place = Nodes(fine.space, fine.mesh.everywhere)
            first_levels = stepper.first_levels[stepper.model.setting.activation.of_all_nodes]
        kind = "minimum" if quantity.kind is Kind.EXTREME and quantity.name.endswith(".min") else "maximum"
        observable = stepper.observables[quantity.field]
        return StateConstraint(quantity.name, kind, stepper, observable, place, window, ZERO, 0.0, first_levels)

    def add_sources(self, m: int, levels: Pair, bars: Pair, gradient: Inputs) -> None:
        """Adds the functional's derivatives by the two levels of step m."""
        if self._objectives:
            own = (np.zeros_like(bars[0]), np.zeros_like(bars[1]))
            for objective in self._objectives:
                objective.derivative(m, levels, own, gradient)
            for bar, part in zip(bars, own, strict=True):
                bar += self._objective_weight * part
        for look in self._looks:
            for node in look.bound.within(m):
                if weight := look.weights[node]:
                    seed = weight * self._worst_entries(look, node, levels)
                    look.bound.pull_back(node, levels, self._u, seed, bars, gradient)

    def _worst_entries(self, look: _Look, node: int, levels: Pair) -> Array:
        """Spreads a sum of 1 over the entries that may be the worst within the tolerance, given their errors."""
        bound, team = look.bound, self._fine.team
        excesses = bound.values(node, bound.field(node, levels, self._u)) - bound.offsets(node)
        if isinstance(bound.place, Nodes) and bound.kind in _ON_VALUES:
            errors = self._cellwise.greatest_around(self._errors_at_peak(look, node, levels, excesses))
            excesses = excesses + np.resize(bound.place.picked(errors), len(excesses))
        shares = np.maximum(excesses - team.max(excesses.max(initial=-np.inf)) + look.tolerance, 0)
        return np.asarray(shares / (team.sum(shares.sum()) or 1))

    def _errors_at_peak(self, look: _Look, node: int, levels: Pair, excesses: Array) -> Array:
        """Gives each cell's own error in the field, and lowers the `ratios` of those that it lets pass the peak."""
        bound, cellwise, team = look.bound, self._cellwise, self._fine.team
        assert isinstance(bound.place, Nodes)
        observable = self._fine.stepper.observables[look.field]
        field = sum(share * observable.value(at) for _, share, at in bound.seen(node, levels, self._u))
        degree = cellwise.degree
        if isinstance(observable, Sided):  # a stress has a degree less than its displacement
            degree = min(degree, max(spaces_of(self._run.stepper.model.setting).displacement.degree - 1, 1))
        errors = np.abs(cellwise.surplus(cellwise(np.asarray(field)), degree)).max(axis=1)
        errors *= self._is_continuous(observable, int(bound.steps[node]))
        errors *= look.tolerance / (self._tolerances.get(look.field) or math.inf)  # a formula has a unit of its own

        far = team.max(errors.max(initial=0))  # no cell that is this far below the peak can reach it
        below = np.full(self._fine.space.size, far)
        by_node = excesses.reshape(bound.size // max(bound.place.count, 1), bound.place.count)
        peak = team.max(excesses.max(initial=-np.inf))
        below[bound.place.nodes] = np.minimum(peak - by_node.max(axis=0, initial=-np.inf), far)
        allowed = self._aim * look.tolerance + np.maximum(cellwise(below).min(axis=1), 0)
        np.minimum(self.ratios, (allowed / np.maximum(errors, allowed)) ** (1 / (degree + 1)), out=self.ratios)
        return np.asarray(errors)

    def _is_continuous(self, observable: object, m: int) -> Array:
        """Tells the cells that are there in step m, but not those at a joint, whose stress jumps on any mesh."""
        run = self._run
        phase = np.searchsorted(self._fine.stepper.first_levels, m + 1, side="right") - 1
        is_there: Array = run.body.phases.spans(run.mesh.everywhere)[0] <= phase
        if isinstance(observable, Sided):
            nodes = observable.sides.nodes[list(observable.maps)].sum(axis=0)
            is_there &= self._cellwise((nodes != 1) * 1.0).max(axis=1) < 0.5
        return is_there

"""A projected quasi-Newton method, for large fields under a few limits. Its memory is linear in the field.

Each step minimises a limited-memory model of the Lagrangian within the bounds and the linearised limits. Where those
cannot be met, it takes their least violation. The step is shortened until it lowers

    merit = objective + price * violation.

It works in x = u * sqrt(weight * cost), whose Euclidean norm is the L2 norm, so the steps do not depend on the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.errors import InputError, Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of, try_measure
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.hessians.entry import Hessian
from hpcocp.hessians.limited_memory import LimitedMemory
from hpcocp.optimize.conflict import conflict
from hpcocp.optimize.few_limits.rows import Rows
from hpcocp.optimize.headway import Headway
from hpcocp.optimize.learnt import Learnt
from hpcocp.optimize.progress import DeadEnd, Progress
from hpcocp.optimize.verdict import GAP, SETTLED
from hpcocp.qp.few_rows import FewRowsProblem, Polytope

_UNBOUNDED = 1e8  # times its typical size: a control that goes so far goes on for ever


class _Step(NamedTuple):
    """A change of x, and the violation that it leaves in the linearised limits."""

    change: Array
    violation: float


@dataclass
class FewLimits:
    """The loop."""

    reduced: ReducedFunctional
    progress: Progress
    hessians: Sequence[Hessian]
    first_move: float = 0.1  # in typical sizes, for a costless control
    longest_move: float = 0.2  # of the span of its bounds, for a value of a nonlinear model
    armijo: float = 1e-4
    most_shortenings: int = 12
    most_additions: int = 10  # of rows that a trial has broken, in one step
    urgency: float = 1e4  # times the objective: the price of a violation by the limit's whole scale,
    most_urgency: float = 1e10  # which rises up to this while steps leave the limits unmet
    patience: int = 100  # for steps in a row that neither move the merit nor halve the distance
    trial_steps: float = np.inf  # so many without halving the distance make way for another strategy

    def __post_init__(self) -> None:
        reduced = self.reduced
        controls = reduced.controls
        start = self.progress.current
        self._team = reduced.team
        self._root = np.sqrt(controls.times_metric(controls.weights))
        self._to_x = controls.weights / self._root  # of a gradient
        has_duals = start.multipliers or start.control_multipliers is not None
        self._slope = self._to_x * (reduced.differentiate(start.state) if has_duals else start).gradient
        self._rows = Rows(reduced, self._root, start.state)
        self._size = max(size_of(start), controls.objective_size * controls.costless, self._cost_of_limits())
        self._memory = LimitedMemory(self._team, controls.size, self._regularised, self._first_sigma())
        self._price = 0.0
        self._worth = 0.0  # the sum of the multipliers with which the memory has last learnt
        self._milestone = np.inf, np.inf  # the distance and the merit when the steps last helped
        self._idle_steps = 0
        self._headway = Headway(self.progress)
        if learnt := self.progress.learnt:
            self._recall(learnt)

    def _learnt(self) -> Learnt:
        """A linear model has one optimum, and its sweeps take less time than it would to save the memory."""
        numbers = {"size": self._size, "price": self._price, "worth": self._worth, "urgency": self.urgency}
        vectors = self._memory.vectors() if self.reduced.nonlinearity else []
        return Learnt(numbers | {"sigma": self._memory.sigma}, vectors)

    def _recall(self, learnt: Learnt) -> None:
        numbers = learnt.numbers
        self._size, self._price, self._worth, self.urgency = (numbers[n] for n in ("size", "price", "worth", "urgency"))
        self._memory.recall(numbers["sigma"], learnt.vectors)
        self._rows.add_binding(self.progress.current.multipliers)

    def _cost_of_limits(self) -> float:
        """Gives the least cost of a step that meets the worst limit, as the objective may be 0 at the start."""
        matrix = self._rows.matrix()
        squares = self._team.sum((matrix * matrix).sum(axis=1))
        excesses = np.maximum(self._rows.excesses(self.progress.current.state), 0)
        return float(np.divide(excesses**2, 2 * squares, out=0 * excesses, where=squares > 0).max(initial=0))

    def _regularised(self, v: Array) -> Array:
        regularisation = self.reduced.controls.regularisation
        return np.asarray(self._to_x * regularisation.hessian_times(self.progress.current.u, v / self._root))

    def _first_sigma(self) -> float:
        """The first step is short, and at most one that would take the whole objective off."""
        controls = self.reduced.controls
        typical = controls.flat(lambda block: block.typical if block.costless else np.inf)
        steepest = self._team.max((np.abs(self._slope) / self._root / typical).max(initial=0))
        size = size_of(self.progress.current)
        of_size = self._team.dot(self._slope, self._slope) / (2 * size) if size else 0.0
        return float(max(steepest / self.first_move, of_size) or 1.0)

    def step(self) -> None:
        progress = self.progress
        rows = self._rows
        current = progress.current
        if (reached := self._search(current)) is None:
            if not self._memory.learnt:
                raise Stalled(
                    "no step lowers the objective, as round-off or a kink is in the way. Raise solver.tolerance."
                )
            self._memory.forget(max(self._memory.sigma, self._first_sigma()))
            return
        before = self._slope + rows.matrix().T @ rows.multipliers
        new = self.reduced.differentiate(reached, *rows.duals())
        moved = self._root * (new.u - current.u)
        self._learn(moved, self._to_x * new.gradient - before)
        progress.commit(new, self._learnt())
        if not progress.finished:
            self._require_headway(new)
        if not progress.converged:
            rows.move(new.state, moved)
            self._slope = self._to_x * new.gradient - rows.matrix().T @ rows.multipliers

    def _learn(self, moved: Array, change: Array, jump: float = 30) -> None:
        """Multipliers that `jump`, as when the limits come within reach, make another Lagrangian."""
        worth = self._rows.multipliers.sum() + self._size
        if not 1 / jump < worth / (self._worth or worth) < jump:
            self._memory.forget(self._memory.sigma * min(worth / self._worth, 1))
        self._worth = worth
        self._memory.learn(moved, change)

    def _require_headway(self, at: Iterate) -> None:
        distance, merit = self._milestone
        now = at.objective + self._price * max(at.state.violation, 0)
        self._idle_steps += 1
        if self.progress.distance < distance / 2 or abs(now - merit) > GAP * size_of(at):
            self._milestone = min(distance, self.progress.distance), now
            self._idle_steps = 0
        if self._headway.steps_since_halving() > self.trial_steps or self._idle_steps > self.patience:
            raise Stalled("the steps have stopped helping. Raise solver.tolerance, or the controls' cost.")

    def _planned(self, current: Iterate, excesses: Array) -> _Step:
        """Solves the quadratic problem, and leaves its multipliers with the rows.

        Its last variable, on rank 0, is the violation that all rows may have.
        """
        controls = self.reduced.controls
        rows = self._rows
        matrix = rows.matrix()
        largest = self._team.sum((matrix * matrix).sum(axis=1)).max(initial=0)
        unit = np.sqrt(largest or 1 / (self._size or 1))  # of that variable, so that its column is as long as a row
        here = self._team.rank == 0
        column = np.full((len(excesses), 1), -unit * here)
        matrix = sparse.hstack([matrix, column], "csr") if sparse.issparse(matrix) else np.hstack([matrix, column])
        move = self.longest_move * (controls.upper - controls.lower) if self.reduced.nonlinearity else np.inf
        lower = np.append(self._root * np.maximum(controls.lower - current.u, -move), 0)
        upper = np.append(self._root * np.minimum(controls.upper - current.u, move), np.inf if here else 0)
        memory = self._memory
        problem = FewRowsProblem(
            Polytope(self._team, lower, upper, matrix, -excesses),
            np.append(self._slope, self.urgency * self._size * unit * here),
            lambda v: np.append(memory.times(v[:-1]), memory.sigma * v[-1]),
            memory.sigma,
        )
        start = np.append(np.zeros(controls.size), here * excesses.max(initial=0) / unit)
        x, rows.multipliers = problem.minimise(start, rows.multipliers)
        return _Step(x[:-1], unit * self._team.sum(x[-1]))

    def _moved(self, u: Array, change: Array) -> Array:
        """Round-off must not leave a value a hair off its bound."""
        controls = self.reduced.controls
        moved = np.where(change <= self._root * (controls.lower - u), -np.inf, u + change / self._root)
        moved = controls.clip(np.where(change >= self._root * (controls.upper - u), np.inf, moved))
        far = {b.name: b.costless and (np.abs(x) > _UNBOUNDED * b.typical).any() for b, x in controls.each(moved)}
        for block in controls.blocks:
            if block.costless and self._team.any(far.get(block.name, False)):
                raise InputError(
                    f"control.{block.name}: the objective falls without end as it grows. Give it bounds, or a cost."
                )
        return moved

    def _stop_at_least_violation(
        self, current: Iterate, reach: float = 10, doubtful: float = 0.2, nearly: float = 0.9
    ) -> None:
        """Ends the run if the limits, weighted by their multipliers, fall too little along their tangent.

        A control without a bound is taken to go `reach` times its largest value. A layout has many local minima, so
        its violation proves nothing if it is below the share `doubtful`, and need only be `nearly` the least.
        """
        controls = self.reduced.controls
        rows = self._rows
        shares = rows.multipliers / rows.multipliers.sum()
        gradient = rows.matrix().T @ shares / self._to_x
        furthest = reach * self._team.max(np.abs(current.u).max(initial=0)) or 1e100
        room = np.where(gradient > 0, current.u - controls.lower, controls.upper - current.u)
        could_fall = controls.dot(np.abs(gradient), np.where(np.isfinite(room), room, furthest))
        violation = current.state.violation
        least = shares @ rows.excesses(current.state) - could_fall
        if least > max(nearly * violation, TOLERANCE) and violation < doubtful and self._is_layout(shares, gradient):
            raise DeadEnd("no field near this one meets the limits, but another may. Relax one, or try another start.")
        if least > max((1 - SETTLED) * violation, TOLERANCE):
            of_state, of_controls = rows.duals()
            raise conflict(self.reduced, current.state, of_state, gradient * rows.multipliers.sum(), of_controls)
        self.urgency = min(10 * self.urgency, self.most_urgency)

    def _is_layout(self, shares: Array, gradient: Array) -> bool:
        """Tells whether the weighted limits bend with a field of parameters that could be arranged otherwise.

        One that is wholly at a bound could not. The others are raised, to see whether the limits leave their tangent.
        """
        controls = self.reduced.controls
        at = self.progress.current
        raised = at.u.copy()
        for block, values in controls.each(raised):
            if block.vertices and block.table.type == "parameter" and self._team.any(values > block.lower):
                values += np.minimum(block.upper - values, block.typical + np.abs(values)) / 2
        if not (self.reduced.nonlinearity and self._team.any(raised != at.u)):
            return False
        if not (trial := try_measure(self.reduced, raised)):
            return True
        change = shares @ (self._rows.excesses(trial[0]) - self._rows.excesses(at.state))
        return bool(abs(change - controls.dot(gradient, raised - at.u)) > TOLERANCE)

    def _search(self, current: Iterate) -> State | None:
        """Gives the next iterate's state, or None if no length of the step lowers the merit."""
        rows = self._rows
        violation = rows.violation(current.state)
        for additions in range(self.most_additions + 1):
            excesses = rows.excesses(current.state)
            step = self._planned(current, excesses)
            if step.violation > max(TOLERANCE, (1 - SETTLED) * violation):
                self._stop_at_least_violation(current)
            trial = try_measure(self.reduced, self._moved(current.u, step.change))
            if not (trial and additions < self.most_additions and rows.add_worst(trial[0])):
                break
        self._price = price = max(2 * rows.multipliers.sum(), self._price / 2)
        slope = self._team.dot(self._slope, step.change) + price * (step.violation - violation)
        noise = self.reduced.noise * (size_of(current) + price)  # a step that promises less is taken on trust

        def rise(trial: tuple[State, float] | None) -> float:
            return trial[1] - current.objective + price * (rows.violation(trial[0]) - violation) if trial else np.inf

        length = 1.0
        for shortenings in range(self.most_shortenings):
            if trial and rise(trial) <= self.armijo * length * min(slope, 0) + noise:
                return trial[0]
            if trial and not shortenings and rows.violation(trial[0]) > step.violation:
                # A step along a curved limit leaves it, and another from the same model leads back.
                multipliers = rows.multipliers
                bent = rows.excesses(trial[0]) - self._team.sum(rows.matrix() @ step.change)
                corrected = try_measure(self.reduced, self._moved(current.u, self._planned(current, bent).change))
                rows.multipliers = multipliers
                if corrected and rise(corrected) <= self.armijo * min(slope, 0) + noise:
                    return corrected[0]
            excess = rise(trial) - length * slope
            length *= float(np.clip(-length * slope / (2 * excess), 0.1, 0.5))  # the least of the parabola
            trial = try_measure(self.reduced, self._moved(current.u, length * step.change))
        return None

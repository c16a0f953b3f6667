"""What other controls would do near an optimum, asked of the quadratic program that has found it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.control.gathered import Gathered
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of, try_measure
from hpcocp.hessians.linearisation import Linearisation
from hpcocp.optimize.sqp.moves import Moves
from hpcocp.optimize.sqp.subproblem import Step, Subproblem


def size_near(reduced: ReducedFunctional, optimum: Iterate, least: float = 1e-6) -> float:
    """Gives the objective's size. Without a cost it may come to 0, so it counts as the `least` share of the first."""
    controls = reduced.controls
    return max(size_of(optimum), least * controls.objective_size * controls.costless)


class Extra(NamedTuple):
    """The term slope . d + d' (cost + smoothing) d / 2 in a step d."""

    slope: Array
    cost: Array
    smoothing: sparse.csr_array


class Answer(NamedTuple):
    """The minimum of a changed program. Its `loss` is the objective's rise above the optimum, by the model."""

    u: Array  # gathered
    loss: float
    slope: Array  # of the Lagrangian there, which is 0 unless a bound holds the value
    step: Step


class Nearby:
    """The program about an `optimum`, with other bounds or more terms. Solving it takes no sweep.

    A loss leaves out the controls' `charge`, which is in the functional but no part of the case's objective.
    """

    def __init__(
        self, reduced: ReducedFunctional, optimum: Iterate, model: Linearisation, charge: Callable[[Array], float]
    ) -> None:
        self._charge = charge
        self._least = optimum.objective - charge(optimum.u)
        self.reduced = reduced
        self.optimum = optimum
        self.model = model
        controls = reduced.controls
        self.size = size_near(reduced, optimum)
        self.gathered = Gathered(controls)
        self.lower, self.upper = map(self.gathered.gather, (controls.lower, controls.upper))
        self._moves = Moves(reduced, self.gathered)
        self._subproblem = Subproblem(reduced, self.gathered, optimum, model, np.zeros((0, 3), int), 0.0)
        self._formulation = self._subproblem.formulation
        self.at = optimum  # about which the program is made
        # What the objective gains if all limits are eased by their scales.
        self.worth = sum(m.worth(e) for m, e in zip(optimum.multipliers, optimum.state.excesses, strict=False))
        if (rows := optimum.state.control_excesses) and optimum.control_multipliers is not None:
            self.worth += float(optimum.control_multipliers @ rows.scales)

    def seconds(self, usual_rounds: int = 4) -> float:
        """Predicts the time of the latest solve from its sizes. Before any, a row is taken to bind for each value.

        It was timed on programs of 50 to 1,200 values and up to 3,000 rows.
        """
        values, state = self.gathered.size, self.at.state
        rounds = self._subproblem.rows_by_round or ([values] * usual_rounds if state.excesses else [0])
        of_controls = len(state.control_excesses.excesses) if state.control_excesses else 0
        width = max(len(leg.hessian) for leg in self.model.hessian.legs)
        return sum(5e-3 + 6e-5 * (values + rows + of_controls) for rows in rounds) * max(width / 300, 1) ** 2

    def about(self, at: Iterate, model: Linearisation) -> "Nearby":
        """Gives the program about a distant iterate, with the linearisation there. Losses count from the optimum."""
        other = copy.copy(self)
        other.at, other.model = at, model
        other._subproblem = Subproblem(self.reduced, self.gathered, at, model, np.zeros((0, 3), int), 0.0)
        other._formulation = other._subproblem.formulation
        return other

    def loss_of(self, u: Array, objective: float) -> float:
        return objective - self._charge(u) - self._least

    def eased(self, state: State) -> float:
        """Gives what a state gains by using more of the limits' tolerance than the optimum does, which is no gain."""
        return self.worth * max(state.violation - max(self.optimum.state.violation, 0), 0)

    def move_to(self, at: Iterate) -> None:
        """Makes the program about another iterate, whose true gradient and excesses correct the model's error."""
        if at is not self.at:
            self.at = at
            self._subproblem = self._subproblem.from_iterate(at)
            self._formulation = self._subproblem.formulation

    def solve(self, lower: Array, upper: Array, error: float, price: float = 0.0, extra: Extra | None = None) -> Answer:
        """Minimises within these bounds, up to an `error` in the objective. A violation of 1 may have a `price`."""
        subproblem, formulation, hessian = self._subproblem, self._formulation, self.model.hessian
        u = self.gathered.gather(self.at.u)
        added = extra or Extra(0 * u, 0 * u, 0 * formulation.smoothing)
        subproblem.formulation = changed = replace(
            formulation,
            slope=formulation.slope + added.slope,
            cost=formulation.cost + added.cost,
            smoothing=formulation.smoothing + added.smoothing,
        )
        subproblem.at = replace(self.at, terms={"size": self.size})
        subproblem.accuracy, subproblem.price = error / self.size, price
        step = subproblem.solve(hessian, lower - u, upper - u)
        d = step.change
        of_extra = d @ (added.slope + (added.cost * d + added.smoothing @ d) / 2)
        loss = self.loss_of(self.gathered.scatter(u + d), self.at.objective - step.gain - of_extra)
        slope = step.slope + changed.times(hessian, d) + changed.sparsity * np.sign(changed.distance + d)
        return Answer(u + d, float(loss), slope, step)

    def tried(self, answer: Answer) -> tuple[State, float] | None:
        """Gives an answer's true state and its true loss, or None if the model has no solution there."""
        u = self._moves.moved(self.gathered.gather(self.at.u), answer.step.change)
        measured = try_measure(self.reduced, u)
        return measured and (measured[0], self.loss_of(u, measured[1]))

    def differentiated(self, state: State, answer: Answer) -> Iterate:
        return self.reduced.differentiate(state, answer.step.multipliers, answer.step.of_rows)

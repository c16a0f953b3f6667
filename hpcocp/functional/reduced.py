"""The reduced functional, which is all that optimisers and Hessians see of a problem, and what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hpcocp.control.space import Controls
from hpcocp.errors import Breakdown, InputError
from hpcocp.expr.arrays import Array, Operator
from hpcocp.goals.control_constraints import ControlConstraints, ControlExcesses
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import ROOM, TOLERANCE, Excess, StateConstraint
from hpcocp.runtime.team import Team
from hpcocp.store.trajectory import Recording

if TYPE_CHECKING:
    from hpcocp.functional.structure import Structure

_VISIBLE_CHANGE = 1e-9  # of the objective: a smaller one is lost in the error of an iterative solve


@dataclass(frozen=True, eq=False)
class State:
    """A control and its excesses over the constraints. A functional adds what it keeps of the solution."""

    u: Array  # never change it
    excesses: Sequence[Excess]
    control_excesses: ControlExcesses | None

    @cached_property
    def violation(self) -> float:
        """The largest excess, as a share of its scale. Its first use communicates."""
        of_controls = self.control_excesses.violation if self.control_excesses else -np.inf
        return max([of_controls, *(excess.violation() for excess in self.excesses)])

    @property
    def feasible(self) -> bool:
        return self.violation <= TOLERANCE


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state with multipliers for its constraints, or with none, and the L2 gradient of their Lagrangian."""

    state: State
    multipliers: Sequence[Multipliers]
    adjoints: Recording | None
    terms: dict[str, float]  # of the objective, by key
    gradient: Array
    complementarity: float
    penalty: float = 0.0  # what an augmented Lagrangian adds to the objective
    control_multipliers: Array | None = None
    kink: Array | float = 0.0  # the sparsity's part of the gradient
    estimated: bool = False  # the gradient is a reduced-order model's, so it cannot prove convergence

    @property
    def u(self) -> Array:
        return self.state.u

    @property
    def objective(self) -> float:
        return sum(self.terms.values())

    @property
    def value(self) -> float:
        return self.objective + self.penalty


class ReducedFunctional(Protocol):
    """The objective and the constraints as functions of the controls alone. All ranks call its methods together."""

    team: Team
    controls: Controls
    state_constraints: Sequence[StateConstraint]
    control_constraints: ControlConstraints | None
    noise: float  # the relative error of its states, and so of its values

    @property
    def nonlinearity(self) -> str | None:
        """Why the objective is not a quadratic, or a state constraint is not linear; or None."""

    @property
    def structure(self) -> "Structure | None":
        """What explicit Hessians are built from, or None if there are only products with the Hessian."""

    def simulate(self, u: Array) -> State:
        """Solves the state equation."""

    def measure(self, u: Array) -> tuple[State, float]:
        """Solves the state equation, and gives the objective too."""

    def round_off(self, state: State) -> float:
        """Gives the objective that the round-off of this state would make of a 0; -inf if it may be negative."""

    def bias(self, state: State) -> float:
        """Sums by how much the state passes its targets, with the sign. That tells one side of them from the other."""

    def differentiate(
        self, state: State, multipliers: Sequence[Multipliers] = (), control_multipliers: Array | None = None
    ) -> Iterate:
        """Solves the adjoint equation. There are multipliers for every state constraint, or for none."""

    def constraint_gradient(self, state: State, multipliers: Sequence[Multipliers]) -> Array:
        """Gives the L2 gradient of multipliers . excesses, without the objective."""

    def misfit_hessian(self, state: State, multipliers: Sequence[Multipliers] = ()) -> Operator:
        """Gives the Hessian without the regularisation; Gauss-Newton's if the problem is not linear."""

    def request_accuracy(self, tolerance: float) -> None:
        """Asks for later states and gradients with about this relative error."""


def completed(reduced: ReducedFunctional, partial: Iterate) -> Iterate:
    """Adds the parts that take no sweep to an iterate whose gradient has only what passes through the state."""
    controls = reduced.controls
    state, gradient = partial.state, partial.gradient
    regularisation = controls.regularisation
    regularisation.add_gradient(state.u, gradient)
    slack = sum(m.complementarity(excess) for m, excess in zip(partial.multipliers, state.excesses, strict=False))
    # The Lagrangian's derivative by the bound of a minimax is its weight less its multipliers.
    prices = {m.name: m.price for m in partial.multipliers}
    slack += sum(abs(e.constraint.weight - prices.get(e.constraint.key, 0.0)) * e.bound for e in state.excesses)
    of_rows = partial.control_multipliers
    if reduced.control_constraints and (rows := state.control_excesses) and of_rows is not None:
        gradient += reduced.control_constraints.gathered.scatter(rows.jacobian.T @ of_rows) / controls.weights
        slack += float(of_rows @ np.maximum(np.abs(rows.excesses) - ROOM * rows.scales, 0))
    kink: Array | float = 0.0
    if controls.sparse:
        kink = regularisation.kink(state.u, gradient)
        gradient += kink
    return replace(partial, complementarity=slack, kink=kink)


def is_constrained(reduced: ReducedFunctional) -> bool:
    """Tells whether it has constraints beside the controls' bounds."""
    return bool(reduced.state_constraints or reduced.control_constraints)


def is_quadratic(reduced: ReducedFunctional) -> bool:
    """Tells whether the problem is a quadratic with bounds alone."""
    return reduced.nonlinearity is None and not is_constrained(reduced) and not reduced.controls.sparse


def size_of(iterate: Iterate) -> float:
    """Gives the size of the objective, in which a price cannot cancel the other terms."""
    return sum(map(abs, iterate.terms.values()))


def stationarity_of(reduced: ReducedFunctional, iterate: Iterate) -> float:
    """Gives the norm of the projected gradient."""
    return reduced.controls.stationarity(iterate.u, iterate.gradient)


def iterate_at(reduced: ReducedFunctional, u: Array) -> Iterate:
    """Gives the objective and its gradient, without multipliers."""
    return reduced.differentiate(reduced.simulate(u))


def try_measure(reduced: ReducedFunctional, u: Array) -> tuple[State, float] | None:
    """Measures a trial control. It gives None where the model has no solution, or its data are no numbers."""
    try:
        state, objective = reduced.measure(u)
    except (Breakdown, InputError):
        return None
    return (state, objective) if np.isfinite(objective) else None


def hessian_at(reduced: ReducedFunctional, state: State, multipliers: Sequence[Multipliers] = ()) -> Operator:
    """Gives the whole Hessian: the misfit's and the regularisation's."""
    misfit = reduced.misfit_hessian(state, multipliers)
    regularisation = reduced.controls.regularisation
    return lambda v: misfit(v) + regularisation.hessian_times(state.u, v)


def objective_change(reduced: ReducedFunctional, before: Iterate, after: Iterate) -> float:
    """Gradients give the change exactly for a quadratic, and better than values do for a tiny step."""
    difference = after.value - before.value
    visible = abs(difference) > _VISIBLE_CHANGE * (abs(before.objective) + abs(before.penalty))
    if visible and not is_quadratic(reduced):
        return difference
    step = after.u - before.u
    return sum(reduced.controls.dot(end.gradient, step) for end in (before, after)) / 2


def line_minimum(reduced: ReducedFunctional, before: Iterate, after: Iterate) -> Iterate | None:
    """Gives a quadratic's minimum between two iterates, of which the second is no better; None if it only rises."""
    step = after.u - before.u
    first, last = (reduced.controls.dot(end.gradient, step) for end in (before, after))
    if first < 0:
        return iterate_at(reduced, reduced.controls.clip(before.u + first / (first - last) * step))
    return None

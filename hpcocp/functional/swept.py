"""The reduced functional of one discrete problem, by sweeps over its time steps."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from hpcocp.control.space import Controls, Derivative
from hpcocp.expr.arrays import Array, Operator
from hpcocp.functional.reduced import Iterate, State, completed
from hpcocp.functional.structure import Structure, terms_of
from hpcocp.goals.control_constraints import ControlConstraints
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import ABSENT, Excess, StateConstraint
from hpcocp.physics.mechanics.fields import Derived
from hpcocp.physics.term import Point
from hpcocp.stepping.compose import recurrence_of
from hpcocp.stepping.observables import Composed
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.solution import Path, Solution, state_path, stepwise_path
from hpcocp.stepping.sweeps import StepSum, Sweeps
from hpcocp.stepping.tangent_equation import Tangents
from hpcocp.store.trajectory import Recording

_NOISE = 1e-11  # of a state whose steps are linear solves
_NEWTON_NOISE = 1e-8  # of one whose steps are solved by Newton's method


@dataclass(frozen=True, eq=False)
class SweptState(State):
    """A state with its steps, and its levels until a later sweep replaces them on disk."""

    recurrence: Recurrence
    levels: Recording
    rough: bool = False  # its iterative solves were loose, so no verdict may rest on it


@dataclass(eq=False)
class SweptFunctional:
    """A ReducedFunctional. A state takes one sweep, its gradient one more, and a Hessian product two."""

    controls: Controls
    _sweeps: Sweeps
    _objectives: Sequence[StepSum]
    state_constraints: Sequence[StateConstraint] = ()
    control_constraints: ControlConstraints | None = None
    _kept: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.team = self.controls.team
        self.control_constraints = self.control_constraints or None
        self._stepper = self._sweeps.stepper
        self._rough = False
        self.noise = _NEWTON_NOISE if self._stepper.implicit else _NOISE

    @property
    def structure(self) -> Structure:
        parts = self.on_disk, self._tangents, self._completed, self._roughly, self._kept, self._point
        return Structure(self._sweeps, self._objectives, *parts)

    def with_controls(self, controls: Controls) -> "SweptFunctional":
        """Gives the same functional with another metric or regularisation. The two share their states."""
        return replace(self, controls=controls)

    def with_objectives(self, objectives: Sequence[StepSum]) -> "SweptFunctional":
        """Gives the functional of these objectives on the same model, without constraints."""
        return SweptFunctional(self.controls, self._sweeps, objectives)

    @cached_property
    def nonlinearity(self) -> str | None:
        trackings = self.structure.trackings
        observables = [(goal.name, goal.observable) for goal in trackings]
        observables += [(goal.name, goal.observable) for goal in self.structure.integrals]
        observables += [(goal.key, goal.observable) for goal in self.state_constraints]
        bent = [name for name, of in observables if isinstance(of, Composed | Derived) and not of.affine]
        reasons = [f"{t.name} is not quadratic in the parameter controls" for t in trackings if not t.quadratic]
        reasons += [f"{name}.of is not linear" for name in bent]
        reasons += [f"{name} moves a time" for name in self.controls.moving]
        of_limits = self.control_constraints.nonlinearity if self.control_constraints else None
        return self._stepper.nonlinearity or next(iter(reasons), of_limits)

    @cached_property
    def _round_off_of_targets(self) -> float:
        may_be_negative = [bool(block.price.any()) for block in self.controls.blocks]
        may_be_negative += [not integral.observable.is_never_negative for integral in self.structure.integrals]
        if self.team.any(may_be_negative):
            return -np.inf
        zero = np.zeros(self._stepper.layout.size)
        steps = range(self._stepper.steps)
        # A heater's sheath depends on its power too.
        off = {block.name: np.zeros((1, block.shape[1])) for block in self.controls.blocks} | dict(self._stepper.starts)
        trackings = [tracking.bind(off) for tracking in self.structure.trackings]
        squared_targets = sum(tracking.value(m, (zero, zero)) for tracking in trackings for m in steps)
        return float(self.noise**2 * self.team.sum(squared_targets))

    def round_off(self, state: State) -> float:
        """A formula's round-off counts only up to twice its value, so that a steep one excuses no other term."""
        of_targets = self._round_off_of_targets
        bounds = [excess.constraint for excess in state.excesses if excess.constraint.is_curved_objective]
        if of_targets < 0 or not (bounds or self.structure.integrals):
            return of_targets
        state = self.on_disk(state)
        u = state.recurrence.u
        integrals = [integral.bind(u) for integral in self.structure.integrals]
        of_integrals, of_bounds = 0.0, 0.0
        for m, levels in enumerate(pairwise(map(state.levels.read, range(self._stepper.steps + 1)))):
            of_integrals += sum(min(i.blur(m, levels, self.noise), 2 * i.value(m, levels)) for i in integrals)
            of_bounds = max([of_bounds, *(goal.blur(m, levels, u, self.noise) for goal in bounds)])
        value = sum(e.constraint.weight * e.bound for e in state.excesses if e.constraint in bounds)
        return float(of_targets + self.team.sum(of_integrals) + min(self.team.max(of_bounds), 2 * value))

    def request_accuracy(self, tolerance: float) -> None:
        self._stepper.solvers.tolerance = tolerance

    @contextmanager
    def _roughly(self, tolerance: float = 1e-6) -> Iterator[None]:
        """An affine model's iterative solves stop at `tolerance` within the block. Direct ones gain nothing."""
        solvers = self._stepper.solvers
        self._rough = not self._stepper.implicit and (solvers.workload.races or not solvers.workload.direct)
        try:
            with solvers.loosened(tolerance * self._rough):
                yield
        finally:
            self._rough = False

    def _terms(self, state: State, values: Array) -> dict[str, float]:
        """Gives the objective by key, from the `values` of the objectives that are sums over the steps."""
        bounds = {e.constraint.key: e.constraint.weight * e.bound for e in state.excesses if e.constraint.weight}
        return bounds | terms_of(self.controls, state.u, self._objectives, values)

    def _forward(self, u: Array, objectives: Sequence[StepSum]) -> tuple[SweptState, Array]:
        recurrence = recurrence_of(self._stepper, self.controls.inputs(u))
        excesses = [Excess(constraint, recurrence.u, self._sweeps.scratch) for constraint in self.state_constraints]
        functionals = [objective.bind(recurrence.u) for objective in objectives]
        levels, values = self._sweeps.forward(recurrence, functionals, [excess.record for excess in excesses])
        control_excesses = self.control_constraints.at(u) if self.control_constraints else None
        return SweptState(u, excesses, control_excesses, recurrence, levels, self._rough), values

    def _backward(self, state: SweptState, functionals: Sequence[StepSum]) -> tuple[Array, Recording, Array]:
        """Gives the L2 gradient of the functionals' sum, its adjoints, and their values."""
        functionals = [functional.bind(state.recurrence.u) for functional in functionals]
        derivative = Derivative(self.controls, state.u)
        adjoints, values = self._sweeps.backward(state.recurrence, state.levels, functionals, derivative.by_input)
        return derivative.gradient(), adjoints, values

    def simulate(self, u: Array) -> SweptState:
        return self._forward(u, ())[0]

    def measure(self, u: Array) -> tuple[SweptState, float]:
        state, terms = self.itemise(u)
        return state, sum(terms.values())

    def itemise(self, u: Array) -> tuple[SweptState, dict[str, float]]:
        """Solves the state equation, and gives the objective by key."""
        state, values = self._forward(u, self._objectives)
        return state, self._terms(state, values)

    def bias(self, state: State) -> float:
        total = 0.0
        for tracking in self.structure.trackings:
            state = self.on_disk(state)
            total += tracking.bind(state.recurrence.u).bias(state.levels.read)
        for excess in state.excesses:
            for _, values, _ in excess.blocks() if excess.constraint.kind == "minimax" else ():
                total += np.sum(values * excess.constraint.sides, where=values > ABSENT / 2)
        return float(self.team.sum(total))

    def on_disk(self, state: State) -> SweptState:
        """Gives the same state, simulated again if a later sweep has replaced its levels."""
        assert isinstance(state, SweptState)
        return state if state.levels.on_disk else self.simulate(state.u)

    def differentiate(
        self, state: State, multipliers: Sequence[Multipliers] = (), control_multipliers: Array | None = None
    ) -> Iterate:
        assert isinstance(state, SweptState)
        state = self.simulate(state.u) if state.rough and not self._rough else self.on_disk(state)
        gradient, adjoints, values = self._backward(state, [*self._objectives, *multipliers])
        return self._completed(state, multipliers, control_multipliers, gradient, values, adjoints)

    def _completed(
        self,
        state: State,
        multipliers: Sequence[Multipliers],
        control_multipliers: Array | None,
        gradient: Array,
        values: Array,
        adjoints: Recording | None = None,
    ) -> Iterate:
        """Adds the parts that take no sweep. A gradient that has no `adjoints` is an estimate."""
        terms = self._terms(state, values[: len(self._objectives)])
        partial = Iterate(state, multipliers, adjoints, terms, gradient, 0.0, control_multipliers=control_multipliers)
        return completed(self, replace(partial, estimated=self._rough or not adjoints))

    def constraint_gradient(self, state: State, multipliers: Sequence[Multipliers]) -> Array:
        return self._backward(self.on_disk(state), multipliers)[0]

    def settle(self, iterate: Iterate) -> Iterate:
        """Gives the same iterate, with its state and its adjoint on disk."""
        state = self.on_disk(iterate.state)
        if state is iterate.state and iterate.adjoints and iterate.adjoints.on_disk:
            return iterate
        again = self.differentiate(state, iterate.multipliers, iterate.control_multipliers)
        return replace(iterate, state=again.state, adjoints=again.adjoints)

    def solution(self, state: State, settled: Iterate | None = None) -> Solution:
        """Gives the trajectories on disk as functions of time. It has an adjoint only if the iterate is given."""
        stepper, controls, scheme = self._stepper, self.controls, self._stepper.scheme
        read = self.on_disk(state).levels.read
        paths = state_path(scheme, read), stepwise_path(scheme, read) if scheme.staggered else None
        if settled is None:
            return Solution(*paths, None, controls.unpack(state.u), None)
        adjoints = settled.adjoints
        assert adjoints

        def adjoint(index: int) -> Array:
            # Under pg, the adjoint at the end is 0 unless there is a terminal objective.
            return adjoints.read(index) if index < stepper.steps else np.zeros(stepper.space.size)

        values = controls.unpack(controls.clip(state.u.copy()))
        unclipped = controls.unpack(controls.unclipped(state.u, settled.gradient))
        return Solution(*paths, Path(scheme.load_times, adjoint, scheme.nodes[-1]), values, unclipped)

    def misfit_hessian(self, state: State, multipliers: Sequence[Multipliers] = ()) -> Operator:
        assert isinstance(state, SweptState)
        at = state
        functionals = [f.bind(at.recurrence.u) for f in (*self._objectives, *multipliers)]

        def product(v: Array) -> Array:
            nonlocal at
            levels = None  # a quadratic's Hessian is the same everywhere
            if self.nonlinearity:
                at = self.on_disk(at)
                levels = at.levels
            result = Derivative(self.controls, at.u)
            changes = self.controls.input_changes(at.u, v)
            self._sweeps.hessian(at.recurrence, levels, functionals, changes, result.by_input)
            return result.gradient()

        return product

    def _point(self, state: State, m: int) -> Point:
        at = self.on_disk(state)
        return Point(at.levels.read(m + 1), at.recurrence.u, m, self._stepper.scheme.ends_of_steps[m, 1])

    def _tangents(self, state: State) -> Tangents:
        at = self.on_disk(state)
        return Tangents(self._sweeps, at.recurrence, at.levels)

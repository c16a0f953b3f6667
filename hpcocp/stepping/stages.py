"""How one stage is solved, with its tangent and its adjoint. `steps.py` has the equations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hpcocp.errors import Breakdown, StepFailure
from hpcocp.expr.arrays import Array
from hpcocp.physics.term import Inputs
from hpcocp.runtime.matrix import apply
from hpcocp.stepping.affine import AffineStage, add_coupled_transposed
from hpcocp.stepping.nonlinear import LinearisedStage, NonlinearStage, Shared, StageEquation
from hpcocp.stepping.solvers.factors import JacobianSolver
from hpcocp.stepping.solvers.implicit import StageSystem
from hpcocp.stepping.stepper import Stepper

Vectors = Sequence[Array]  # one for each of X_0, X_1, ...
Lift = Array | None  # g - X_0 or the derivative by it; None in a step that leaves those nodes alone
# Takes the changes of the earlier stages, of the controls, of b and of the lift to that of X_i.
StageTangent = Callable[[list[Array], Inputs, Array, Lift], Array]


class Bars(NamedTuple):
    """Holds the objective's derivatives by the stages X_j, by the lift and by the controls."""

    stages: list[Array]
    lift: Lift
    gradient: Inputs


class StageRule(Protocol):
    """Solves a stage of step m. Terms that are not affine take their controls from `u`."""

    def solve(self, m: int, stage: AffineStage, x: Array, solved: Vectors, b: Array, lift: Lift, u: Inputs) -> Array:
        """Gives X_i from the level x, the earlier stages, and the affine right-hand side b."""

    def tangent(self, m: int, stage: AffineStage, solved: Vectors, u: Inputs) -> StageTangent: ...

    def adjoint(self, m: int, stage: AffineStage, solved: Vectors, bars: Bars, u: Inputs) -> Array:
        """Gives p_i, and adds to all `bars` but those of this stage and the later ones."""


class AffineRule:
    """This `StageRule` is for affine terms, so each stage is one linear solve."""

    def __init__(self, stepper: Stepper) -> None:
        self._solvers = stepper.solvers
        self._fixed = stepper.model.dirichlet.nodes

    def _advance(self, system: StageSystem, first: Array, b: Array, lift: Lift) -> Array:
        """Gives X_0 + d_i, for the `first` stage X_0."""
        if lift is not None:
            lift = system.reach * lift
            b -= apply(system.matrix(), lift)
        state = system.solve(b)
        if lift is not None:
            state[self._fixed] = lift[self._fixed]
        state += first
        return state

    def solve(self, m: int, stage: AffineStage, x: Array, solved: Vectors, b: Array, lift: Lift, u: Inputs) -> Array:
        return self._advance(StageSystem(self._solvers, stage, m), solved[0], b, lift)

    def tangent(self, m: int, stage: AffineStage, solved: Vectors, u: Inputs) -> StageTangent:
        system = StageSystem(self._solvers, stage, m)
        return lambda changes, du, b, lift: self._advance(system, changes[0], b, lift)

    def adjoint(self, m: int, stage: AffineStage, solved: Vectors, bars: Bars, u: Inputs) -> Array:
        bar = bars.stages[stage.index]
        on_boundary = bar[self._fixed]
        system = StageSystem(self._solvers, stage, m)
        p = system.solve(bar, transposed=True)
        if bars.lift is not None:
            reaction = apply(system.matrix(), p, transposed=True)[self._fixed]
            bars.lift[:] += stage.reach[m] * (on_boundary - reaction)
            bar[self._fixed] = on_boundary
        if bar is not bars.stages[0]:
            bars.stages[0] += bar
        add_coupled_transposed(stage.couplings(m), p, bars.stages)
        return p


class NonlinearRule:
    """In this `StageRule` SNES solves the equation of `nonlinear.py`, and the derivatives solve with its Jacobian."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self._affine = AffineRule(stepper)
        self._size = stepper.space.size
        self._shared = Shared()
        self._fixed = stepper.model.dirichlet.nodes

    def _stage(self, m: int, stage: AffineStage, u: Inputs) -> NonlinearStage:
        return NonlinearStage(self.stepper.model, self.stepper.scheme, m, stage, u, self._shared)

    def _guess(self, m: int, stage: AffineStage, x: Array, solved: Vectors, near: float = 0.1) -> Array:
        """Extrapolates the state, and adds what that missed in the last sweep.

        That sweep must be `near`, and must not have leapt, or it might lead to another solution, as after an ignition.
        """
        guess = self._extrapolated(m, stage, x, solved)
        if m not in (earlier := self.stepper.earlier):
            return guess
        unknowns = self.stepper.layout.unknowns
        backs = reversed(range(len(self.stepper.scheme.stages)))
        then = [unknowns(earlier[m]), *(unknowns(earlier[m + 1], back) for back in backs)]
        reached = then[stage.index][: self._size]
        missed = reached - self._extrapolated(m, stage, earlier[m], then[: stage.index])
        parts = (missed, (solved[-1] - then[stage.index - 1])[: self._size], reached)
        leap, distance, size = self.stepper.space.team.max([np.abs(part).max(initial=0) for part in parts])
        return guess + missed if max(leap, distance) <= near * size else guess

    def _extrapolated(self, m: int, stage: AffineStage, x: Array, solved: Vectors) -> Array:
        """Extrapolates the state at the rate of the last two stages."""
        stages = self.stepper.at_start[0].stages
        dt = self.stepper.scheme.weights
        n = self._size
        if (done := stages[stage.index - 2].fractions[m] if stage.index > 1 else 0.0) > 0:
            earlier = stages[stage.index - 3].fractions[m] if stage.index > 2 else 0.0
            reach = (stage.fractions[m] - done) / (done - earlier)
            return np.asarray(solved[-1][:n] + (solved[-1][:n] - solved[-2][:n]) * reach)
        since = dt[m - 1] * (1 - (stages[-2].fractions[m - 1] if len(stages) > 1 else 0))
        before = self.stepper.layout.unknowns(x, back=1)
        return np.asarray(x[:n] + (x[:n] - before[:n]) * min(stage.fractions[m] * dt[m] / since, 1))

    def solve(self, m: int, stage: AffineStage, x: Array, solved: Vectors, b: Array, lift: Lift, u: Inputs) -> Array:
        equation = StageEquation(self._stage(m, stage, u), solved, b, self._fixed)
        first = solved[0][: self._size]
        state: Array | None
        if not equation.stage.uses:
            state = self._affine.solve(m, stage, x, [first], b, lift, u)
        else:
            guess = self._guess(m, stage, x, solved)
            safe = solved[-1][: self._size].copy()
            held = first if lift is None else first + stage.reach[m] * lift
            guess[self._fixed] = safe[self._fixed] = held[self._fixed]
            if (state := self.stepper.stage_solver.solve(equation, guess, safe)) is None:
                raise self._failure(m, equation.residual(safe), "Newton's method found no state")
        unknowns = equation.completed(state)
        if self.stepper.model.kinetics and self.stepper.space.team.any(~np.isfinite(unknowns)):
            by_field = np.split(unknowns, len(self.stepper.layout.unknown_names))
            raise self._failure(m, np.sum(by_field, axis=0) * 0, "a variable has no value")
        return unknowns

    def _failure(self, m: int, residual: Array, what: str) -> StepFailure:
        space = self.stepper.space
        scheme = self.stepper.scheme
        sizes = np.nan_to_num(np.abs(residual), nan=np.inf)
        worst = [sizes.max(), *space.points[sizes.argmax(), space.mesh.part.axes]] if len(sizes) else [-1.0]
        place = space.team.units.length.point(space.team.comm.allreduce(worst, op=max)[1:], ".4g")
        when = f" at t = {scheme.level_times[m + 1]:g}" if not scheme.stationary else ""
        remedy = (
            "Is there a stationary state? Try [time]"
            if scheme.stationary
            else "Does the state run away? Else take shorter steps"
        )
        return StepFailure(
            f"{what}{when}; the equation is furthest off at {place}. Look at the data that depend on T there: they "
            f"must have a value, and capacity and conductivity be above 0. {remedy}.",
            m,
        )

    def _solver(self, system: LinearisedStage) -> Callable[[Array, bool], Array]:
        """Solves with the Jacobian. Variables that do not act on the state leave it the affine one."""
        stepper = self.stepper
        m = system.stage.m
        affine = StageSystem(stepper.solvers, system.stage.affine, m)
        attempt = JacobianSolver(stepper.stage_solver.factors, system) if system.implicit else affine.solve

        def solve(b: Array, transposed: bool) -> Array:
            if (solution := attempt(b, transposed)) is None:
                t = stepper.scheme.level_times[m + 1]
                raise Breakdown(f"the model's derivative is singular at t = {t:g}. Take shorter steps.")
            return solution

        return solve

    def tangent(self, m: int, stage: AffineStage, solved: Vectors, u: Inputs) -> StageTangent:
        system = LinearisedStage(self._stage(m, stage, u), solved)
        solve = self._solver(system)

        def tangent(changes: list[Array], du: Inputs, b: Array, lift: Lift) -> Array:
            changes[stage.index] = held = system.held(changes, du)
            b -= system.jvp(changes, du)
            if lift is not None:
                b -= system.product(stage.reach[m] * lift)
            change = solve(b, False)
            if lift is not None:
                change[self._fixed] = stage.reach[m] * lift[self._fixed]
            return np.asarray(held + system.along(change))

        return tangent

    def adjoint(self, m: int, stage: AffineStage, solved: Vectors, bars: Bars, u: Inputs) -> Array:
        system = LinearisedStage(self._stage(m, stage, u), solved)
        bar_held = bars.stages[stage.index].copy()
        if bars.stages[stage.index] is bars.stages[0]:
            bars.stages[0][:] = 0
        right = system.along_transposed(bar_held)
        p = self._solver(system)(right.copy(), True)
        if bars.lift is not None:
            bars.lift[:] += stage.reach[m] * (right - system.product(p, transposed=True))[self._fixed]
        add_coupled_transposed(stage.couplings(m), p, bars.stages)
        system.vjp(-p, [*bars.stages[: stage.index], bar_held], bars.gradient)
        system.held_transposed(bar_held, bars.stages, bars.gradient)
        return p

"""The steps of a scheme, stage by stage, with their tangent and their adjoint.

With d_i = X_i - X_0, and the fraction c_i of the step that it covers, stage i is

    J_i d_i = sum over j < i of C_ij X_j + f_i + c_i q        at the free nodes,
        d_i = c_i (g - X_0)                                   at the Dirichlet nodes; with c_i = 1 after a jump of g.

J, C and f are those of `affine.py`. The Dirichlet values g are those of the next level, and q is what holds for the
whole step: dt B u, less what E gains through the nodal fields. A `StageRule` solves each stage.

The tangent solves the same equations for the changes. The adjoint goes through the stages backwards.
Given bar_i, the objective's derivative by X_i:

    J_i' p_i = bar_i,        bar_0 += bar_i,        bar_j += C_ij' p_i,        p = sum of c_i p_i,

and the derivative by the step's controls is dt B' p. By a parameter that moves a load, it is dt p . (dB u).
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import Values, following
from hpcocp.physics.term import STATE, Inputs, row
from hpcocp.stepping.affine import AffineStage, AffineSteps, coupled
from hpcocp.stepping.nonlinear import NonlinearStage
from hpcocp.stepping.recurrence import (
    Balance,
    Gains,
    Recurrence,
    Tangent,
    apply_B,
    apply_B_transposed,
    apply_moved_B,
    apply_moved_B_transposed,
)
from hpcocp.stepping.solvers.implicit import StageSystem
from hpcocp.stepping.stages import Bars, StageRule
from hpcocp.stepping.stepper import Stepper


class SchemeSteps(Recurrence):
    """The innermost recurrence takes a scheme's stages, and advances the nodal fields with them."""

    def __init__(self, stepper: Stepper, u: Inputs, rule: StageRule) -> None:
        self.stepper = stepper
        self.u = u
        self._rule = rule
        self._affine, self._slopes = stepper.tabulated(u)
        self.stages = self._affine.stages
        self.loaders = stepper.loaders_at(u)
        self._nodal = stepper.nodal
        self._layout = stepper.layout
        self._size = stepper.space.size
        self._alone = stepper.nodal.idle
        self._dt = stepper.scheme.weights
        dirichlet = stepper.model.dirichlet
        self._fixed = dirichlet.nodes
        # Under pg the first level is the initial state as given; no Dirichlet data live there.
        self.set_at_start = dirichlet.prescribed[: 0 if stepper.scheme.staggered else None]
        # The steps in which a control can move the Dirichlet nodes, and those in which anything does.
        # The initial state or a joint may be off a Dirichlet value, which then has to return.
        self._steered = np.full(stepper.steps, stepper.steers_boundary)
        self._steered[[0, *stepper.arrivals]] = dirichlet.anywhere
        self._moved = self._steered | np.diff(self._affine.boundary_values.signature(), axis=0).any(axis=1)
        self._latest: tuple[int, list[Array]] = (-1, [])  # a step of an affine model with its stages, for `balance`
        self.defect: Array | None = None  # a part of F that the model lacks, which the caller sets between the steps

    @property
    def core(self) -> "SchemeSteps":
        return self

    # The first level.

    def start(self) -> Array:
        return self._first_level([(1.0, self._affine)], self.u)

    def tangent_start(self, du: Inputs) -> Array:
        return self._first_level([(du[name][0, 0], slope) for name, slope in self._slopes.items()], du)

    def _first_level(self, parts: Sequence[tuple[float, AffineSteps]], u: Inputs) -> Array:
        size = self._size
        fields = {name: np.zeros(size) for name in self._affine.initial}
        boundary = np.zeros(size)
        for scale, part in parts:
            part.boundary_values.add_to(boundary, 0, scale)
            for name, values in fields.items():
                part.initial[name].add_to(values, 0, scale)
        state = fields.pop(STATE)
        apply_B(self.stepper.starters, state, 0, 0, u, 1.0)
        for action in self.stepper.coefficients:
            apply_B([action], fields[action.name], 0, 0, u, 1.0)
        state[self.set_at_start] = boundary[self.set_at_start]
        unknowns = np.concatenate([state, *(fields.pop(name) for name in self._layout.unknown_names[1:])])
        return self._layout.level(self._kept([unknowns]), {following(name).value: v for name, v in fields.items()})

    def adjoint_start(self, bar: Array, gradient: Inputs) -> None:
        bars = self._layout.named(bar, at_end=True, whole=True)
        on_boundary = np.zeros(self.stepper.space.size)
        on_boundary[self.set_at_start] = bar[self.set_at_start]
        bars[following(STATE).value] = inside = self._layout.state(bar) - on_boundary
        apply_B_transposed(self.stepper.starters, inside, 0, 0, gradient, 1.0)
        for action in self.stepper.coefficients:
            apply_B_transposed([action], bars[following(action.name).value], 0, 0, gradient, 1.0)
        for name, slope in self._slopes.items():
            gradient[name][0] += slope.boundary_values.dot(0, on_boundary)
            gradient[name][0] += sum(values.dot(0, bars[following(f).value]) for f, values in slope.initial.items())

    # The step.

    def step(self, m: int, x: Array) -> Array:
        if self._alone:
            return self._kept(self._taken(m, x, {}))
        values = self._nodal.predict(m, x, self.u)
        return self._nodal.correct(values, self._kept(self._taken(m, x, self._nodal.gains(values))))

    def _taken(self, m: int, x: Array, gains: Gains) -> list[Array]:
        solved = self._solve_stages(m, x, gains, self.stages)
        if not self.stepper.implicit and len(self.stages) > 1:
            self._latest = (m, solved)
            if (kept := self.stepper.kept_stages) is not None:
                kept.write(m, np.concatenate(solved[1:]))
        return solved

    def _kept(self, solved: Sequence[Array]) -> Array:
        """Gives what the next level holds of the stages.

        That is the last one, and in a nonlinear model those before it, the latest first. So the
        adjoint need not solve for them again, and the next first guess goes on at their rate.
        """
        if not self.stepper.implicit:
            return solved[-1]
        backs = range(1 + self.stepper.scheme.kept_stages)
        return np.concatenate([solved[max(len(solved) - 1 - back, 0)] for back in backs])

    def _states(self, solved: Sequence[Array]) -> list[Array]:
        return [unknowns[: self._size] for unknowns in solved]

    def _solve_stages(self, m: int, x: Array, gains: Gains, stages: Sequence[AffineStage]) -> list[Array]:
        """Gives X_0, X_1, ..., each with its variables."""
        solved = [self._layout.unknowns(x)]
        lift = self._lift(m, x, self._affine.boundary_values.vector(m + 1), self.u) if self._moved[m] else None
        for stage in stages:
            b = stage.right_side(m, self._states(solved))
            self._add_step_load(b, m, stage.fractions[m], self.u, gains)
            solved.append(self._rule.solve(m, stage, x, solved, b, lift, self.u))
        return solved

    def _lift(self, m: int, y: Array, boundary: Array, u: Inputs) -> Array:
        """Gives g - X_0 at the Dirichlet nodes, and 0 elsewhere. It overwrites `boundary`: g without controls."""
        apply_B(self.stepper.setters, boundary, m + 1, m, u, 1.0)
        boundary[self._fixed] -= y[self._fixed]
        return boundary

    def _add_step_load(self, b: Array, m: int, fraction: float, u: Inputs, gains: Gains) -> None:
        """Adds c_i q to b."""
        apply_B(self.loaders, b, m, m, u, fraction * self._dt[m])
        if gains:
            self._affine.add_stored(b, m, gains, fraction)
        if self.defect is not None:
            b -= fraction * self._dt[m] * self.defect

    # Its derivatives.

    def _predicted(self, m: int, x: Array, x_next: Array) -> tuple[Values, Gains]:
        """Gives the nodal values and the gains of a step that has been taken."""
        if self._alone:
            return {}, {}
        values = self._nodal.predict(m, x, self.u, x_next)
        return values, self._nodal.gains(values)

    def _recovered(self, m: int, x: Array, x_next: Array, gains: Gains) -> list[Array]:
        """Gives X_0 to X_s of a step that has been taken. An affine model solves again for any that it has not kept."""
        unknowns = self._layout.unknowns
        if self.stepper.implicit or len(self.stages) == 1:
            return [unknowns(x), *(unknowns(x_next, back) for back in reversed(range(len(self.stages))))]
        if (kept := self.stepper.kept_stages) is not None:
            solved = np.split(kept[m], len(self.stages))
            if not self.stepper.space.team.any(solved[-1] != unknowns(x_next)):
                return [unknowns(x), *solved]
        return [*self._solve_stages(m, x, gains, self.stages[:-1]), unknowns(x_next)]

    def linearisation(self, m: int, x: Array, x_next: Array) -> tuple[Values, Gains, list[Array]]:
        """Gives the step's nodal values, its gains, and X_0 to X_s."""
        values, gains = self._predicted(m, x, x_next)
        if self.stepper.needs_stages:
            return values, gains, self._recovered(m, x, x_next, gains)
        # Its derivatives are the same at any stages.
        anywhere = [self._layout.unknowns(x)] * len(self.stages)
        return values, gains, [*anywhere, self._layout.unknowns(x_next)]

    def _by_parameter(self, name: str, m: int, stage: AffineStage, solved: Sequence[Array], gains: Gains) -> Array:
        """Differentiates the stage's affine right-hand side minus its left by a parameter."""
        slope = self._slopes[name]
        total = slope.stages[stage.index - 1].slope(m, self._states(solved))
        slope.add_stored(total, m, gains, stage.fractions[m])
        return total

    def tangent(self, m: int, x: Array, x_next: Array) -> Tangent:
        values, gains, solved = self.linearisation(m, x, x_next)
        by_parameter = cache(lambda name, stage: self._by_parameter(name, m, stage, solved, gains))

        def of_unknowns(dy: Array, du: Inputs, d_gains: Gains) -> Array:
            moved = {name: change for name in self._slopes if (change := row(du[name], m)[0])}
            lift = self.lift_tangent(m, dy, du) if self._steered[m] else None
            changes = [dy] * len(solved)
            for stage, couplings, tangent in stages:
                b = coupled(couplings, self._states(changes))
                self._add_step_load(b, m, stage.fractions[m], du, d_gains)
                apply_moved_B(self.loaders, b, m, self.u, du, stage.fractions[m] * self._dt[m])
                for name, change in moved.items():
                    b += change * by_parameter(name, stage)
                changes[stage.index] = tangent(changes, du, b, lift)
            return changes[-1]

        def alone(dx: Array, du: Inputs) -> Array:
            return self._layout.level(of_unknowns(self._layout.unknowns(dx), du, {}), {})

        stages = [(stage, stage.couplings(m), self._rule.tangent(m, stage, solved, self.u)) for stage in self.stages]
        return alone if self._alone else self._nodal.tangent(m, values, of_unknowns)

    def tangents(self, m: int, x: Array, x_next: Array, changes: Array, units: Sequence[Inputs]) -> Array:
        """In a plain step of affine terms, the changes share each solve."""
        if not self.stepper.plain or self._steered[m]:
            return super().tangents(m, x, x_next, changes, units)
        solved = self.linearisation(m, x, x_next)[2]
        by_stage = [changes] * len(solved)
        for stage in self.stages:
            couplings = stage.couplings(m)
            rights = [
                coupled(couplings, earlier) + self.load_tangent(m, stage, solved, du)
                for *earlier, du in zip(*by_stage, units, strict=True)
            ]
            by_stage[stage.index] = changes + StageSystem(self.stepper.solvers, stage, m).solve_all(rights)
        return by_stage[-1]

    def load_tangent(self, m: int, stage: AffineStage, solved: Sequence[Array], du: Inputs) -> Array:
        """Gives what du adds to a stage's right-hand side, in a model without nodal fields."""
        b = np.zeros(self._size)
        self._add_step_load(b, m, stage.fractions[m], du, {})
        apply_moved_B(self.loaders, b, m, self.u, du, stage.fractions[m] * self._dt[m])
        for name in self._slopes:
            if change := row(du[name], m)[0]:
                b += change * self._by_parameter(name, m, stage, solved, {})
        return b

    def lift_tangent(self, m: int, dy: Array, du: Inputs) -> Array:
        boundary = np.zeros(self._size)
        for name, slope in self._slopes.items():
            slope.boundary_values.add_to(boundary, m + 1, row(du[name], m)[0])
        return self._lift(m, dy, boundary, du)

    def adjoint(self, m: int, x: Array, x_next: Array, bar_next: Array, gradient: Inputs) -> tuple[Array, Array]:
        values, gains, solved = self.linearisation(m, x, x_next)
        nodal_bars = {} if self._alone else self._nodal.correct_adjoint(values, bar_next)
        bar_last = self._layout.unknowns(bar_next)
        # bar_0 starts as the last stage's bar_i, which it has to be added to anyway.
        bars = [bar_last] * len(solved)
        for stage in self.stages[:-1]:
            bars[stage.index] = np.zeros_like(bar_last)
        bar_lift = np.zeros(len(self._fixed)) if self._steered[m] else None
        p = None
        for stage in reversed(self.stages):
            p_stage = self._rule.adjoint(m, stage, solved, Bars(bars, bar_lift, gradient), self.u)
            for name in self._slopes:
                row(gradient[name], m)[0] += p_stage @ self._by_parameter(name, m, stage, solved, gains)
            p = p_stage if p is None else p + stage.fractions[m] * p_stage
        assert p is not None
        apply_B_transposed(self.loaders, p, m, m, gradient, self._dt[m])
        apply_moved_B_transposed(self.loaders, p, m, self.u, gradient, self._dt[m])
        if bar_lift is not None:
            self._adjoint_lift(m, bar_lift, bars[0], gradient)
        if self._alone:
            return self._layout.level(bars[0], {}), p
        of_gains = self._affine.stored_transposed(m, p, self._nodal.gaining)
        return self._nodal.predict_adjoint(m, values, nodal_bars, of_gains, bars[0], gradient), p

    def _adjoint_lift(self, m: int, bar_lift: Array, bar: Array, gradient: Inputs) -> None:
        bar[self._fixed] -= bar_lift
        bar_boundary = np.zeros(self._size)
        bar_boundary[self._fixed] = bar_lift
        apply_B_transposed(self.stepper.setters, bar_boundary, m + 1, m, gradient, 1.0)
        for name, slope in self._slopes.items():
            row(gradient[name], m)[0] += slope.boundary_values.dot(m + 1, bar_boundary)

    # What results are made of.

    def balance(self, m: int, x: Array, x_next: Array) -> Balance:
        _, gains = self._predicted(m, x, x_next)
        step, solved = self._latest
        if step != m or self.stepper.space.team.any(solved[-1] != self._layout.unknowns(x_next)):
            solved = self._recovered(m, x, x_next, gains)
        model = self.stepper.model
        if not model.dirichlet.anywhere:
            return Balance(solved, gains, np.zeros(0))
        last = NonlinearStage(model, self.stepper.scheme, m, self.stages[-1], self.u)
        defect = last.affine.defect(m, self._states(solved)) - sum(last.values(last.uses, solved), 0.0)
        self._add_step_load(defect, m, 1.0, self.u, gains)
        return Balance(solved, gains, -defect[self._fixed], initial=None if m else self._initial_state())

    def _initial_state(self) -> Array:
        state = np.zeros(self._size)
        self._affine.initial[STATE].add_to(state, 0, 1.0)
        apply_B(self.stepper.starters, state, 0, 0, self.u, 1.0)
        return state

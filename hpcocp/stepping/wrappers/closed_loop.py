"""The steps of a model whose controllers set some of its controls, anew in each stage.

A continuous controller's control s depends on the stage X that it produces. With the responses R = dX/ds, the probes C
and the law's slope D, a change dX that a stage takes while s is fixed becomes

    dX + R (I - D C R)^-1 D C dX.

That solves an affine stage at once, and is Newton's step for any other. It is also the tangent, and transposed the
adjoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcocp.errors import StepFailure, listing
from hpcocp.expr.arrays import Array
from hpcocp.physics.term import Inputs, row
from hpcocp.stepping.affine import AffineStage, coupled
from hpcocp.stepping.recurrence import (
    Balance,
    Recurrence,
    Tangent,
    Wrapper,
    apply_B,
    apply_B_transposed,
    apply_moved_B,
    apply_moved_B_transposed,
)
from hpcocp.stepping.stages import Bars, Lift, StageRule, StageTangent, Vectors
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.wrappers.feedback import ControlLoops, LawSlopes, reading_at
from hpcocp.stepping.wrappers.pid import STATES, PidLaw, balanced

# Among the inputs of a tangent or an adjoint step: the changes of the law's arguments, or the derivatives by them.
_ARGUMENTS = "controllers:arguments"
_NEXT_STATES = "controllers:states"  # among those of an adjoint step: the derivatives by the next level's states


class _Responses(NamedTuple):
    """Tells how a stage responds to the controls of the continuous controllers."""

    unknowns: Array  # R, as (loop, unknown)
    readings: Array  # C R, as (probe, loop)


@dataclass(eq=False)
class ControlledRule:
    """This `StageRule` solves the `inner` one's stage together with the controllers' law.

    The `driven` controls in `u` are those of the step at hand. A stage adds what it sees beyond them.
    Newton's method ends with a step of `tolerance` times the state, which leaves an error of its square.
    """

    inner: StageRule
    stepper: Stepper
    loops: ControlLoops
    inputs: Inputs  # the controls that no controller drives
    tolerance: float = 1e-6
    most_iterations: int = 60
    law: PidLaw = field(init=False)  # of the step at hand
    law_slopes: LawSlopes = field(init=False)
    _first: tuple[Array, Array] = field(init=False)  # the states and the readings that the step starts from

    def __post_init__(self) -> None:
        stepper, loops, u = self.stepper, self.loops, self.inputs
        self._size = stepper.space.size
        self._fixed = stepper.model.dirichlet.nodes
        self._dt = stepper.scheme.weights
        self._keys = [loop.key for loop in loops.loops]
        self.driven = np.zeros(len(self._keys))
        self.u = {**u, **self.by_key(self.driven)}
        self.tuning = loops.tuning(u)
        self.unchanged = {name: np.zeros((1, values.shape[1])) for name, values in self.u.items()}
        self._loaders = [action for action in stepper.loaders_at(u) if action.name in self._keys]
        self._setters = [action for action in stepper.setters if action.name in self._keys]
        self._is_set = np.zeros(self._size, bool)  # the nodes that controllers hold
        for setter in self._setters:
            self._is_set[stepper.space.owned_nodes(stepper.model.setting.control_patches[setter.name])] = True
        self._signatures: dict[int, Array] = {}  # of each stage
        self._latest: dict[int, tuple[bytes, _Responses]] = {}  # each stage's responses, with their signature

    def by_key(self, values: Array) -> dict[str, Array]:
        """Gives views of the controllers' values, as inputs."""
        return dict(zip(self._keys, values[:, None, None], strict=True))

    def _signature(self, stage: AffineStage) -> Array:
        """In an affine model, steps with equal rows have the same responses."""
        shapes = [action.shape.signature()[-self.stepper.steps :] for action in self._loaders + self._setters]
        matrices = [timeline.signature() for timeline in stage.timelines]
        in_time = any("t" in loop.control.shape.symbols for loop in self.loops.loops)
        steps = in_time * np.arange(self.stepper.steps)
        return np.column_stack([stage.signatures, stage.fractions, steps, *matrices, *shapes])

    def begin(self, m: int, x: Array, driven_as_in: Array) -> None:
        """Starts the law of step m from the level x."""
        self.driven[:] = self.loops.states(driven_as_in)[0]
        self._first = (self.loops.states(x), self.loops.read(x))
        self.law = self.loops.law(m, self.tuning, *self._first)

    # How the driven controls act on a stage.

    def _actuated(self, m: int, stage: AffineStage, controls: Array, b: Array, lift: Lift) -> tuple[Array, Lift]:
        """Adds these controls to copies of b and the lift. A driven Dirichlet value is met in full."""
        u = self.by_key(controls)
        b = b.copy()
        apply_B(self._loaders, b, m, m, u, stage.fractions[m] * self._dt[m])
        if self._setters:
            lift = np.zeros(self._size) if lift is None else lift.copy()
            apply_B(self._setters, lift, m + 1, m, u, 1.0)
            lift[self._is_set] /= stage.reach[m]
        return b, lift

    def _beyond_driven(self, stage: AffineStage) -> Inputs:
        """Gives what a linearised stage sees beyond the step's own controls. Parameters move that load too."""
        return self.by_key(self.law_slopes.inputs[stage.index - 1] - self.driven)

    def responses(self, m: int, stage: AffineStage, tangent: StageTangent, wanted: Array) -> Array:
        """Gives R as (loop, unknown), in the rows that are `wanted`, and else 0."""
        zero = np.zeros(len(self.stepper.layout.unknown_names) * self._size)
        responses = np.zeros((len(self._keys), len(zero)))
        for response, unit in zip(responses, np.diag(1.0 * wanted), strict=True):
            if unit.any():
                forcing = self._actuated(m, stage, unit, np.zeros(self._size), None)
                response[:] = tangent([zero] * (stage.index + 1), self.unchanged | self.by_key(unit), *forcing)
        return responses

    def _responses_at(self, m: int, stage: AffineStage, solved: Vectors, seen: Array) -> _Responses:
        """Gives a stage's responses. An affine model keeps them from step to step."""
        if stage.index not in self._signatures:
            self._signatures[stage.index] = self._signature(stage)
        signature = self._signatures[stage.index][m].tobytes()
        if self.stepper.implicit or self._latest.get(stage.index, (None,))[0] != signature:
            tangent = self.inner.tangent(m, stage, solved, self.u | self.by_key(seen))
            unknowns = self.responses(m, stage, tangent, self.loops.continuous)
            self._latest[stage.index] = (signature, _Responses(unknowns, self.loops.read(unknowns).T))
        return self._latest[stage.index][1]

    # The stage.

    def solve(self, m: int, stage: AffineStage, x: Array, solved: Vectors, b: Array, lift: Lift, u: Inputs) -> Array:
        law = self.law
        lower = law.frame.lower
        upper = law.frame.upper
        outputs = law.guess()
        last_change = np.zeros_like(outputs)
        damping = 1.0
        for _ in range(self.most_iterations):
            seen = law.seen(outputs)
            forcing = self._actuated(m, stage, seen - self.driven, b, lift)
            unknowns = self.inner.solve(m, stage, x, solved, *forcing, {**u, **self.by_key(seen)})
            readings = self.loops.read(unknowns) if self.loops.continuous.any() else self._first[1]
            demand = law.demand(readings)
            if (demand.clip(lower, upper) == outputs).all():  # all are sampled, or stay at their bounds
                law.advance(readings)
                return unknowns
            responses = self._responses_at(m, stage, [*solved, unknowns], seen)
            gains = responses.readings * law.stage.share
            if (root := balanced(demand, law.slope()[:, None] * gains, outputs, lower, upper)) is None:
                break
            change = root - outputs
            correction = (law.stage.share * change) @ responses.unknowns
            if not self.stepper.implicit or self._is_negligible(correction, unknowns):
                law.advance(readings + gains @ change)
                return np.asarray(unknowns + correction)
            if (gains @ change) @ (gains @ last_change) < -0.5 * np.sum((gains @ last_change) ** 2):
                damping /= 2  # it jumps to and fro across a kink, such as a melting point
            outputs = root if damping == 1 else outputs + damping * change
            last_change = change
        raise self._no_balance(m)

    def _is_negligible(self, correction: Array, unknowns: Array) -> bool:
        sizes = [np.abs(self.stepper.layout.state(vector)).max(initial=0) for vector in (correction, unknowns)]
        change, size = self.stepper.space.team.max(sizes)
        return bool(change <= self.tolerance * size)

    def _no_balance(self, m: int) -> StepFailure:
        names = [loop.control.name for loop in self.loops.loops if loop.table.period is None]
        return StepFailure(
            f"controller of {listing(names)}: the loop runs away within the step to t = "
            f"{self.stepper.scheme.level_times[m + 1]:g}. Look at the sign of its gain, which is negative if the "
            "control cools, and at the cells between the control and the probe.",
            m,
        )

    # Its derivatives.

    def _linearise_law(self, m: int, solved: Vectors) -> None:
        states, first_readings = self._first
        readings = np.vstack([first_readings, self.loops.read(np.array(solved[1:]))])
        self.law_slopes = self.loops.linearised(m, self.tuning, states, readings)

    def _closing(self, m: int, stage: AffineStage, solved: Vectors) -> tuple[Array, Array] | None:
        """Gives R and (I - D C R)^-1 D, unless the stage's controls do not depend on it."""
        slopes = self.law_slopes.of_inputs[stage.index - 1, reading_at(stage.index)]
        if not slopes.any():
            return None
        responses = self._responses_at(m, stage, solved, self.law_slopes.inputs[stage.index - 1])
        feedback = slopes[:, None] * responses.readings
        return responses.unknowns, np.linalg.solve(np.eye(len(slopes)) - feedback, np.diag(slopes))

    def tangent(self, m: int, stage: AffineStage, solved: Vectors, u: Inputs) -> StageTangent:
        if stage.index == 1:  # a step's tangent begins here
            self._linearise_law(m, solved)
        of_inputs = self.law_slopes.of_inputs[stage.index - 1]
        closing = self._closing(m, stage, solved)
        seen = self.by_key(self.law_slopes.inputs[stage.index - 1])
        of_plant = self.inner.tangent(m, stage, solved, {**u, **seen})
        beyond = self._beyond_driven(stage)

        def tangent(changes: list[Array], du: Inputs, b: Array, lift: Lift) -> Array:
            arguments = du[_ARGUMENTS]  # the stage's own reading is still 0
            controls = (of_inputs * arguments).sum(axis=0)
            b, lift = self._actuated(m, stage, controls, b, lift)
            apply_moved_B(self._loaders, b, m, beyond, du, stage.fractions[m] * self._dt[m])
            change = of_plant(changes, {**du, **self.by_key(controls)}, b, lift)
            if closing:
                responses, closed = closing
                change = change + (closed @ self.loops.read(change)) @ responses
            arguments[reading_at(stage.index)] = self.loops.read(change)
            return change

        return tangent

    def adjoint(self, m: int, stage: AffineStage, solved: Vectors, bars: Bars, u: Inputs) -> Array:
        team = self.stepper.space.team
        of_arguments = bars.gradient[_ARGUMENTS]
        if stage.index == len(solved) - 1:  # a step's adjoint begins here
            self._linearise_law(m, solved)
            of_arguments += (self.law_slopes.of_states * bars.gradient[_NEXT_STATES][:, None]).sum(axis=0)
        bar = bars.stages[stage.index]
        self.loops.add_read_transposed(of_arguments[reading_at(stage.index)], bar)
        if closing := self._closing(m, stage, solved):
            responses, closed = closing
            self.loops.add_read_transposed(team.sum(responses @ bar) @ closed, bar)

        of_controls = np.zeros_like(self.driven)
        by_key = self.by_key(of_controls)
        seen = self.by_key(self.law_slopes.inputs[stage.index - 1])
        on_boundary = None if bars.lift is None else np.zeros_like(bars.lift)
        of_plant = Bars(bars.stages, on_boundary, {**bars.gradient, **by_key})
        p = self.inner.adjoint(m, stage, solved, of_plant, {**u, **seen})
        if bars.lift is not None:
            of_lift = np.zeros(self._size)
            of_lift[self._fixed] = on_boundary
            of_lift[self._is_set] /= stage.reach[m]
            bars.lift[:] += of_lift[self._fixed]
            apply_B_transposed(self._setters, of_lift, m + 1, m, by_key, 1.0)
        dt = stage.fractions[m] * self._dt[m]
        apply_B_transposed(self._loaders, p, m, m, by_key, dt)
        apply_moved_B_transposed(self._loaders, p, m, self._beyond_driven(stage), bars.gradient, dt)
        of_arguments += self.law_slopes.of_inputs[stage.index - 1] * team.sum(of_controls)
        return p


class ClosedLoop(Wrapper):
    """Carries the controllers' states from level to level. The inner steps take their stages by `rule`."""

    def __init__(self, inner: Recurrence, rule: ControlledRule) -> None:
        super().__init__(inner)
        self._rule = rule
        self.loops = rule.loops
        self.tuning = rule.tuning
        first = reading_at(len(self.core.stages) + 1)
        self._places = {name: first + index for index, name in enumerate(self.loops.parameters)}
        self._arguments = (first + len(self._places), len(rule.driven))  # the shape of the law's

    def _with(self, level: Array, states: Array | Sequence[Array]) -> Array:
        """Overwrites the level's states."""
        self.loops.states(level)[:] = states
        return level

    def step(self, m: int, x: Array) -> Array:
        self._rule.begin(m, x, x)
        level = self.inner.step(m, x)
        if self.stepper.nodal.idle:
            level = self._layout.level(level, {})
        x_next = self._with(level, self._rule.law.states())
        self._rule.driven[:] = self.loops.states(x_next)[0]
        return x_next

    def tangent(self, m: int, x: Array, x_next: Array) -> Tangent:
        rule = self._rule
        rule.begin(m, x, x_next)
        of_model = self.inner.tangent(m, x, x_next)
        of_states = rule.law_slopes.of_states

        def apply(dx: Array, du: Inputs) -> Array:
            arguments = np.zeros(self._arguments)
            arguments[: len(STATES)] = self.loops.states(dx)
            arguments[reading_at(0)] = self.loops.read(dx)
            for name, place in self._places.items():
                arguments[place] = row(du[name], m)[0]
            dx_next = of_model(dx, {**du, **rule.by_key(0 * rule.driven), _ARGUMENTS: arguments})
            return self._with(dx_next, (of_states * arguments).sum(axis=1))

        return apply

    def adjoint(self, m: int, x: Array, x_next: Array, bar_next: Array, gradient: Inputs) -> tuple[Array, Array]:
        team = self.stepper.space.team
        rule = self._rule
        rule.begin(m, x, x_next)
        of_arguments = np.zeros(self._arguments)
        of_law = {_ARGUMENTS: of_arguments, _NEXT_STATES: team.sum(self.loops.states(bar_next))}
        unused = rule.by_key(np.zeros_like(rule.driven))  # the stages account for the driven controls
        bar, p = self.inner.adjoint(m, x, x_next, bar_next, {**gradient, **unused, **of_law})
        self.loops.add_read_transposed(of_arguments[reading_at(0)], bar)
        # Every rank has the law's whole adjoint, so the first passes it on as its part.
        of_arguments *= team.rank == 0
        for name, place in self._places.items():
            row(gradient[name], m)[0] += of_arguments[place].sum()
        return self._with(bar, of_arguments[: len(STATES)]), p

    def balance(self, m: int, x: Array, x_next: Array) -> Balance:
        self._rule.begin(m, x, x_next)
        return self.inner.balance(m, x, x_next)

    def plant(self, m: int, x: Array, index: int) -> tuple[float, Callable[[Array], Array], Array]:
        """Gives the open loop about the level x, as the Euler step X[m+1] = S X[m] + R u of step m's first stage.

        It gives the length of that, S, and R for the control of one loop.
        """
        rule = self._rule
        stage = self.core.stages[0]
        couplings = stage.couplings(m)
        size = self.stepper.space.size
        fixed = self.stepper.model.dirichlet.nodes
        tangent = rule.inner.tangent(m, stage, [self._layout.unknowns(x)] * 2, self.u)

        def propagate(change: Array) -> Array:
            lift = np.zeros(size)
            lift[fixed] = -change[fixed] / stage.reach[m]
            return tangent([change, change], rule.unchanged, coupled(couplings, [change[:size]]), lift)

        responses = rule.responses(m, stage, tangent, np.arange(len(rule.driven)) == index)
        return stage.implicit_dt[m], propagate, responses[index]

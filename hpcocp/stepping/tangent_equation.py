"""The tangent equation dx[m+1] = S[m] dx[m] + G[m] du of any model, as the Hessians see it.

`TangentEquation` tells what holds for all controls, and `Tangents` is the equation along one trajectory.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array, Operator
from hpcocp.physics.nodal_term import NodalTerm
from hpcocp.physics.term import STATE, Inputs, Jacobian, Map
from hpcocp.runtime.matrix import apply
from hpcocp.runtime.shell_solver import gmres
from hpcocp.stepping.affine import AffineStage
from hpcocp.stepping.compose import recurrence_of
from hpcocp.stepping.nonlinear import LinearisedStage, Matrices, NonlinearStage
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.sweeps import Sweeps
from hpcocp.store.table import DiskArray
from hpcocp.store.trajectory import Recording


class TangentEquation:
    """The sizes of the tangent equation, and the features that decide which Hessians apply."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps = sweeps
        self._stepper = stepper = sweeps.stepper
        model = stepper.model
        layout = stepper.layout
        self.space = space = stepper.space
        self.fixed = model.dirichlet.nodes
        self.steps = stepper.steps
        self.stages = len(stepper.scheme.stages)
        self.control_rows = len(stepper.scheme.weights)  # under pg, one more than the steps
        self.level_size = layout.size
        self.level_total = layout.blocks * space.total + layout.scalars * space.team.size
        self.state_alone = stepper.nodal.idle and not (model.kinetics or stepper.loops)
        self.activates_cells = bool(stepper.arrivals)
        self.flows = {name for pipe in model.setting.tables.pipe for name in pipe.flow.symbols}  # what sets them
        self.nonlinear_parts = len(model.nonlinear_storage) + bool(model.nonlinear_fluxes)

    def is_state(self, observable: Map) -> bool:
        """Tells whether a goal looks at the state itself."""
        return observable is self._stepper.observables[STATE]

    @property
    def time_invariant(self) -> bool:
        """Whether a linear model has the same S and G in every step."""
        stepper = self._stepper
        stages = stepper.at_start[0].stages
        same_steps = not any(np.ptp(stage.signatures, axis=0).any() for stage in stages)
        same_shapes = all(action.shape.constant for action in (*stepper.loaders, *stepper.setters))
        return same_steps and same_shapes and not stepper.scheme.staggered

    def impulse_response(self, impulse: Inputs, states: DiskArray, first: int) -> None:
        """Sweeps a linear model whose controls act in step 0 alone, and writes its states from row `first` on."""
        recurrence = recurrence_of(self._stepper, self._stepper.starts)
        idle = {name: np.zeros_like(values) for name, values in impulse.items()}
        anywhere = np.zeros(self.level_size)  # a linear model has one tangent at all states

        def advance(m: int, dx: Array) -> Array:
            tangent = recurrence.tangent(m, anywhere, anywhere)
            dx = tangent(dx, idle if m else impulse)
            states[first + m] = self._stepper.layout.state(dx)
            return dx

        self._sweeps.run("impulse", anywhere.copy(), advance)


class Tangents:
    """The tangent equation along the trajectory `levels`, which the controls `inputs` give."""

    def __init__(self, sweeps: Sweeps, recurrence: Recurrence, levels: Recording) -> None:
        self._sweeps = sweeps
        self._recurrence = recurrence
        self.inputs = recurrence.u
        self.levels = levels

    def start(self, du: Inputs) -> Array:
        """Gives the change of level 0."""
        return self._recurrence.tangent_start(du)

    def step(self, m: int, changes: Array, units: Sequence[Inputs]) -> Array:
        """Gives the change of level m + 1, for each change of level m and of the controls."""
        return self._recurrence.tangents(m, *self.levels.pair(m), changes, units)

    def sweep(self, visit: Callable[[int], None], tolerance: float) -> None:
        """Visits all steps as one sweep, in which iterative solves may stop at `tolerance`."""
        stepper = self._sweeps.stepper

        def advance(m: int, x: Array) -> Array:
            visit(m)
            return x

        with stepper.solvers.loosened(tolerance):
            self._sweeps.run("tangents", np.zeros(stepper.layout.size), advance)

    def boundary(self, m: int, du: Inputs) -> Array:
        """Gives the change of the Dirichlet values of level m + 1."""
        return self._recurrence.core.lift_tangent(m, np.zeros(self._sweeps.stepper.space.size), du)

    def curvatures(self, m: int, adjoint: Array) -> Array:
        """Gives the second derivatives of -adjoint . (the equation of step m) by its two levels, as (level, node).

        The model has the state alone. A stage between the levels is shared among them by its time.
        """
        core = self._recurrence.core
        values = core.linearisation(m, *self.levels.pair(m))[2]
        last = NonlinearStage(core.stepper.model, core.stepper.scheme, m, core.stages[-1], self.inputs)
        shares = [0.0, *(stage.fractions[m] for stage in core.stages[:-1]), 1.0]
        total = np.zeros((2, len(adjoint)))
        for use in last.uses:
            if isinstance(use.term, NodalTerm):
                weights = use.weight * use.term.curvature(last.point(values[use.state], use.t), adjoint)
                total[0] -= (1 - shares[use.state]) * weights
                total[1] -= shares[use.state] * weights
        return total

    def defects(self, inputs: Inputs) -> Iterator[Array]:
        """Yields what other `inputs` leave of each step's equation at these states, but for the controls' loads.

        The model has the state alone.
        """
        stepper = self._sweeps.stepper
        last = recurrence_of(stepper, inputs).core.stages[-1]
        for m in range(stepper.steps):
            values = self._recurrence.core.linearisation(m, *self.levels.pair(m))[2]
            nonlinear = NonlinearStage(stepper.model, stepper.scheme, m, last, inputs)
            yield last.defect(m, values) - sum(nonlinear.values(nonlinear.uses, values), 0.0)

    def stages(self, m: int, first: int = 0) -> Iterator["TangentStage"]:
        """Linearises the stages of step m from the `first` on, if the model has the state alone."""
        values = self._recurrence.core.linearisation(m, *self.levels.pair(m))[2]
        for stage in self._recurrence.core.stages[first:]:
            yield TangentStage(self._recurrence, m, stage, values)


class TermJacobian(NamedTuple):
    """A nonlinear term's part in a stage: `weight` times its `jacobian`, on the value of `stage`."""

    weight: float
    jacobian: Callable[[], Jacobian]
    stage: int
    key: Hashable  # within one step, parts with equal keys have the same Jacobian


class TangentStage:
    """Stage i = `index` of a step, whose affine terms give

        jacobian (dX_i - dX_0) = sum over j < i of couplings[j] dX_j + load(du).

    Its nonlinear `terms` add to the left side. The Dirichlet nodes go the share `reach` of their way.
    """

    def __init__(self, recurrence: Recurrence, m: int, affine: AffineStage, values: list[Array]) -> None:
        stepper = recurrence.stepper
        self._recurrence = recurrence
        self._m = m
        self._affine = affine
        self._values = values
        nonlinear = NonlinearStage(stepper.model, stepper.scheme, m, affine, recurrence.u)
        self._linearised = LinearisedStage(nonlinear, values)
        self.index = affine.index
        self.reach = affine.reach[m]
        self.jacobian = affine.jacobian(m)
        self.couplings = affine.couplings(m)

    def terms(self) -> Iterator[TermJacobian]:
        for use in self._linearised.stage.uses:
            yield TermJacobian(use.weight, partial(self._linearised.of, use), use.state, (use.term, use.state, use.t))

    def load(self, du: Inputs) -> Array:
        """Gives what a change of the controls adds to the right side."""
        total = self._recurrence.core.load_tangent(self._m, self._affine, self._values, du)
        for use in self._linearised.stage.uses:
            if any(du[name].any() for name in use.term.parameters):
                total -= use.weight * self._linearised.of(use).jvp(None, du)
        return total

    def resolvent(self, stretch: float, tolerance: float) -> tuple[Operator, Matrices, Matrices]:
        """Gives (E' + stretch dt F')^-1 on the free nodes, to about this `tolerance`; and E' and dt F', assembled."""
        stepper = self._recurrence.stepper
        free = stepper.solvers.free
        linearised = self._linearised
        storage, fluxes = linearised.assembled(symmetric=False)
        pipes = self._affine.low_rank(self._m, stretch * self._affine.implicit_dt[self._m])
        stretched = [(stretch * scale, matrix) for scale, matrix in fluxes]
        factor = cache(lambda: stepper.solvers.factor([*storage, *stretched], pipes))

        def directly(b: Array) -> Array:
            return free(factor().solve(free(b.copy())))

        def product(v: Array) -> Array:
            return free(stretch * linearised.product(v) - (stretch - 1) * apply(storage, v))

        def solve(b: Array) -> Array:
            factors = stepper.stage_solver.factors
            x = None if factors.cheap else factors.in_place.solve(linearised, b.copy(), tolerance, stretch=stretch)
            if x is not None:
                return x
            # Water and radiation carry heat to places that the assembled matrix does not reach.
            if pipes or not linearised.complete:
                return gmres(stepper.space.team, product, directly, free(b.copy()), tolerance)
            return directly(b)

        return solve, storage, fluxes

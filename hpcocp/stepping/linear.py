"""A linear model of first order, M x' + A x = f + B u, as its reduced-order models and block systems see it.

They look at changes of the state, so f and the data that no control moves play no part.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.actuators import Action, Uniform
from hpcocp.physics.term import STATE, Inputs, Loads
from hpcocp.runtime.matrix import Combination, merged
from hpcocp.stepping.affine import AffineStage, AffineSteps
from hpcocp.stepping.compose import recurrence_of
from hpcocp.stepping.recurrence import apply_B, apply_B_transposed
from hpcocp.stepping.solvers.implicit import StageSolvers, StageSystem
from hpcocp.stepping.sweeps import Sweeps

NOT_FIRST_ORDER = "the equation is a wave's"


class SolveAll(Protocol):
    """A solver for several loads at once."""

    def __call__(self, loads: Sequence[Array], slack: float = 1.0) -> list[Array]:
        """An iterative solve may leave `slack` times its usual residual."""


@dataclass(frozen=True)
class Forcing:
    """A column of B: what one unit of a control that does not vary in space does in each step.

    It is an actuator that acts as a load or sets the boundary, or a parameter that may do both, or neither.
    """

    dt: Array
    loader: Uniform | None = None
    setter: Uniform | None = None
    parameter: AffineSteps | None = None

    def load(self, m: int, stage: AffineStage) -> Loads:
        if self.parameter:
            return self.parameter.stages[stage.index - 1].load(m)
        return self.loader.terms(m, stage.fractions[m] * self.dt[m]) if self.loader else []

    def boundary(self, m: int) -> Loads:
        """Gives its values at the Dirichlet nodes of level m + 1."""
        if self.parameter:
            return self.parameter.boundary_values.terms(m + 1)
        return self.setter.terms(m + 1, 1.0) if self.setter else []

    def pieces(self) -> tuple[Sequence[Array], Sequence[Array]] | None:
        """The vectors of which all its loads are sums, and those of its boundary values, if there are such."""
        loads = [self.loader.shape.source.fixed_pieces] if self.loader else []
        boundary = [self.setter.shape.source.fixed_pieces] if self.setter else []
        if self.parameter:
            loads = [term.load_pieces() for stage in self.parameter.stages for term in stage.timelines]
            boundary = [self.parameter.boundary_values.source.fixed_pieces]
        if any(pieces is None for pieces in loads + boundary):
            return None
        distinct = {id(piece): piece for pieces in loads for piece in pieces or ()}
        return list(distinct.values()), [piece for pieces in boundary for piece in pieces or ()]


class LinearSystem:
    """M, A and B in the scheme's `stages`, with the steps `dt`. The `actions` are B's actuators."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._stepper = stepper = sweeps.stepper
        affine, self._slopes = stepper.at_start
        self._capacity = [matrix for _, matrix in affine.storage]
        self.space = stepper.space
        self.team = stepper.space.team
        self.steps = steps = stepper.steps
        self.dt = stepper.scheme.weights[:steps]
        self.middle_step = min(steps // 2, stepper.scheme.intervals - 1) if steps > 1 else 0
        self.stationary = stepper.scheme.stationary
        self.stages = affine.stages
        self.fixed = stepper.model.dirichlet.nodes
        self.actions: Sequence[Action] = stepper.loaders + stepper.starters
        self.recurrence = recurrence = recurrence_of(stepper, stepper.starts)
        self.start: Callable[[Inputs], Array] = lambda du: stepper.layout.state(recurrence.tangent_start(du))
        self.start_transposed = recurrence.adjoint_start
        self.sweep = sweeps.run

    @classmethod
    def of(cls, sweeps: Sweeps) -> "LinearSystem | None":
        """Gives None for a model that is nonlinear, or a wave's."""
        return None if sweeps.stepper.nonlinearity or sweeps.stepper.model.second_order else cls(sweeps)

    @property
    def implicit_share(self) -> float:
        """The w of the middle step's matrix M + w A, as a share of the mean step: 1/2 under Crank-Nicolson."""
        return float(self.stages[-1].implicit_dt[self.middle_step] / self.dt.mean())

    @property
    def separates(self) -> bool:
        """Whether M and A are sums of fixed matrices, with factors that may vary in time."""
        fluxes = (term.matrix_separates for stage in self.stages for term in stage.timelines)
        return all(fluxes) and not any(matrix.source.rest for matrix in self._capacity)

    @property
    def constant(self) -> bool:
        """Whether M and A are the same at all times."""
        fluxes = (not np.ptp(term.signature(), axis=0).any() for stage in self.stages for term in stage.timelines)
        return all(fluxes) and all(matrix.constant for matrix in self._capacity)

    def mass(self, m: int) -> Combination:
        return self.stages[-1].mass(m)

    def operator(self, m: int) -> Combination:
        return self.stages[-1].operator(m)

    def forcing(self, name: str) -> Forcing:
        def among(actions: Sequence[Action]) -> Uniform | None:
            return next((a for a in actions if a.name == name and isinstance(a, Uniform)), None)

        stepper = self._stepper
        return Forcing(self.dt, among(stepper.loaders), among(stepper.setters), self._slopes.get(name))

    def parameter_loads(self) -> dict[str, Array]:
        """Gives the columns of B of those parameters that act as a load alone, the same at all times."""
        return {name: load for name in self._slopes if (load := self._constant_load(name)) is not None}

    def _constant_load(self, name: str) -> Array | None:
        slope = self._slopes[name]
        if slope.boundary_values or slope.initial[STATE] or self.forcing(name).pieces() is None:
            return None
        loads = (
            merged((c / (stage.fractions[m] * self.dt[m]), piece) for c, piece in stage.load(m))
            for stage in slope.stages
            for m in range(self.steps)
            if stage.fractions[m]
        )
        first = next(loads)
        for load in loads:
            same_pieces = [id(piece) for _, piece in load] == [id(piece) for _, piece in first]
            if not same_pieces or not all(math.isclose(a, b) for (a, _), (b, _) in zip(load, first, strict=True)):
                return None
        return sum((coefficient * piece for coefficient, piece in first), np.zeros(self.space.size))

    def apply_B(self, total: Array, m: int, u: Inputs) -> None:
        """Adds dt B u of step m, for the sources and fluxes."""
        apply_B(self._stepper.loaders, total, m, m, u, self.dt[m])

    def apply_B_transposed(self, vector: Array, m: int, gradient: Inputs) -> None:
        apply_B_transposed(self._stepper.loaders, vector, m, m, gradient, self.dt[m])

    def solve(self, m: int, b: Array, transposed: bool = False) -> Array:
        """Solves with the matrix of step m's last stage, on the free nodes. The sweeps share its factorisation."""
        return StageSystem(self._stepper.solvers, self.stages[-1], m).solve(b, transposed)

    def new_solvers(self, steps: int, distinct: int) -> StageSolvers:
        """Gives solvers for matrices other than the sweeps'."""
        return StageSolvers(self.space, self._stepper.model.dirichlet, steps, distinct, self.stationary)

    @contextmanager
    def resolvent(self, stretch: float) -> Iterator[SolveAll]:
        """Solves as `solve` does, for several loads at once, with the middle step made `stretch` times as long."""
        m = self.middle_step
        stage = self.stages[-1]
        count = max(round(self.steps / stretch), 2)  # one step would pass for a stationary problem
        if self.team.size > 1 and self.space.mesh.dimension == 2:  # ranks solve load by load, as often as sweeps do
            count = max(count, self.steps)
        with self.team.scope() if stretch != 1 else nullcontext():
            solvers = self._stepper.solvers if stretch == 1 else self.new_solvers(count, 1)
            solvers.tolerance = self._stepper.solvers.tolerance
            system = StageSystem(solvers, stage, m, dt=stretch * stage.implicit_dt[m])

            def solve_all(loads: Sequence[Array], slack: float = 1.0) -> list[Array]:
                with solvers.loosened(slack * solvers.tolerance):
                    return system.solve_all(loads)

            yield solve_all

    def scalar_steps(self, rates: Array) -> tuple[Array, Array]:
        """The scheme on y' + rate y = u, which is y[m+1] = amplification y[m] + gain dt u. Both as (step, rate)."""
        shape = (self.steps, len(rates))
        values = [np.array([np.ones(shape), np.zeros(shape)])]  # the responses to y[m] = 1 and to dt u = 1
        for stage, evaluations in zip(self.stages, self._stepper.scheme.stages, strict=True):
            right = np.array([np.ones(shape), np.broadcast_to(stage.fractions[:, None], shape)])
            for earlier, weights in (entry for evaluation in evaluations for entry in evaluation.weights.items()):
                if earlier < stage.index:
                    right = right - weights[: self.steps, None] * rates * values[earlier]
            values.append(right / (1 + stage.implicit_dt[:, None] * rates))
        return values[-1][0], values[-1][1]

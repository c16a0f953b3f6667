"""The tangent steps of a linear model whose sources or fluxes are fed back from the state at their own nodes,

    u[m] = v[m] - old[m] x[m] - new[m] x[m+1].

A step of one stage takes that into its matrix, M + w A + dt B new, and is one solve. With several stages no sparse
matrix does, as u holds for the whole step. There such a step of implicit Euler predicts u, and the scheme's own steps
correct it. However close u then is, x is its true state, and the adjoint is the true transpose.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.vertices import VertexSet
from hpcocp.physics.actuators import Distributed
from hpcocp.physics.term import Inputs
from hpcocp.runtime.machine import free_memory
from hpcocp.runtime.matrix import Combination, Matrix, apply, vector_of
from hpcocp.runtime.solver import LinearSolver
from hpcocp.stepping.linear import LinearSystem
from hpcocp.stepping.recurrence import apply_B, apply_B_transposed

_MOST_BYTES = 1.5e9  # of the factors on all ranks
_MOST_IN_PARALLEL = 256  # factors; each takes one of MPI's communicators
_SOLVER_BYTES = 50e3  # beside its factor


class Gains(NamedTuple):
    """One control's feedback, as (step, vertex)."""

    action: Distributed
    vertices: VertexSet
    old: Array
    new: Array


class _Factors:
    """The solvers for each step's matrix with its feedback. Steps in a row that are alike share one.

    As many are kept as memory allows. The other steps take turns with one more, which is factored at each use.
    """

    def __init__(self, system: LinearSystem, matrices: Sequence[Combination], uses: int = 8) -> None:
        self._system = system
        self._team = team = system.team
        self._lifetime = team.lifetime
        self._matrices = matrices
        self._solvers = system.new_solvers(uses * system.steps, system.steps)
        work = self._solvers.workload
        each = work.memory(system.space.degree == 1) / min(work.matrices, work.kept) + _SOLVER_BYTES
        room = int(min(_MOST_BYTES, free_memory(team) / 4) / (team.size * each))
        self._room = min(room, _MOST_IN_PARALLEL) if team.size > 1 else room
        self._kinds = np.unique(system.stages[-1].signatures, axis=0, return_inverse=True)[1].ravel()
        self._kept: dict[int, LinearSolver] = {}  # by the first step that it serves
        self._spare: LinearSolver | None = None
        self._spare_step = -1
        self._gains: Sequence[Gains] = ()

    def follow(self, gains: Sequence[Gains], scales: Array) -> None:
        """Factors the matrices whose gains have changed. In each step, B counts `scales` times."""
        team = self._team
        # The matrix has B new, so a shape that changes in time sets apart steps whose gains are alike.
        loads = ([new * each.action.factor(m, 1.0) for m, new in enumerate(each.new)] for each in gains)
        differs = np.any([np.diff(load, axis=0).any(axis=1) for load in loads], axis=0)
        is_first = np.append(True, (team.max(differs * 1) > 0) | (np.diff(self._kinds) != 0))
        changed = np.zeros(len(is_first), int)
        for before, after in zip(self._gains, gains, strict=False):
            changed |= (before.new != after.new).any(axis=1)
        changed = team.max(changed)
        self._gains, self._scales = gains, scales
        self._firsts = np.maximum.accumulate(is_first * np.arange(len(is_first))).tolist()
        wanted = np.flatnonzero(is_first)[: self._room].tolist()
        idle = {m: self._kept.pop(m) for m in sorted(self._kept.keys() - set(wanted))}
        for m in wanted:
            if m not in self._kept:
                alike = next((other for other in idle if self._kinds[other] == self._kinds[m]), -1)
                self._kept[m] = self._factored(m, idle.pop(alike, None))
            elif changed[m]:
                self._kept[m] = self._factored(m, self._kept[m])
        team.release(*idle.values(), self._spare)
        self._spare, self._spare_step = None, -1

    def _factored(self, m: int, solver: LinearSolver | None) -> LinearSolver:
        """At degree 1 the feedback is a diagonal, so a `solver` of the same kind of step keeps its ordering."""
        team, system = self._team, self._system
        scale = self._scales[m]
        with team.lasting(self._lifetime):
            if system.space.degree > 1:
                loads = [each.vertices.loads_of(each.new[m] * each.action.factor(m, scale)) for each in self._gains]
                team.release(solver)
                solver = self._solvers.factor([*self._matrices[m], *((1.0, load) for load in loads)], [])
                team.release(*loads)
                return solver
            solver = solver or self._solvers.factor(self._matrices[m], [])
        diagonal = solver.matrix.diagonal.copy()  # it stays the one that the matrix was made with
        for each in self._gains:
            each.action.apply_B(diagonal, m, each.new[m], scale)
        vector = vector_of(team, diagonal)
        solver.matrix.mat.setDiagonal(vector)
        vector.destroy()
        solver.factor_again()
        return solver

    def solve(self, m: int, b: Array, transposed: bool = False) -> Array:
        """Solves for the free nodes. It overwrites `b`."""
        first = self._firsts[m]
        if (solver := self._kept.get(first)) is None:
            if first != self._spare_step:
                if self._kinds[first] != self._kinds[self._spare_step]:
                    self._team.release(self._spare)
                    self._spare = None
                self._spare, self._spare_step = self._factored(first, self._spare), first
            solver = self._spare
            assert solver
        return solver.solve(self._solvers.free(b), transposed)

    def release(self) -> None:
        self._team.release(*self._kept.values(), self._spare)
        self._kept, self._spare, self._spare_step = {}, None, -1


class Feedback:
    """Takes the steps. They are corrected until the feedback, at its largest gain, is off by no more than `slack`."""

    def __init__(self, system: LinearSystem, slack: float = 5.0, most_corrections: int = 4) -> None:
        self._system = system
        self._slack = slack
        self._most_corrections = most_corrections
        self._recurrence = system.recurrence
        stepper = system.recurrence.stepper
        self._loaders = stepper.loaders
        self._anywhere = np.zeros(system.space.size)
        steps = range(system.steps)
        stage = system.stages[-1]
        # Whether the prediction is the step itself.
        self._exact = len(system.stages) == 1 and not (stepper.setters or stepper.starters or stepper.starts)
        if len(system.stages) == 1:
            matrices = [stage.jacobian(m) for m in steps]
            self._couplings = [stage.couplings(m).get(0, ()) for m in steps]
            self._scales, self._misses = system.dt, np.zeros(system.steps)
        else:
            matrices = [[*stage.mass(m), *stage.operator(m, system.dt[m])] for m in steps]
            self._couplings = [stage.operator(m, -system.dt[m]) for m in steps]
            # A load moves each mode so many times as far as under Euler. The prediction takes the middle of that range.
            rates = np.geomspace(1e-2 / system.dt.max(), 1e2 / system.dt.min(), 60)
            ratios = system.scalar_steps(rates)[1] * (1 + np.outer(system.dt, rates))
            middle = (ratios.max(axis=1) + ratios.min(axis=1)) / 2
            self._scales, self._misses = middle * system.dt, ratios.max(axis=1) / middle - 1
        self._factors = _Factors(system, matrices)
        self.release = self._factors.release

    def follow(self, gains: Sequence[Gains]) -> None:
        """Takes these gains from now on."""
        system = self._system
        self._gains = gains
        self._factors.follow(gains, self._scales)
        self._looks_back = any(each.old.any() for each in gains)
        self._corrections = [0] * system.steps
        self.further_sweeps = 0.0  # the solves of a pass beyond those of the scheme's own sweep, in such sweeps
        if self._exact:
            return
        loops = system.team.max([self._loop_gain(m) for m in range(system.steps)])
        for m, (miss, loop) in enumerate(zip(self._misses, loops, strict=True)):
            # Each correction leaves the share `miss` of the error. Other controls enter with the first.
            needed = math.log(max(loop / self._slack, 1)) / -math.log(miss) - 1 if miss > 1e-9 else 1
            self._corrections[m] = min(max(math.ceil(needed), 0), self._most_corrections)
        corrections = float(np.mean(self._corrections))
        self.further_sweeps = corrections + (1 + corrections) / len(system.stages)

    def _loop_gain(self, m: int) -> float:
        """Estimates how many times a smooth change of u comes back through a step and its feedback."""
        system = self._system
        total, masses = np.zeros((2, system.space.size))
        for each in self._gains:
            total[each.vertices.nodes] += each.new[m] * each.action.factor(m, system.dt[m]) * each.vertices.weights
        for scale, matrix in cast(list[tuple[float, Matrix]], system.mass(m)):
            masses += scale * matrix.diagonal  # about half the lumped mass, and positive at any degree
        return float(np.divide(total, 2 * masses, out=np.zeros(len(total)), where=masses > 0).max(initial=0))

    def tangent(self, m: int, x: Array, u: Inputs) -> Array:
        """Gives x[m+1], and turns the step's v in `u` into the controls."""
        gains = self._gains
        aims = []  # v - old x[m], which the corrections aim at
        for each in gains:
            values, seen = u[each.action.name][m], x[each.vertices.nodes]
            if self._looks_back:
                values -= each.old[m] * seen
            if self._corrections[m]:
                aims.append(values.copy())
            values -= each.new[m] * seen
        b = apply(self._couplings[m], x)
        apply_B(self._loaders, b, m, m, u, self._scales[m])
        change = self._settle(m, b, u)
        if self._exact:
            return np.add(change, x, out=change)
        step = self._recurrence.tangent(m, self._anywhere, self._anywhere)
        for _ in range(self._corrections[m]):
            reached = step(x, u)
            b = np.zeros(len(x))
            for each, aim in zip(gains, aims, strict=True):
                values = u[each.action.name][m]
                missed = aim - values - each.new[m] * reached[each.vertices.nodes]
                values += missed
                each.action.apply_B(b, m, missed, self._scales[m])
            self._settle(m, b, u)
        return step(x, u)

    def _settle(self, m: int, b: Array, u: Inputs) -> Array:
        """Gives the change of the state under the load b and the feedback, and adds that feedback to u."""
        change = self._factors.solve(m, b)
        for each in self._gains:
            u[each.action.name][m] -= each.new[m] * change[each.vertices.nodes]
        return change

    def _settle_transposed(self, m: int, bar: Array, gradient: Inputs) -> Array:
        for each in self._gains:
            bar[each.vertices.nodes] -= each.new[m] * gradient[each.action.name][m]
        return self._factors.solve(m, bar, transposed=True)

    def adjoint(self, m: int, bar_next: Array, gradient: Inputs) -> Array:
        """Applies the transpose of `tangent`. The step's derivative by the controls becomes that by v."""
        gains = self._gains
        by_aims: list[Array | float] = [0.0] * len(gains)
        if self._exact:
            bar = bar_next.copy()
        else:
            bar = self._recurrence.adjoint(m, self._anywhere, self._anywhere, bar_next, gradient)[0]
            bar_next = np.zeros(len(bar))
        for _ in range(self._corrections[m]):
            p = self._settle_transposed(m, np.zeros(len(bar)), gradient)
            by_reached = np.zeros(len(bar))
            for index, each in enumerate(gains):
                by_values = gradient[each.action.name][m]
                by_missed = by_values + self._scales[m] * each.action.apply_B_transposed(m, p)
                by_aims[index] += by_missed
                by_values -= by_missed
                by_reached[each.vertices.nodes] -= each.new[m] * by_missed
            bar += self._recurrence.adjoint(m, self._anywhere, self._anywhere, by_reached, gradient)[0]
        p = self._settle_transposed(m, bar_next, gradient)
        apply_B_transposed(self._loaders, p, m, m, gradient, self._scales[m])
        bar += apply(self._couplings[m], p, transposed=True)
        for each, by_aim in zip(gains, by_aims, strict=True):
            by_values = gradient[each.action.name][m]
            bar[each.vertices.nodes] -= each.new[m] * by_values
            if self._corrections[m]:
                by_values += by_aim
            if self._looks_back:
                bar[each.vertices.nodes] -= each.old[m] * by_values
        return bar

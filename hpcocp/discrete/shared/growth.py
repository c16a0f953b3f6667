"""Grows the basis by the residuals that it leaves in the scenarios' equations.

A residual r makes an error of about S r, with the resolvent S = (M + dt A)^-1 of any one scenario. So a block of new
vectors is S times random mixes of the residuals of all steps. That takes one factorisation, and no sweep on the mesh.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.discrete.shared.basis import Basis
from hpcocp.discrete.shared.steps import Projected, Steps
from hpcocp.expr.arrays import Array
from hpcocp.stepping.linear import SolveAll


class Lesson(NamedTuple):
    """Runs of one scenario that the basis is to get right. Each counts by its weight, whatever its size."""

    steps: Steps
    inputs: Array  # x, as (step, run, entry)
    weights: Array


class _Residuals:
    """Sums `count` random mixes of the last stages' residuals, as sum of A V' factors[A] + loads . `of_loads`."""

    def __init__(self, basis: Basis, count: int, random: np.random.Generator) -> None:
        self._basis = basis
        self._random = random
        self._factors = {key: np.zeros((count, len(basis))) for key in basis.matrices}
        self._of_loads = np.zeros((count, len(basis.loads)))

    def add(self, lesson: Lesson) -> Array:
        """Gives the largest coefficient of each vector in these runs, as a share of the run's change."""
        steps, basis = lesson.steps, self._basis
        size, count = len(basis), len(basis.loads)
        by_kind = [steps.stage_maps(kind) for kind in range(len(steps.kinds))]
        levels = Projected(steps, [maps[-1] for maps in by_kind]).run(lesson.inputs)
        a = levels[:, :, :size]
        changes = np.linalg.norm(a - a[0], axis=2).max(axis=0)
        changes = np.maximum(changes, 1e-4 * np.linalg.norm(a[0], axis=1))  # a body may stay as it is
        levels *= np.divide(lesson.weights, changes, out=np.zeros(len(changes)), where=changes > 0)[:, None]
        for kind, (stages, maps) in enumerate(zip(steps.kinds, by_kind, strict=True)):
            chosen = levels[:-1][np.equal(steps.kind_of, kind)].reshape(-1, levels.shape[2])
            mixed = self._random.standard_normal((len(self._of_loads), len(chosen))) @ chosen
            values = [mixed @ to_stage.T for to_stage in maps]
            for coefficient, key in stages[-1].jacobian:
                self._factors[key] -= coefficient * (values[-1] - values[0])
            for level, matrix in stages[-1].couplings:
                for coefficient, key in matrix:
                    self._factors[key] += coefficient * values[level]
            self._of_loads += mixed[:, size + (len(stages) - 1) * count :][:, :count]
        return np.asarray(np.abs(a).max(axis=(0, 1)))

    def on_the_mesh(self) -> Array:
        basis = self._basis
        total = self._of_loads @ basis.loads
        states = np.vstack(list(self._factors.values())) @ basis.vectors
        for matrix, rows in zip(basis.matrices.values(), np.split(states, len(self._factors)), strict=True):
            for residual, state in zip(total, rows, strict=True):
                residual += matrix @ state
        return np.asarray(total)


def grow(basis: Basis, solve: SolveAll, lessons: Sequence[Lesson], count: int) -> tuple[int, Array]:
    """Adds up to `count` vectors. Tells how many, and how much the lessons have used each earlier one."""
    residuals = _Residuals(basis, count, np.random.default_rng(len(basis)))
    use = np.max([residuals.add(lesson) for lesson in lessons], axis=0)
    return basis.extend(np.array(solve(list(residuals.on_the_mesh())))), use

"""Grows the basis by the residuals that it leaves in the scenarios' equations.

A residual r makes an error of about S r, with the resolvent S = (M + dt A)^-1 of any one scenario. So a block of new
vectors is S times random mixes of the residuals of all steps. That takes one factorisation, and no sweep on the mesh.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.discrete.shared.basis import Basis
from hpcocp.discrete.shared.steps import Projected, Steps, changes_of, last_use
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

    def add(self, lesson: Lesson) -> float:
        """Tells how much it uses the basis's `latest` vectors."""
        steps, basis = lesson.steps, self._basis
        size, count = len(basis), len(basis.loads)
        by_kind = [steps.stage_maps(kind) for kind in range(len(steps.kinds))]
        levels = Projected(steps, [maps[-1] for maps in by_kind]).run(lesson.inputs)
        use = last_use(levels[:, :, :size], basis.latest, lesson.weights)
        changes = changes_of(levels[:, :, :size])
        levels *= np.where(changes > 1e-200, lesson.weights / changes, 0)[:, None]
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
        return use

    def on_the_mesh(self) -> Array:
        basis = self._basis
        total = self._of_loads @ basis.loads
        states = np.vstack(list(self._factors.values())) @ basis.vectors
        for matrix, rows in zip(basis.matrices.values(), np.split(states, len(self._factors)), strict=True):
            for residual, state in zip(total, rows, strict=True):
                residual += matrix @ state
        return np.asarray(total)


def grow(basis: Basis, solve: SolveAll, lessons: Sequence[Lesson], count: int) -> list[float]:
    """Adds up to `count` vectors. Tells how much each lesson has used the `latest` ones before these."""
    residuals = _Residuals(basis, count, np.random.default_rng(len(basis)))
    uses = [residuals.add(lesson) for lesson in lessons]
    basis.extend(solve(list(residuals.on_the_mesh())))
    return uses

"""A scenario's Hessian and rows for SQP, from the part of the shared basis that its own controls reach."""

import numpy as np

from hpcocp.discrete.shared.sweeps import ProjectedSweeps
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.hessians.linear_steps import LinearSteps
from hpcocp.hessians.linearisation import Linearisation, ProjectedLinearisation, values_per_leg
from hpcocp.hessians.pieces import ProjectedPieces
from hpcocp.hessians.projection import Projection
from hpcocp.store.trajectory import Recording


class SharedLinearisations:
    """The problem is linear, so one linearisation serves every state. After a poor step it takes the whole basis."""

    def __init__(self, sweeps: ProjectedSweeps, reduced: ReducedFunctional, negligible: float = 1e-7) -> None:
        self._sweeps = sweeps
        self._reduced = reduced
        self._basis = sweeps.projected.steps.basis
        self._negligible = negligible
        self._is_whole = False
        self._kept: Linearisation | None = None

    def _reached(self) -> Array:
        """Gives orthonormal rows that span the stages under white noise in each control, the held vectors first."""
        size, held, steps = len(self._basis), self._basis.held, self._sweeps.projected.steps
        count = len(self._sweeps.scenario.names)
        noise = np.random.default_rng(0).standard_normal((len(steps.kind_of), count, 1)) * np.eye(count, count + 1)
        levels = self._sweeps.projected.run(noise)
        levels /= np.linalg.norm(levels[:, :, :size], axis=(0, 2))[:, None] + 1e-300
        values = [levels[:, :, :size]]
        for kind in range(len(steps.kinds)) if len(steps.kinds[0]) > 1 else ():
            starts = levels[:-1][np.equal(steps.kind_of, kind)]
            values += [starts @ to_stage.T for to_stage in steps.stage_maps(kind)[1:-1]]
        rows = np.vstack(values).reshape(-1, size)[:, held:]
        squares, directions = self._basis.team.broadcast(np.linalg.eigh(rows.T @ rows))
        free = directions[:, squares > self._negligible**2].T
        return np.vstack([np.eye(held, size), np.pad(free, ((0, 0), (held, 0)))])

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        if self._kept is None:
            reduced, basis = self._reduced, self._basis
            rows = np.eye(len(basis)) if self._is_whole else self._reached()
            pieces = ProjectedPieces(basis.team, basis.vectors if self._is_whole else rows @ basis.vectors, basis.held)
            for key, matrix in basis.matrices.items():
                pieces.adopt(matrix, rows @ basis.projections[key] @ rows.T)
            steps = LinearSteps(reduced.controls, self._sweeps.scenario.system, pieces)
            projection = Projection(reduced, steps, values_per_leg(reduced, len(rows)))
            self._kept = ProjectedLinearisation(reduced, projection, pieces.basis, state)
        return self._kept

    def improve(self, state: State) -> bool:
        if self._is_whole:
            return False
        self._is_whole, self._kept = True, None
        return True

"""The linear system of an implicit step, with Dirichlet nodes kept in the state."""

from collections.abc import Callable, Hashable

import numpy as np
from petsc4py import PETSc

from hpcocp.case.formula import Array
from hpcocp.physics.body import Body
from hpcocp.runtime.matrix import Combination, indices, summed
from hpcocp.runtime.policy import Workload
from hpcocp.runtime.solver import Recent, Solver


class StepSolvers:
    """Solves on the free nodes. A matrix is factored again only if it is not among the last few."""

    def __init__(self, body: Body, steps: int, signatures: Array) -> None:
        self._body, space = body, body.space
        distinct = len(np.unique(signatures, axis=0))
        self.workload = Workload(space.total, space.mesh.dimension, space.team.size, steps, distinct, space.degree)
        self._recent: Recent[Solver] = Recent(space.team, self.workload.kept)

    def solve(self, key: Hashable, terms: Callable[[], Combination], b: Array, transposed: bool = False) -> Array:
        """Overwrites `b` at the Dirichlet nodes; the solution is 0 there."""
        b[self._body.fixed] = 0
        x = self._recent.get(key, lambda: self._factor(terms())).solve(b, transposed)
        x[self._body.fixed] = 0
        return x

    def _factor(self, terms: Combination) -> Solver:
        matrix = summed(terms)
        if self._body.has_fixed:
            diagonal = matrix.mat.getDiagonal()
            typical = diagonal.norm(PETSc.NormType.N1) / diagonal.getSize()
            diagonal.destroy()
            matrix.mat.zeroRowsColumns(indices(self._body.space.start + self._body.fixed), diag=typical)
        return Solver(matrix, self.workload)

"""Solves with sums of S diag(d), for a few fixed symmetric matrices S and ever new d.

Such a sum is assembled in place, at the price of a few products. So a whole solve runs within PETSc.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from hpcocp.expr.arrays import Array
from hpcocp.runtime import options
from hpcocp.runtime.matrix import Matrix, vector_of
from hpcocp.runtime.policy import Attempt
from hpcocp.runtime.team import Team

Summands = Sequence[tuple[Matrix, Array | float]]  # each S, with its d


class ScaledSum:
    """Holds one sum of the `pieces` at a time. Rows and columns that are not `free` are those of the identity."""

    def __init__(self, team: Team, pieces: Sequence[Matrix], free: Array) -> None:
        self._team = team
        self._vector = vector_of(team, np.array(free, float))
        total = pieces[0].mat.copy()
        for piece in pieces[1:]:
            total.axpy(1.0, piece.mat, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        total.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        total.setDiagonal(self._vector)
        pattern = PETSc.Mat().createAIJ(total.getSizes(), csr=total.getValuesCSR(), comm=team.comm)  # as in `summed`
        total.destroy()
        self._sum = Matrix(team, pattern, symmetric=False)
        self._work = pattern.duplicate()
        self._widened = {piece: pattern.duplicate() for piece in pieces}  # all have the pattern of the sum
        for piece, widened in self._widened.items():
            widened.axpy(1.0, piece.mat, structure=PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            widened.diagonalScale(self._vector, self._vector)
        self._vector.array[:] = 1 - free
        self._identity = pattern.duplicate()
        self._identity.setDiagonal(self._vector)
        self._ksp = PETSc.KSP()
        self._choice: Attempt | None = None
        self._prepared = np.zeros(len(free))  # the diagonal that the preconditioner was made at
        self._transposed = False
        team.own(self)

    def assemble(self, summands: Summands, transposed: bool, choice: Attempt) -> None:
        """Makes the sum or its transpose the matrix to solve with."""
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        total = self._sum.mat
        self._identity.copy(total, same)
        for piece, d in summands:
            if not np.ndim(d):
                total.axpy(d, self._widened[piece], same)
                continue
            self._vector.array[:] = d
            self._widened[piece].copy(self._work, same)
            self._work.diagonalScale(*((self._vector, None) if transposed else (None, self._vector)))
            total.axpy(1.0, self._work, same)
        diagonal = total.getDiagonal(self._vector).array_r
        has_drifted = self._team.any(np.abs(diagonal - self._prepared) > choice.drift * np.abs(self._prepared))
        if is_new := has_drifted or choice is not self._choice or transposed != self._transposed:
            self._prepared = diagonal.copy()
            self._transposed = transposed
            self._team.factorisations += 1
        if choice is not self._choice:
            self._choose(choice)
        self._ksp.getPC().setReusePreconditioner(not is_new)

    def _choose(self, choice: Attempt) -> None:
        self._choice = choice
        self._ksp.destroy().create(self._team.comm)
        self._ksp.setOptionsPrefix("assembled_")
        self._ksp.setOperators(self._sum.mat)
        krylov = {"ksp_pc_side": "right", "ksp_atol": 1e-300}  # it then judges the true residual
        with options.defaults(krylov | choice.options, "assembled_"):
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()

    def solve(self, b: Array, tolerance: float, most: int) -> Array | None:
        """Gives the solution, or None if the `most` iterations do not reach it."""
        self._ksp.setTolerances(rtol=tolerance, max_it=most)
        x = self._sum.call(self._ksp.solve, b)
        self._team.solves += 1
        return x if self._ksp.getConvergedReason() > 0 else None

    def destroy(self) -> None:
        for part in (self._ksp, self._vector, self._work, self._identity, *self._widened.values()):
            part.destroy()
        self._team.release(self._sum)

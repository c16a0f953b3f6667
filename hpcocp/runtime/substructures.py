"""A direct solver in which each rank factors only its own part of a positive definite matrix.

The cut C has one end of every entry that couples two ranks. Each rank takes its other nodes I, then the cut nodes next
to them, and factors that part of the matrix:

    [A_II  A_IC]   [L_II       ] [L_II'  L_CI']
    [A_CI  A_CC] = [L_CI   L_CC] [       L_CC'],        A_CI A_II^-1 A_IC = A_CC - L_CC L_CC'.

The last equation gives the dense Schur complement on the cut. A solve goes forward through L, solves on the cut, and
goes back through L'. So it reads the factor no more often than on one rank, and takes one reduction.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.runtime.team import Team

_SWEEP = PETSc.Mat.SORType


class Substructures:
    """The context of a PETSc preconditioner. It fails, on all ranks, for a matrix that is not positive definite.

    It also declines a cut of over `longest_cut` nodes, whose dense matrix would cost more than it saves.
    """

    def __init__(self, team: Team, longest_cut: int = 1500) -> None:
        self._team = team
        self._longest_cut = longest_cut
        self._factor: _Factor | None = None

    def setUp(self, pc: Any) -> None:
        self.destroy(pc)
        try:
            self._factorise(pc.getOperators()[1])
        except np.linalg.LinAlgError:
            self.destroy(pc)
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_OTHER)

    def _factorise(self, mat: Any) -> None:
        team = self._team
        first, end = mat.getOwnershipRange()
        rows = sparse.csr_array(mat.getValuesCSR()[::-1], shape=(end - first, mat.getSize()[1]))
        rows.eliminate_zeros()  # Dirichlet nodes leave some
        entries = rows.tocoo()
        crossing = (entries.col < first) | (entries.col >= end)
        ends = np.unique(np.maximum(entries.row + first, entries.col)[crossing])
        cut = np.unique(np.concatenate(team.comm.allgather(ends)))
        if len(cut) > self._longest_cut:
            raise np.linalg.LinAlgError
        self._owned = slice(*np.searchsorted(cut, [first, end]))  # within the cut
        self._on_cut = cut[self._owned] - first
        schur = sparse.vstack(team.comm.allgather(rows[self._on_cut][:, cut])).toarray()

        inner = np.delete(np.arange(end - first), self._on_cut)
        rows = rows[inner]
        self._near = np.flatnonzero(np.isin(cut, rows.indices))  # within the cut
        near = np.ix_(self._near, self._near)
        coupling = rows[:, cut[self._near]]
        part = sparse.block_array([[rows[:, inner + first], coupling], [coupling.T, sparse.csr_array(schur[near])]])
        order = _ordering(part, len(inner))
        self._inner = inner[order[: len(inner)]]
        lower = _cholesky(sparse.csr_array(part)[order][:, order])
        if team.any(lower is None) or lower is None:
            raise np.linalg.LinAlgError
        self._factor = _Factor(lower)
        corner = lower[:, len(inner) :][len(inner) :].toarray()

        lost = np.zeros_like(schur)
        lost[near] = schur[near] - corner @ corner.T
        root = np.linalg.inv(np.linalg.cholesky(team.broadcast(schur - team.sum(lost))))
        self._corner = corner
        self._size = len(cut)
        # Each takes the load on the cut: to the right-hand side of the way back, and to this rank's values there.
        self._to_corner = (root[:, self._near] @ corner).T @ root
        self._to_owned = root[:, self._owned].T @ root

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        if not (factor := self._factor):
            x.array[:] = np.nan
            return
        count = len(self._inner)
        between = factor.forward(np.append(b.array_r[self._inner], np.zeros(len(self._near))))
        load = np.zeros(self._size)
        load[self._near] = self._corner @ between[count:]
        load[self._owned] += b.array_r[self._on_cut]
        load = self._team.sum(load)
        between[count:] = self._to_corner @ load
        x.array[self._inner] = factor.backward(between)[:count]
        x.array[self._on_cut] = self._to_owned @ load

    applyTranspose = apply

    def destroy(self, pc: Any) -> None:
        if self._factor:
            self._factor.destroy()
        self._factor = None


def _cholesky(part: sparse.csr_array) -> sparse.csc_array | None:
    """Gives L in the order given, or None if there is none. PETSc does not show the entries of its factors."""
    from scipy.sparse.linalg import splu  # slow to import, and most runs do without

    if not part.shape[0]:
        return sparse.csc_array(part)
    try:
        lu = splu(part.tocsc(), "NATURAL", diag_pivot_thresh=0, panel_size=4, options={"SymmetricMode": True})
        pivots = lu.U.diagonal()
    except (RuntimeError, MemoryError):  # a pivot is zero, or the next solver may do with less
        return None
    if not ((pivots > 0).all() and (np.array([lu.perm_r, lu.perm_c]) == np.arange(len(pivots))).all()):
        return None
    lower = sparse.csc_array(lu.L)
    del lu  # which holds three times as much
    lower.data *= np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
    return lower


class _Factor:
    """Solves with L and L', each by one sweep of Gauss-Seidel.

    L' is held with its rows and columns reversed, as a sweep that goes back through memory takes three times as long.
    """

    def __init__(self, lower: sparse.csc_array) -> None:
        last = lower.shape[0] - 1
        flipped = (lower.data[::-1].copy(), last - lower.indices[::-1], lower.nnz - lower.indptr[::-1])
        self._lower = _sequential(lower.tocsr())
        self._flipped = _sequential(sparse.csr_array(flipped, shape=lower.shape))
        self._given, self._found = self._lower.createVecs()

    def _swept(self, triangle: Any, right: Array) -> Array:
        self._given.array[:] = right
        triangle.SOR(self._given, self._found, sortype=_SWEEP.FORWARD_SWEEP | _SWEEP.ZERO_INITIAL_GUESS)
        return np.asarray(self._found.array)

    def forward(self, right: Array) -> Array:
        """Gives a view that the next solve overwrites, as `backward` does."""
        return self._swept(self._lower, right)

    def backward(self, right: Array) -> Array:
        return self._swept(self._flipped, right[::-1])[::-1]

    def destroy(self) -> None:
        for part in (self._given, self._found, self._lower, self._flipped):
            part.destroy()


def _sequential(matrix: sparse.csr_array) -> Any:
    """Gives a PETSc matrix that shares the arrays."""
    matrix.sort_indices()
    starts, columns = (np.ascontiguousarray(part, PETSc.IntType) for part in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJWithArrays(matrix.shape, (starts, columns, matrix.data), comm=PETSc.COMM_SELF)


def _ordering(part: sparse.sparray, inner: int) -> Array:
    """Orders the first `inner` nodes for little fill, and leaves the others last. Those will all be coupled."""
    rest = part.shape[0] - inner
    if not inner:
        return np.arange(rest)
    filled = sparse.block_diag([sparse.csr_array((inner, inner)), sparse.csr_array(np.ones((rest, rest)))])
    mat = _sequential(sparse.csr_array(abs(part) + filled))
    orders = mat.getOrdering("amd" if PETSc.Sys.hasExternalPackage("cholmod") else "nd")
    order = orders[0].getIndices().copy()
    for made in (*orders, mat):
        made.destroy()
    return np.concatenate([order[order < inner], inner + np.arange(rest)])

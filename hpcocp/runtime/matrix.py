"""PETSc matrices that act on each rank's part of a vector, held as a numpy array."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.runtime.team import Team


class Matrix:
    """`symmetric` is tracked here because every Cholesky solver accepts a matrix that is not.

    Multigrid and incomplete factors fail on some matrices. Those own a `companion`, from which they are made instead.
    """

    def __init__(self, team: Team, mat: Any, symmetric: bool) -> None:
        self.team = team
        self.mat = mat
        self.symmetric = symmetric
        self.companion: Matrix | None = None
        rows, columns = mat.getSizes()
        self.shape = (rows[0], columns[0])
        self._left, self._right = (_window(team, size) for size in (rows, columns))
        team.own(self)

    def __matmul__(self, x: Array) -> Array:
        return self.call(self.mat.mult, x)

    @cached_property
    def diagonal(self) -> Array:
        vector = self.mat.getDiagonal()
        values = np.array(vector.array)
        vector.destroy()
        return values

    @cached_property
    def row_sums(self) -> Array:
        return self @ np.ones(self.shape[1])

    def transposed(self, x: Array) -> Array:
        return self @ x if self.symmetric else self.call(self.mat.multTranspose, x, backwards=True)

    def call(self, method: Callable[[Any, Any], Any], x: Array, backwards: bool = False) -> Array:
        """Applies a PETSc method of an input and an output vector to an array, without a copy."""
        source, target = (self._left, self._right) if backwards else (self._right, self._left)
        result = np.empty(self.shape[backwards])
        source.placeArray(x if x.flags.c_contiguous and x.flags.writeable else x.copy())
        target.placeArray(result)
        try:
            method(source, target)
        finally:
            source.resetArray()
            target.resetArray()
        return result

    def destroy(self) -> None:
        for part in (self._left, self._right, self.mat):
            part.destroy()
        self.team.release(self.companion)


class Linear(Protocol):
    """A linear operator acts on this rank's part of a vector."""

    def __matmul__(self, x: Array, /) -> Array: ...

    def transposed(self, x: Array, /) -> Array: ...


class LowRank(Linear, Protocol):
    """This operator is R' K R, where R has few rows. All ranks hold K, and vectors of its size."""

    means: sparse.csr_array  # this rank's columns of R
    spread: sparse.csr_array  # their transpose
    diagonal: Array  # of K

    def core(self, means: Array, transposed: bool = False) -> Array:
        """Applies K."""


Combination: TypeAlias = Sequence[tuple[float, Linear]]  # a sum of coefficient * matrix
P = TypeVar("P")


def merged(terms: Iterable[tuple[float, P]]) -> list[tuple[float, P]]:
    """Gives the same sum, with each piece once."""
    by_piece: dict[int, tuple[float, P]] = {}
    for coefficient, piece in terms:
        earlier = by_piece[id(piece)][0] if id(piece) in by_piece else 0.0
        by_piece[id(piece)] = (earlier + coefficient, piece)
    return list(by_piece.values())


def vector_of(team: Team, values: Array) -> Any:
    """Gives a PETSc vector whose entries on this rank are the array itself."""
    return PETSc.Vec().createWithArray(values, (len(values), None), comm=team.comm)


def _window(team: Team, size: tuple[int, int]) -> Any:
    # np.empty reserves addresses only, and this array is never touched.
    return PETSc.Vec().createWithArray(np.empty(size[0]), size, comm=team.comm)


def apply(combination: Combination, x: Array, transposed: bool = False) -> Array:
    total: Array | None = None
    for coefficient, matrix in combination:
        product = matrix.transposed(x) if transposed else matrix @ x
        if coefficient != 1:
            product *= coefficient
        total = product if total is None else np.add(total, product, out=total)
    return np.zeros_like(x) if total is None else total


def summed(combination: Sequence[tuple[float, Matrix]]) -> Matrix:
    (first_coefficient, first), *others = combination
    total = first.mat.copy()
    total.scale(first_coefficient)
    for coefficient, matrix in others:
        total.axpy(coefficient, matrix.mat, structure=PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    symmetric = all(matrix.symmetric for _, matrix in combination)
    if others and not symmetric:
        # Once a sum has widened a pattern whose rows were alike (inodes), PETSc's LU factor of it can be wrong.
        widened = total
        total = PETSc.Mat().createAIJ(widened.getSizes(), csr=widened.getValuesCSR(), comm=first.team.comm)
        widened.destroy()
    result = Matrix(first.team, total, symmetric)
    if any(matrix.companion for _, matrix in combination):
        result.companion = summed([(scale, matrix.companion or matrix) for scale, matrix in combination])
    return result


def scaled(matrix: Matrix, left: Array | None, right: Array | None) -> Matrix:
    """Gives diag(left) * matrix * diag(right), as a new matrix."""
    product = matrix.mat.copy()
    vectors = [None if side is None else vector_of(matrix.team, np.array(side)) for side in (left, right)]
    product.diagonalScale(*vectors)
    for vector in filter(None, vectors):
        vector.destroy()
    result = Matrix(matrix.team, product, symmetric=matrix.symmetric and left is right)
    result.companion = matrix.companion and scaled(matrix.companion, left, right)
    return result


def triple_product(left: Matrix, factors: Array, right: Matrix) -> Matrix:
    """Gives left' * diag(factors) * right."""
    weighted = scaled(right, np.broadcast_to(factors, right.shape[0]), None)
    product = left.mat.transposeMatMult(weighted.mat)
    left.team.release(weighted)
    return Matrix(left.team, product, symmetric=left is right)


def indices(values: Any) -> Array:
    """Gives a fresh copy in PETSc's integer type, which PETSc may reorder."""
    return np.array(values, dtype=PETSc.IntType)


def from_entries(team: Team, shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> Any:
    """Gives a PETSc matrix of local `shape` from entries in global numbers. Repeated entries add up."""
    mat = PETSc.Mat().create(team.comm)
    mat.setSizes([(size, None) for size in shape])
    mat.setType(PETSc.Mat.Type.AIJ)
    mat.setUp()  # without a preallocation, PETSc gathers the entries in a hash table
    mat.setValuesRCV(indices(rows)[:, None], indices(columns)[:, None], np.asarray(values, float)[:, None], addv=True)
    mat.assemble()
    return mat

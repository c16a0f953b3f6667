"""The direct solvers of symmetric matrices in 2D, against SciPy's."""

from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hpcocp.errors import Breakdown
from hpcocp.runtime.matrix import Matrix, from_entries, indices
from hpcocp.runtime.policy import Workload
from hpcocp.runtime.solver import LinearSolver
from hpcocp.runtime.substructures import Substructures


def laplacian(side, shift):
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line) + shift * sparse.eye_array(side**2))


def shares(team, size, layout="even"):
    """Gives this rank's rows. The first rank has none if it is `idle`, and the last has only two if it is `thin`."""
    if layout == "even" or team.size == 1:
        return np.array_split(np.arange(size), team.size)[team.rank]
    if layout == "idle":
        return [np.arange(0), *np.array_split(np.arange(size), team.size - 1)][team.rank]
    return [*np.array_split(np.arange(size - 2), team.size - 1), np.arange(size - 2, size)][team.rank]


def solver_of(team, whole, own, symmetric=True, in_parts=True):
    rows = sparse.coo_array(whole[own])
    matrix = Matrix(team, from_entries(team, (len(own),) * 2, own[rows.row], rows.col, rows.data), symmetric)
    if in_parts:
        return LinearSolver(matrix, Workload(whole.shape[0], 2, max(team.size, 2), steps=100, parts_from=0))
    return LinearSolver(matrix, Workload(whole.shape[0], 2, team.size, steps=100))


def is_in_parts(solver):
    return solver._ksp.getPC().getType() == "python"


def check(solver, whole, own, transposed=False):
    b = np.sin(np.arange(whole.shape[0]) + 1.0)
    exact = spsolve(sparse.csc_array(whole.T if transposed else whole), b)
    assert solver.solve(b[own], transposed) == approx(exact[own], abs=1e-9 * np.abs(exact).max())


@pytest.mark.parametrize("side", [2, 9])  # on the small grid, a rank may have no inner node
@pytest.mark.parametrize("layout", ["even", "idle", "thin"])
def test_the_factor_in_parts_solves_for_any_shares(run, team, side, layout):
    whole = laplacian(side, 0.1)
    own = shares(team, side**2, layout)
    solver = solver_of(team, whole, own)
    check(solver, whole, own)
    check(solver, whole, own, transposed=True)
    rights = np.cos(np.arange(5 * side**2)).reshape(5, -1)
    exact = np.linalg.solve(whole.toarray(), rights.T).T
    assert np.array(solver.solve_all(list(rights[:, own]))) == approx(exact[:, own], abs=1e-11)
    assert is_in_parts(solver)


def test_dirichlet_rows_and_a_scattered_numbering(run, team):
    order = np.random.default_rng(0).permutation(81)
    whole = laplacian(9, 0)[order][:, order]
    own = shares(team, 81)
    solver = solver_of(team, whole, own)
    solver.matrix.mat.zeroRowsColumns(indices(own[own % 4 == 0]), diag=3.0)
    solver.factor_again()
    free = sparse.diags_array(1.0 * (np.arange(81) % 4 > 0))
    check(solver, free @ whole @ free + 3 * (sparse.eye_array(81) - free), own)
    assert is_in_parts(solver)


@pytest.mark.parametrize(("side", "in_parts"), [(9, True), (90, False)])  # the second is CHOLMOD's, by supernodes
@pytest.mark.parametrize("at_first", [True, False])
@pytest.mark.parametrize("shift", [-0.21, -1.3])  # with the first, only the whole of the small grid is indefinite
def test_an_indefinite_matrix_goes_on_to_the_next_solver(run, team, side, in_parts, at_first, shift):
    own = shares(team, side**2)
    solver = solver_of(team, laplacian(side, shift * at_first), own, in_parts=in_parts)
    if not at_first:
        solver.matrix.mat.shift(shift)
        solver.factor_again()
    check(solver, laplacian(side, shift), own)
    assert not is_in_parts(solver)


def test_so_does_a_long_cut(run, team, monkeypatch):
    monkeypatch.setattr("hpcocp.runtime.solver.Substructures", partial(Substructures, longest_cut=8))
    own = shares(team, 81)
    solver = solver_of(team, laplacian(9, 0), own)
    check(solver, laplacian(9, 0), own)
    assert is_in_parts(solver) == (team.size == 1)


def test_a_matrix_that_is_not_symmetric_is_not_factored_in_parts(run, team):
    whole = sparse.csr_array(laplacian(9, 0) + 0.5 * sparse.eye_array(81, k=1))
    own = shares(team, 81)
    solver = solver_of(team, whole, own, symmetric=False)
    check(solver, whole, own)
    check(solver, whole, own, transposed=True)
    assert not is_in_parts(solver)


def test_a_singular_matrix_is_reported(run, team):
    own = shares(team, 6)
    with pytest.raises(Breakdown):
        solver_of(team, sparse.csr_array(np.ones((6, 6))), own).solve(own + 1.0)

"""The quadratic problems of a step, against SciPy's solvers on their dense form."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog, lsq_linear, minimize

from hpcocp.qp import box, elastic
from hpcocp.qp.builder import Builder, Variables
from hpcocp.qp.condensed import CondensedHessian, Leg
from hpcocp.qp.quadratic import QuadraticProblem


def drawn(legs, cost, offset):
    """With rows that mix all earlier values, and its dense Hessian and rows."""
    random, size = np.random.default_rng(legs), 12
    found, rows, state = [], [], np.zeros((0, size))
    hessian, dense_rows = cost * np.eye(size), []
    for own in np.split(random.permutation(size), legs):
        z = np.vstack([state, np.eye(size)[own]])
        root, transition = random.normal(size=(2, len(z))), random.normal(size=(3, len(z))) / 2
        found.append(Leg(own, root.T @ root, transition))
        rows.append(random.normal(size=(24 // legs, len(z))))
        hessian += z.T @ root.T @ root @ z
        dense_rows.append(rows[-1] @ z)
        state = transition @ z
    ones = np.ones(size)
    slope, offsets = 3 * random.normal(size=size), offset * random.uniform(0.5, 1, 24)
    return (
        QuadraticProblem(CondensedHessian(found, rows), cost * ones, slope, -ones, ones, offsets),
        hessian,
        np.vstack(dense_rows),
    )


def solved(problem):
    return elastic.solve(problem, problem.hessian.diagonal() + problem.diagonal, elastic.Target(1.0, 1e-12))


@pytest.mark.parametrize("cost", [0, 0.1])
@pytest.mark.parametrize("legs", [1, 3])
def test_the_optimum_and_its_multipliers(legs, cost):
    problem, hessian, rows = drawn(legs, cost, -1)
    expected = minimize(
        lambda x: (problem.slope @ x + x @ hessian @ x / 2, problem.slope + hessian @ x),
        np.zeros(12),
        jac=True,
        method="SLSQP",
        bounds=[(-1, 1)] * 12,
        constraints={"type": "ineq", "fun": lambda x: -problem.offsets - rows @ x, "jac": lambda x: -rows},
        options={"ftol": 1e-13},
    )
    found = solved(problem)
    assert -found.gain == approx(expected.fun, rel=1e-8) and found.violation < 1e-9
    inside = np.abs(found.x) < 1 - 1e-6
    assert (problem.gradient(found.x) + found.multipliers @ rows)[inside] == approx(0, abs=1e-6)


@pytest.mark.parametrize("legs", [1, 3])
def test_rows_that_conflict_are_violated_least(legs):
    problem, _, rows = drawn(legs, 0.1, 5)
    bounds = [(-1, 1)] * 12 + [(0, None)]
    least = linprog(np.eye(13)[-1], np.column_stack([rows, -np.ones(24)]), -problem.offsets, bounds=bounds).fun
    assert least > 1 and solved(problem).violation == approx(least, rel=1e-6)


@pytest.mark.parametrize("cost", [1e-8, 0.1])
def test_bounds_alone(cost):
    """Against bounded least squares on the Hessian's Cholesky factor."""
    problem, hessian, _ = drawn(3, cost, -1)
    problem = replace(problem, hessian=CondensedHessian(problem.hessian.legs), offsets=np.zeros(0))
    factor = np.linalg.cholesky(hessian)
    expected = lsq_linear(factor.T, -np.linalg.solve(factor, problem.slope), (-1, 1), method="bvls", tol=1e-14).x
    assert problem.clip(box.minimise(problem, 1e-10)) == approx(expected, abs=1e-6)


def test_a_built_program():
    """It has a sparsity, a term that couples legs, a bound on all rows that costs 2, and a sum. SLSQP solves it too."""
    problem, hessian, rows = drawn(3, 0.1, -0.1)
    sparsity, distance = np.arange(12.0) % 3, np.linspace(-0.5, 0.5, 12)
    differences = np.diff(np.eye(12), axis=0)
    variables = Variables(problem.slope, problem.diagonal, problem.diagonal, problem.lower, problem.upper)
    qp = Builder(problem.hessian, problem.offsets, variables, sparsity, distance)
    qp.add_term(sparse.csr_array(differences.T @ differences))
    bound = qp.add_variable(2, 1, 0, np.inf)
    qp.subtract(bound, np.arange(24), np.ones(24))
    total = qp.add_rows(sparse.csr_array(np.ones((1, 12))), np.array([5.0]))
    minimum = qp.solve(elastic.Target(1.0, 1e-13), 1e-12)

    def objective(z):
        x, absolute = z[:12], z[13:]
        return problem.slope @ x + (x @ hessian @ x + np.diff(x) @ np.diff(x)) / 2 + 2 * z[12] + sparsity @ absolute

    def slacks(z):
        x, absolute = z[:12], z[13:]
        return [*(z[12] - problem.offsets - rows @ x), -5 - x.sum(), *absolute - distance - x, *absolute + distance + x]

    bounds = [(-1, 1)] * 12 + [(0, 99)] * 13
    constraints = {"type": "ineq", "fun": slacks}
    expected = minimize(objective, np.zeros(25), bounds=bounds, constraints=constraints, options={"ftol": 1e-13}).x
    assert minimum.x == approx(expected[:13], abs=1e-4)
    assert minimum.excesses[total] == approx(0, abs=1e-8) and minimum.multipliers[total] > 0


def test_wide_rows_with_few_entries():
    """The inverse is that of the dense matrix."""
    random, size = np.random.default_rng(0), 160
    rows = random.normal(size=(90, size)) * (random.random((90, size)) < np.geomspace(0.002, 1, 90)[:, None])
    weights, b = random.random(90), random.normal(size=size)
    hessian = CondensedHessian([Leg(np.arange(size), np.eye(size), np.zeros((0, size)))], [rows])
    x = hessian.inverse(np.ones(size), np.ones(size, bool), weights)(b)
    assert 2 * x + rows.T @ (weights * (rows @ x)) == approx(b)

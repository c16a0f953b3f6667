"""Each Hessian against numpy on a rod: the textbook's matrices of linear elements, stepped by a Butcher tableau."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, optimize
from support import box

from hpcocp import load_case
from hpcocp.commands.export import export
from hpcocp.discrete.problem import Problem
from hpcocp.hessians import impulses
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.hessians.krylov import KrylovModel
from hpcocp.hessians.krylov_newton import estimated
from hpcocp.hessians.lanczos import Lanczos
from hpcocp.hessians.low_rank_problem import LowRankProblem
from hpcocp.hessians.modal_problem import ModalProblem
from hpcocp.hessians.modes import Modes
from hpcocp.hessians.tangent_space import TangentSpace
from hpcocp.hessians.tangents import TangentLinearisation

STEPS = 8
DT = 0.5 / STEPS
GAMMA = 1 - 0.5**0.5
TABLEAUS = {"euler": [[1]], "cn1": [[0, 0], [0.5, 0.5]], "sdirk2": [[GAMMA, 0], [1 - GAMMA, GAMMA]]}
HEATERS = [
    {"name": "left", "type": "flux", "on": "xmin", "varies": "time", "cost": 1},
    {"name": "right", "type": "flux", "on": "xmax", "varies": "time", "cost": 1},
]


def rod(cells, scheme, controls, **tables):
    """Its objective is |y(end) - 1|^2 / 2."""
    time = {"end": 0.5, "steps": STEPS, "scheme": scheme}
    objective = {"type": "terminal", "target": 1}
    return {"mesh": box(cells), "time": time, "control": controls, "objective": [objective]} | tables


def matrices(cells):
    """The mass, the stiffness, and the nodes' weights."""
    differences = np.diff(np.eye(cells + 1), axis=0)
    weights = np.r_[0.5, np.ones(cells - 1), 0.5] / cells
    stiffness = cells * differences.T @ differences
    return np.diag(weights) - stiffness / (6 * cells**2), stiffness, weights


def responses(scheme, mass, operator, loads):
    """Of M y' + A y = B u to each control in each step, as (level, node, control * step)."""
    levels = [np.zeros((len(mass), loads.shape[1] * STEPS))]
    for m in range(STEPS):
        load = np.kron(loads, np.eye(STEPS)[m])
        rates = []
        for i, row in enumerate(DT * np.array(TABLEAUS[scheme])):
            right = mass @ levels[-1] + sum(a * rate for a, rate in zip(row, rates, strict=False)) + row[i] * load
            stage = np.linalg.solve(mass + row[i] * operator, right)
            rates.append(load - operator @ stage)
        levels.append(stage)
    return np.array(levels)


def ends(cells):
    return np.eye(cells + 1)[:, [0, -1]]


def columns(hessian):
    return np.array([hessian @ unit for unit in np.eye(2 * STEPS)])


@pytest.fixture
def build(run, team):
    """Gives a case's functional, and the place along the rod of each of this rank's nodes."""

    def built(case):
        problem = Problem(team, load_case(case))
        x = problem.space.points[: problem.space.size, 0]
        return problem.reduced(run.folder), np.rint(x * case["mesh"]["cells"][0]).astype(int)

    return built


@pytest.mark.parametrize("scheme", TABLEAUS)
def test_a_krylov_space_that_is_smaller_than_the_mesh(build, scheme):
    mass, stiffness, _ = matrices(60)
    levels = responses(scheme, mass, stiffness, ends(60))
    reduced, nodes = build(rod(60, scheme, HEATERS))
    model = KrylovModel(reduced, cheap_vectors=0)
    model.grow()
    projection = model.projection(values_per_leg=6)
    hessian = projection.hessian()
    assert len(model.basis) <= 20 and len(hessian.legs) == 3
    assert columns(hessian) == approx(levels[-1].T @ mass @ levels[-1], abs=1e-9)
    v = np.cos(np.arange(2 * STEPS))
    assert projection.levels(v) @ model.basis == approx((levels @ v)[:, nodes], abs=1e-6)
    first = estimated(reduced, reduced.simulate(np.zeros(reduced.controls.size)), model.basis, projection)
    assert first.gradient == approx((-mass.sum(axis=0) @ levels[-1] / DT)[: len(first.gradient)], abs=1e-6)


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_impulse_responses(build, kind):
    """Newmark's average acceleration is Crank-Nicolson on the displacement and its rate."""
    mass, stiffness, _ = matrices(6)
    system = (mass, stiffness, ends(6))
    if kind == "wave":
        operator = np.block([[0 * mass, -mass], [stiffness, 0 * mass]])
        system = (linalg.block_diag(mass, mass), operator, np.vstack([0 * ends(6), ends(6)]))
    levels = responses("cn1", *system)[:, :7]
    expected = np.trapezoid([level.T @ mass @ level for level in levels], dx=DT, axis=0)
    reduced, _ = build(rod(6, "cn1", HEATERS, equation={"type": kind}, objective=[{"target": 0}]))
    assert columns(impulses.hessian(reduced)) == approx(expected, abs=1e-12)


def least_squares(seen, cost, mass, upper):
    """The minimum of |seen u - 1|^2 in the mass, plus cost . u^2, by SciPy's active-set method."""
    root = np.linalg.cholesky(mass).T
    rows = np.vstack([root @ seen, np.diag(np.sqrt(cost))])
    u = optimize.lsq_linear(rows, np.r_[root.sum(axis=1), 0 * cost], (-np.inf, upper), "bvls", tol=1e-14).x
    assert 0 < (u >= upper).sum() < len(u)
    return u


@pytest.mark.parametrize("scheme", TABLEAUS)
@pytest.mark.parametrize(("varies", "upper"), [("space-time", 2.5), ("space", 2.3)])
def test_the_modes_and_the_minimum_on_them(build, scheme, varies, upper):
    mass, stiffness, weights = matrices(6)
    operator = stiffness + np.diag(np.eye(7)[0])
    seen = responses(scheme, mass, operator, np.diag(weights))[-1].reshape(7, 7, STEPS)
    seen = seen if varies == "space-time" else seen.sum(axis=2, keepdims=True)
    source = {"name": "u", "type": "source", "varies": varies, "cost": 1e-2, "upper": upper}
    cooled = {"on": "xmin", "type": "robin", "transfer": 1, "ambient": 0}
    reduced, nodes = build(rod(6, scheme, [source], boundary=[cooled]))
    controls = reduced.controls
    nodes = nodes[controls.blocks[0].vertices.nodes]
    modes = Modes(reduced)
    assert modes.build(60) and modes.rates == approx(linalg.eigvalsh(operator, mass))
    quadrature = np.outer(weights, [DT] * STEPS if varies == "space-time" else [1])
    gradient = (-np.tensordot(mass.sum(axis=0), seen, 1) / quadrature)[nodes].T.ravel()
    zero = np.zeros(controls.size)
    if varies == "space":
        u = LowRankProblem(controls, modes.steady_factor(), least_gain=0).minimum(zero, gradient, 1e-10)
    else:
        u = ModalProblem(controls, modes).minimum(zero, gradient, zero, zero == 0, 1e-10)
    expected = least_squares(seen.reshape(7, -1), 1e-2 * quadrature.ravel(), mass, upper).reshape(7, -1)
    assert u == approx(expected[nodes].T.ravel(), abs=1e-5)


def test_steps_alone_find_the_optimum_of_a_stationary_problem(run):
    """The optimum is that of SciPy's bounded least squares on dense matrices."""
    mass, stiffness, weights = matrices(6)
    seen = np.linalg.solve(0.01 * stiffness + mass, np.diag(weights))
    source = {"name": "u", "type": "source", "varies": "space", "cost": 1e-4, "upper": 0.8}
    equation = {"conductivity": 0.01, "reaction": 1}
    found = run.solve({"mesh": box(6), "equation": equation, "control": [source], "objective": [{"target": "x"}]})
    root = np.linalg.cholesky(mass).T
    matrix = np.vstack([root @ seen, np.diag(np.sqrt(1e-4 * weights))])
    best = optimize.lsq_linear(matrix, np.append(root @ np.linspace(0, 1, 7), np.zeros(7)), (-np.inf, 0.8), "bvls")
    assert found.summary["objective"] == approx(best.cost, rel=1e-7)


@pytest.mark.parametrize("orthogonal", [False, True])
def test_lanczos_finds_a_low_rank_in_as_many_steps(run, team, orthogonal):
    root = np.random.default_rng(0).normal(size=(3, 10))
    local = np.array_split(np.arange(10), team.size)[team.rank]
    prior = 1.0 + local

    def product(v):
        return team.sum(root[:, local] @ v) @ root[:, local]

    lanczos = Lanczos(team, product, (10, len(local)), lambda v: prior * v, lambda v: v / prior, orthogonal)
    for step in lanczos.steps(np.ones(len(local))):
        if step.pivot < 1e-10:
            break
        lanczos.keep(step)
    factor = np.hstack(run.comm.allgather(lanczos.rows))
    assert len(factor) == 3 and factor.T @ factor == approx(root.T @ root)


def test_gram_schmidt_in_another_inner_product(run, team):
    """One by one, it gives the columns of numpy's QR."""
    vectors = np.random.default_rng(0).normal(size=(3, 10))
    local = np.array_split(np.arange(10), team.size)[team.rank]
    basis = np.zeros((0, len(local)))
    for vector in [*vectors, vectors[0] + 2 * vectors[2]]:
        basis = np.vstack([basis, orthonormal(team, vector[None, local], basis, metric=lambda v: (1 + local) * v)])
    roots = np.sqrt(1 + np.arange(10))
    q, r = np.linalg.qr((vectors * roots).T)
    assert np.hstack(run.comm.allgather(basis)) == approx((q * np.sign(np.diag(r))).T / roots)


@pytest.mark.parametrize(("cells", "projected", "tolerance"), [(6, False, 1e-7), (6, True, 1e-7), (130, True, 1e-5)])
def test_the_tangents_of_a_rod_with_a_cubic_sink(build, cells, projected, tolerance):
    """Euler's steps of M y' + K y + M y^3 = B u, by Newton's method. On 6 cells the basis is whole."""
    mass, stiffness, _ = matrices(cells)
    y = np.zeros(cells + 1)
    levels = [np.zeros((cells + 1, 2 * STEPS))]
    for m in range(STEPS):
        right = mass @ y + DT * ends(cells) @ [3, 3]
        for _ in range(8):
            jacobian = mass + DT * (stiffness + mass * 3 * y**2)
            y = y - np.linalg.solve(jacobian, mass @ y + DT * (stiffness @ y + mass @ y**3) - right)
        levels.append(np.linalg.solve(jacobian, mass @ levels[-1] + DT * np.kron(ends(cells), np.eye(STEPS)[m])))
    reduced, _ = build(rod(cells, "euler", HEATERS, equation={"source": "-T^3"}))
    state = reduced.simulate(np.full(reduced.controls.size, 3.0))
    model = TangentSpace(reduced, state).linearisation(state) if projected else TangentLinearisation(reduced, state)
    expected = levels[-1].T @ mass @ levels[-1]
    assert columns(model.hessian) == approx(expected, abs=tolerance * expected.max())


def test_the_exported_model(team):
    """Its step responses are those of the matrix exponential, with no error in time."""
    mass, stiffness, _ = matrices(20)
    probes = {"a": [0.25], "b": [1]}
    case = rod(20, "cn1", HEATERS, equation={"reaction": 2}, output={"probes": probes})
    export(team, load_case(case), Path("rod.npz"), 1e-5, overwrite=False)
    model = np.load("rod.npz")
    assert len(model["A"]) < 21

    def step_response(a, b, t):
        return np.linalg.solve(a, (linalg.expm(a * t) - np.eye(len(a))) @ b)

    for t in (0.01, 0.1, 0.5):
        expected = step_response(-np.linalg.solve(mass, stiffness + 2 * mass), np.linalg.solve(mass, ends(20)), t)
        outputs = model["C"] @ step_response(model["A"], model["B"], t) + model["D"]
        assert outputs[:, :2] == approx(expected[[5, 20]], abs=2e-5)


@pytest.mark.parametrize(("theta", "steps"), [(1, 8), (0.5, 8), (1, 204)])
def test_the_curvature_of_a_cubic_sink(build, theta, steps):
    """The second difference of the objective under M y' + K y + M y^3 = B u. On 204 steps the Hessian has two legs."""
    cells, dt, target = 4, 0.5 / steps, 5
    mass, stiffness, _ = matrices(cells)

    def objective(u):
        y = np.zeros(cells + 1)
        for heat in u.reshape(2, steps).T:
            right = mass @ y + dt * (ends(cells) @ heat - (1 - theta) * (stiffness @ y + mass @ y**3))
            for _ in range(6):
                jacobian = mass + theta * dt * (stiffness + mass * 3 * y**2)
                y = y - np.linalg.solve(jacobian, mass @ y + theta * dt * (stiffness @ y + mass @ y**3) - right)
        return (y - target) @ mass @ (y - target) / 2

    case = rod(cells, "euler" if theta == 1 else "cn1", HEATERS, equation={"source": "-T^3"})
    case["time"]["steps"] = steps
    case["objective"][0]["target"] = target
    reduced, _ = build(case)
    at = reduced.differentiate(reduced.simulate(np.full(reduced.controls.size, 3.0)))
    space = TangentSpace(reduced, at.state)
    whole, gauss_newton = (space.linearisation(at.state, adjoints).hessian for adjoints in (at.adjoints, None))
    v = np.cos(np.linspace(0, 4, 2 * steps))
    expected = (objective(3 + 1e-2 * v) - 2 * objective(3 + 0 * v) + objective(3 - 1e-2 * v)) / 1e-4
    assert len(whole.legs) == 1 + (steps > 200)
    assert v @ (whole @ v) == approx(expected, rel=1e-3)
    assert v @ (gauss_newton @ v) < expected / 2

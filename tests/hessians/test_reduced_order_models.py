"""The reduced-order models: with all their vectors they are the full model, and their recursions are dense algebra."""

import numpy as np
import pytest
from pytest import approx
from support import box

import hpcocp
from hpcocp.discrete.problem import Problem
from hpcocp.hessians import impulses
from hpcocp.hessians.full_model import ProjectedTangents
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.hessians.krylov import KrylovModel
from hpcocp.hessians.krylov_newton import estimated
from hpcocp.hessians.modal_problem import ModalProblem
from hpcocp.hessians.modes import Modes
from hpcocp.hessians.ringing import Ringing
from hpcocp.hessians.tangents import TangentLinearisation
from hpcocp.qp.condensed import CondensedHessian, Leg


def test_an_orthonormal_basis_drops_what_adds_nothing(run, team):
    """Against numpy's QR."""
    vectors = np.random.default_rng(0).normal(size=(3, 10))
    own = np.array_split(np.vstack([vectors, vectors[0] - vectors[1], 0 * vectors[0]]), team.size, axis=1)[team.rank]
    basis = np.hstack(run.comm.allgather(orthonormal(team, own)))
    q, _ = np.linalg.qr(vectors.T)
    assert basis @ basis.T == approx(np.eye(3), abs=1e-14) and basis.T @ basis == approx(q @ q.T)


def test_condensed_products_and_the_riccati_recursion():
    """Against the dense matrix of the same quadratic form."""
    random, places = np.random.default_rng(0), np.split(np.random.default_rng(1).permutation(9), [2, 6])
    legs, dense, state = [], np.zeros((9, 9)), np.zeros((0, 9))
    for own in places:
        z = np.vstack([state, np.eye(9)[own]])
        root, transition = random.normal(size=(2, len(z))), random.normal(size=(3, len(z)))
        legs.append(Leg(own, root.T @ root, transition))
        dense += z.T @ root.T @ root @ z
        state = transition @ z
    hessian, (v, diagonal) = CondensedHessian(legs), random.uniform(0.1, 1, (2, 9))
    free = np.arange(9) % 4 > 0
    assert hessian @ v == approx(dense @ v)
    found = hessian.inverse(diagonal, free)(v)
    assert found[free] == approx(np.linalg.solve((dense + np.diag(diagonal))[np.ix_(free, free)], v[free]))
    assert not found[~free].any()


def test_the_krylov_hessian_of_a_rod(run):
    """Against a dense calculation with the textbook's matrices: Crank-Nicolson, a Dirichlet and a flux control."""
    case = {
        "mesh": box(4),
        "time": {"end": 0.3, "steps": 3, "scheme": "cn1"},
        "control": [
            {"name": "wall", "type": "dirichlet", "on": "xmin", "varies": "time", "cost": 1},
            {"name": "flux", "type": "flux", "on": "xmax", "varies": "time", "cost": 1},
        ],
        "objective": [{"target": 0}],
    }
    beside, ends = np.eye(5, k=1) + np.eye(5, k=-1), np.diag([1, 2, 2, 2, 1.0])
    mass, stiffness = (2 * ends + beside) / 24, 4 * (ends - beside)
    state, expected = np.zeros((5, 6)), np.zeros((6, 6))
    for m, weight in enumerate([0.1, 0.1, 0.05]):
        left, right = mass + 0.05 * stiffness, (mass - 0.05 * stiffness) @ state
        right[-1, 3 + m] += 0.1
        left[0], right[0] = np.eye(5)[0], np.eye(6)[m]
        state = np.linalg.solve(left, right)
        expected += weight * state.T @ mass @ state
    with run.reduced(case) as f:
        model = KrylovModel(f._reduced)
        model.grow()
        hessian = model.projection().hessian()
    assert np.array([hessian @ unit for unit in np.eye(6)]) == approx(expected, abs=1e-12)


@pytest.mark.parametrize("scheme", ["cn1", "pg", "g1", "euler", "sdirk2"])
def test_a_complete_krylov_space_has_the_true_hessian_and_gradient(run, scheme):
    """A consistency check against the full model, with every kind of control that does not vary in space."""
    parameters = {"air": "time", "wall": "time", "goal": "time", "warm": "none", "level": "none"}
    controls = [{"name": name, "type": "parameter", "varies": varies} for name, varies in parameters.items()]
    controls += [
        {"name": "a", "type": "source", "varies": "time", "shape": "x + t*y"},
        {"name": "b", "type": "initial", "varies": "none", "shape": "1 + y"},
        *[{"name": "c", "type": "dirichlet", "on": "ymax", "varies": "time", "shape": "x"}] * (scheme != "pg"),
    ]
    case = {
        "parameters": dict.fromkeys(parameters, 1),
        "mesh": box(3, 3),
        "time": {"end": 1, "steps": 40, "scheme": scheme, "grading": "s^1.2"},
        "equation": {"velocity": [1, "x"], "capacity": "1 + t", "initial": "warm*x + air", "source": "level*y"},
        "boundary": [
            {"on": "xmax", "type": "robin", "transfer": "2 + t", "ambient": "air"},
            {"on": "xmin", "type": "dirichlet", "value": "wall*y + t*level"},
        ],
        "control": [control | {"cost": 1} for control in controls],
        "objective": [{"target": "goal*sin(x) + t*level", "weight": "1 + t"}, {"on": "ymin", "target": 1}],
    }
    with run.reduced(case) as f:
        reduced = f._reduced
        v = np.random.default_rng(0).normal(size=len(f.start))
        true = reduced.misfit_hessian(reduced.simulate(f.start))(v) * f.weights
        assert KrylovModel.obstacle(reduced) is None
        model = KrylovModel(reduced)
        model.grow()
        hessian = model.projection().hessian()
        at = reduced.differentiate(reduced.simulate(f.start + v))
        first = estimated(reduced, at.state, model.basis, model.projection())
    assert run.comm.rank or hessian @ v == approx(true, rel=1e-7, abs=1e-10)
    assert first.gradient == approx(at.gradient, rel=1e-7, abs=1e-9) and first.terms == approx(at.terms)


def spatial(scheme, **equation):
    return {
        "parameters": {"air": 0},
        "mesh": box(4, 4),
        "time": {"end": 1, "steps": 8, "scheme": scheme, "grading": "s^1.5"},
        "equation": equation,
        "boundary": [{"on": "xmin", "type": "robin", "transfer": 2, "ambient": "air"}],
        "control": [
            {"name": "a", "type": "source", "varies": "space-time", "cost": 1},
            {"name": "b", "type": "initial", "varies": "space", "cost": 1},
            {"name": "air", "type": "parameter", "varies": "time", "cost": 1},
        ],
        "objective": [{"on": "ymax", "target": 1}, {"type": "terminal", "target": 0}],
    }


@pytest.mark.parametrize("velocity", [[0, 0], [6, "4*x"]])
def test_controls_that_stay_in_time_take_one_step_with_all_modes(run, velocity):
    """A consistency check against TAO's Newton method on the full model."""
    case = spatial("cn1", velocity=velocity)
    for control, varies in zip(case["control"], ("space", "space", "none"), strict=True):
        control |= {"varies": varies, "cost": 1e-2, "lower": 0, "upper": 1.5}
    found = run.solve(case, {"solver.strategy": "modes", "solver.tolerance": 1e-3}).summary
    assert found["iterations"] == 1
    assert found["objective"] == approx(run.solve(case, {"solver.strategy": "tao"}).summary["objective"], rel=1e-5)


def test_the_sweeps_for_an_initial_state_do_not_grow_with_the_mesh(run):
    case = {
        "mesh": {"box": [[0, 0], [1, 2]], "cells": [12, 24]},
        "time": {"end": 0.05, "steps": 12, "grading": "s^2"},
        "equation": {"lumped": True},  # or the optimum would overshoot, and be solved for twice
        "control": [{"name": "u", "type": "initial", "varies": "space", "lower": 0, "upper": 2, "cost": 1e-4}],
        "objective": [{"type": "terminal", "target": "1 + 0.5*sin(3*x)*cos(4*y)"}],
    }
    assert all(run.solve(case, {"mesh.refine": refine}).summary["sweeps"] <= 8 for refine in (0, 2))


@pytest.mark.parametrize(("varies", "strategy", "sweeps"), [("time", "krylov", 3), ("space-time", "modes", 14)])
def test_the_short_stages_of_the_default_scheme_cost_no_further_sweeps(run, varies, strategy, sweeps):
    """A space from the stages' own resolvent reaches the slow modes late, and takes about twice the sweeps."""
    case = {
        "mesh": {"box": [[0, 0], [2, 1]], "cells": [40, 20]},
        "time": {"end": 1, "steps": 96},
        "equation": {"lumped": True},
        "boundary": [{"on": "ymax", "type": "robin", "transfer": 2, "ambient": 0}],
        "control": [{"name": on, "type": "flux", "on": on, "varies": varies, "cost": 1e-5} for on in ("xmin", "ymin")],
        "objective": [{"target": "t * (1 + 0.3*sin(3*x)*cos(4*y))"}],
        "solver": {"strategy": strategy},
    }
    assert run.solve(case).summary["sweeps"] <= sweeps


@pytest.mark.parametrize("scheme", ["g1", "sdirk2"])
@pytest.mark.parametrize("velocity", [[0, 0], [6, "4*x"]])
def test_with_all_its_modes_the_model_has_the_true_hessian(run, scheme, velocity):
    """A consistency check against the full model."""
    with run.reduced(spatial(scheme, velocity=velocity)) as f:
        reduced, v = f._reduced, np.random.default_rng(0).normal(size=len(f.start))
        modes = Modes(reduced)
        assert Modes.obstacle(reduced) is None and modes.build(60) and modes.size == 25
        problem = ModalProblem(reduced.controls, modes)
        coefficients = np.zeros(problem.shape)
        for tile in problem.tiles:
            tile.add_coefficients(tile.of(v), coefficients)
        response = modes.response(reduced.team.sum(coefficients))
        true = reduced.misfit_hessian(reduced.simulate(f.start))(v)
        for tile in problem.tiles:
            assert tile.gradient(response) == approx(tile.of(true), rel=1e-6, abs=1e-9)


def test_the_ringing_mode_and_its_riccati_recursion(run):
    """Against a dense calculation of y' + 50 y = u under cn2, which is the same at every vertex."""
    case = spatial("cn2") | {"objective": [{"target": 0}]}
    dt = np.diff(np.linspace(0, 1, 9) ** 1.5)
    state, hessian = np.zeros(8), np.zeros((8, 8))
    for m, k in enumerate(dt):
        following = ((1 - 25 * k) * state + k * np.eye(8)[m]) / (1 + 25 * k)
        hessian += k * np.outer(state + following, state + following) / 4
        state = following
    hessian /= dt[:, None]
    with run.reduced(case) as f:
        block = f._controls.blocks[0]
        ringing = Ringing.of(Modes(f._reduced), block, 50.0)
    v = np.random.default_rng(0).normal(size=block.shape)
    free = np.broadcast_to((np.arange(8) % 3 > 0)[:, None], block.shape)
    assert ringing.product(v) == approx(hessian @ v)
    kept = np.ix_(free[:, 0], free[:, 0])
    expected = np.linalg.solve((hessian + 1e-4 * np.eye(8))[kept], v[free[:, 0]])
    assert ringing.inverse(np.array(1e-4), free)(v)[free[:, 0]] == approx(expected)


@pytest.mark.parametrize(("cells", "tolerance"), [((6, 3), 1e-8), ((24, 6), 2e-3)])
def test_the_projected_tangents_of_a_nonlinear_model(run, team, cells, tolerance):
    """A consistency check against the exact tangents. On the small mesh the basis is whole."""
    case = {
        "parameters": {"h": 2},
        "mesh": box(*cells),
        "time": {"end": 0.5, "steps": 12},
        "equation": {"capacity": "1 + T^2/4", "conductivity": "1 + T/3"},
        "boundary": [{"on": "ymax", "type": "robin", "transfer": "h * (1 + T^2)", "ambient": 0}],
        "control": [
            {"name": "h", "type": "parameter", "varies": "time", "cost": 1},
            {"name": "wall", "type": "dirichlet", "on": "xmin", "varies": "time", "cost": 1, "start": "3*t"},
            {"name": "first", "type": "initial", "varies": "none", "shape": "x", "cost": 1, "start": 1},
        ],
        "objective": [{"target": 1}],
    }
    problem = Problem(team, hpcocp.load_case(case))
    reduced = problem.reduced(run.folder)
    state = reduced.simulate(problem.start())
    v = np.cos(np.arange(25) / 4)
    small, exact = ProjectedTangents(reduced).at(state), TangentLinearisation(reduced, state, loose=0.0)
    assert small.hessian @ v == approx(exact.hessian @ v, abs=tolerance * np.abs(exact.hessian @ v).max())


@pytest.mark.parametrize(("kind", "scheme"), [("wave", "cn1"), ("heat", "g1"), ("heat", "sdirk2")])
def test_impulse_responses_give_the_true_hessian(run, team, kind, scheme):
    """A consistency check against the full model."""
    case = {
        "mesh": box(4, 3),
        "time": {"end": 1, "steps": 7, "scheme": scheme},
        "equation": {"type": kind},
        "control": [
            {"name": "a", "type": "dirichlet", "on": "xmin", "shape": "1 + y", "varies": "time", "cost": 1e-3},
            {"name": "b", "type": "source", "shape": "x", "varies": "time", "cost": 1e-3, "upper": 2},
        ],
        "objective": [{"on": "ymax", "target": 1, "weight": "1 + t"}, {"type": "terminal", "target": "x"}],
    }
    with run.reduced(case) as f:
        reduced, v = f._reduced, np.random.default_rng(0).normal(size=14)
        state = reduced.simulate(f.start)
        true = run.gathered(f.weights * reduced.misfit_hessian(state)(v[: len(f.start)]))
        assert impulses.obstacle(reduced) is None and impulses.hessian(reduced) @ v == approx(true, rel=1e-8)
    assert run.solve(case, {"solver.strategy": "impulses"}).summary["sweeps"] == 6

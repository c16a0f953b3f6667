"""Small random cases: derivatives against finite differences, and optima against a dense solver."""

import random

import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx
from scipy.optimize import lsq_linear
from support import box, job

import hpcocp


def random_case(seed):
    draw = random.Random(seed)
    dimension, stationary = draw.choice([1, 2, 2, 3]), seed % 5 == 0
    in_time = [] if stationary else ["1 + t*x", "1 + sin(t + x)^2", "2 + cos(3*t)"]

    def datum():
        return draw.choice([1.5, "1 + x", "exp(-x)", *in_time])

    def control(index):
        kind = draw.choice(["source", "flux"] + ["initial"] * (not stationary))
        varies = draw.choice(["space", "none"] + ["time", "space-time"] * (not stationary and kind != "initial"))
        on = draw.choice(["xmax", "boundary"] if kind == "flux" else ["domain", "west"])
        data = {"shape": datum(), "normalize": draw.random() < 0.3, "cost": 1e-3, "price": 0.01, "reference": 0.2}
        return {"name": f"u{index}", "type": kind, "varies": varies, "on": on, **data}

    def objective():
        kind = draw.choice(["tracking"] + ["terminal"] * (not stationary))
        return {"type": kind, "on": draw.choice(["domain", "west", "xmax"]), "target": datum(), "weight": datum()}

    conditions = [
        {"on": "xmin", "type": draw.choice(["dirichlet", "neumann"]), "value": datum()},
        {"on": "xmax", "type": "robin", "transfer": datum(), "ambient": datum()},
    ]
    equation = {"conductivity": datum(), "reaction": datum(), "source": datum(), "capacity": datum()}
    if draw.random() < 0.4:
        equation["velocity"] = [datum(), 0.5, -0.5][:dimension]
    case = {
        "mesh": box(*(4, 3, 2)[:dimension], regions={"west": "x < 0.5"}, axisymmetric=dimension == 2 and seed % 2 == 1),
        "equation": equation,
        "boundary": conditions,
        "control": [control(index) for index in range(draw.randint(1, 3))],
        "objective": [objective() for _ in range(draw.randint(1, 2))],
    }
    if not stationary:
        equation["initial"] = "cos(x)"
        scheme = ["pg", "cn1", "cn2", "g1", "euler", "sdirk2"][seed // 5 % 6]
        case["time"] = {"end": 0.5, "steps": draw.randint(1, 4), "scheme": scheme, "grading": draw.choice(["s", "s^2"])}
    return case


@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.three_ranks] * (s < 3)) for s in range(60)])
def test_random_case(run, seed):
    """Against central differences."""
    with run.reduced(random_case(seed)) as reduced:
        u, v = np.random.default_rng([seed, run.comm.rank]).normal(size=(2, len(reduced.start)))
        slope, product = run.comm.allreduce(reduced.gradient(u) @ v), reduced.hessian(u, v)
        # Central differences are exact for a quadratic, whatever the step.
        assert slope == approx((reduced.value(u + v) - reduced.value(u - v)) / 2, rel=1e-8, abs=1e-11)
        assert product == approx((reduced.gradient(u + v) - reduced.gradient(u - v)) / 2, rel=1e-8, abs=1e-11)


@pytest.mark.parametrize("name", ["roast", "stationary-patch", "preheat"])
def test_taylor_remainders_are_second_order(run, name):
    """Taylor tests."""
    with run.reduced(job(name), {"mesh.cells": [8, 8]}) as reduced:
        for test in reduced.taylor_test().values():
            assert test["gradient_order"] == approx(2, abs=0.02) and test["hessian_error"] < 1e-9


def test_the_taylor_test_notices_a_gradient_that_is_one_percent_off(run, monkeypatch):
    from hpcocp.physics.actuators import Uniform

    right = Uniform.apply_B_transposed
    monkeypatch.setattr(Uniform, "apply_B_transposed", lambda *arguments: 1.01 * right(*arguments))
    with run.reduced(job("schemes")) as reduced:
        test = reduced.taylor_test()["amplitude"]
    assert test["gradient_order"] < 1.5


@pytest.mark.one_rank
def test_an_optimiser_of_ones_own(run):
    """The value is that of the dense calculation in optimize/test_methods.py."""
    from scipy.optimize import Bounds, minimize

    with run.reduced(job("schemes")) as f:
        best = minimize(f.value, f.start, jac=f.gradient, bounds=Bounds(f.lower, f.upper), tol=1e-14)
        assert f.split(best.x)["amplitude"].shape == (len(f.times("amplitude")), 1)
    assert best.fun == approx(0.440569189938, rel=1e-8)


@pytest.mark.parametrize("seed", [0, 2, 20, 23, 25, 30])
def test_random_bounded_case_is_solved_to_its_optimality_conditions(run, seed):
    """Against SciPy's BVLS. Newton's steps cross many bounds here, and some ranks hold no vertex of a control."""
    case = random_case(seed)
    for control in case["control"]:
        control |= {"lower": -1, "upper": 2, "cost": 1e-4}
    summary = run.solve(case, {"solver.iterations": 60, "solver.tolerance": 1e-8}).summary
    with hpcocp.ReducedObjective(case, MPI.COMM_SELF) as f:
        root, zero = np.sqrt(f.weights), np.zeros_like(f.start)
        factor = np.linalg.cholesky([f.hessian(zero, unit / root) / root for unit in np.eye(len(zero))])
        right = -np.linalg.solve(factor, f.gradient(zero) / root)
        best = lsq_linear(factor.T, right, (f.lower * root, f.upper * root), method="bvls")
        assert summary["objective"] == approx(f.value(best.x / root), rel=1e-7)


@pytest.mark.parametrize("varies", ["none", "time"])
@pytest.mark.parametrize("target", ["g", "g*sin(3*x) + t*x^2", "g*sin(x + t) + k*x"])
def test_the_hessian_sees_a_parameter_in_a_target(run, target, varies):
    """Against central differences, which are exact for a quadratic. The last target does not split."""
    case = {
        "parameters": {"g": 1, "k": 2},
        "mesh": box(3, 2),
        "time": {"end": 1, "steps": 3, "scheme": "g1"},
        "equation": {"source": "k*y"},
        "control": [{"name": name, "type": "parameter", "varies": varies, "cost": 1e-6} for name in "gk"],
        "objective": [{"target": target, "weight": "(1 + t) * (1 + y)"}],
    }
    with run.reduced(case) as f:
        v = np.random.default_rng(0).normal(size=len(f.start))
        slope = run.comm.allreduce(f.gradient(f.start) @ v)
        assert slope == approx((f.value(f.start + v) - f.value(f.start - v)) / 2, rel=1e-9)
        assert f.hessian(f.start, v) == approx((f.gradient(f.start + v) - f.gradient(f.start - v)) / 2, rel=1e-9)


def test_a_value_and_its_gradient_share_their_forward_sweep(run):
    """By counting."""
    with run.reduced(job("schemes")) as f:
        counts = []
        for call in (f.value, f.gradient, f.value, f.gradient, lambda u: f.hessian(u, u)):
            call(f.start.copy())
            counts.append(f._team.sweeps)
    assert counts == [1, 2, 2, 2, 4]


def test_the_taylor_test_sees_a_gradient_that_is_off_by_a_per_cent(run, monkeypatch):
    """The remainder of a wrong gradient is of first order, however often the test is tried again."""
    from hpcocp.control.space import Derivative

    right = Derivative.gradient
    monkeypatch.setattr(Derivative, "gradient", lambda self: 1.01 * right(self))
    case = {
        "mesh": {"box": [[0], [1]], "cells": [6]},
        "time": {"end": 1, "steps": 4},
        "equation": {"conductivity": "1 + T^2"},
        "control": [{"name": "u", "type": "source", "varies": "time", "cost": 1e-3}],
        "objective": [{"target": 1}],
    }
    with run.reduced(case) as f:
        assert f.taylor_test()["u"]["gradient_order"] == pytest.approx(1, abs=0.1)

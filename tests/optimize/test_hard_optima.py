"""Nonlinear problems on which Newton's steps alone cycle, crawl, or find no slope."""

import numpy as np
import pytest
from nonlinear.slab import Control, Goal, Slab
from pytest import approx
from reference.laws import Kamal
from scipy.optimize import brentq
from scipy.special import erf
from support import box

from hpcocp.optimize.sqp.secant import _convex


def laminate():
    """Cold, it does not cure. Hot, it runs away. From each of the two, the linearised limits point to the other."""
    air = Control("ambient", 25, 190, 165, [130, 130, 130], segments=2, price=1e-3, start=25)
    slab = Slab(["kinetics"], 0.01, 1.4e6, 0.4, 25, 165, 60, 25, cells=4, steps=20, end=120, unit="min")
    slab.kinetics = Kamal(1e8, 1.4e-3, 130, 9622)
    slab.controls, slab.limits = [air], [Goal("minimum", "degree", when="end", limit=0.95), Goal("maximum", limit=180)]
    return slab


def wax():
    """Its far side is to melt, and has not begun to at the start."""
    heater = Control("heater", 0, 5000, 5000, [1500, 1500, 1500], segments=2, price=1e-6)
    slab = Slab(["melting"], 0.02, 1.8e6, 0.5, 20, 110, 0, 20, cells=5, steps=10, end=3600, melting=(1.6e8, 58, 58))
    slab.controls = [heater]
    slab.limits = [Goal("minimum", "liquid", "core", "end", limit=0.99), Goal("maximum", limit=130)]
    return slab


def test_steps_do_not_cycle(run):
    """The value is that of SciPy's SLSQP on the independent solver: `nonlinear.search.optimum` from 150, 60, 25."""
    summary = run.solve(laminate().case()).summary
    assert summary["objective"] == approx(7.06838, rel=1e-4) and summary["iterations"] < 25


def test_a_limit_on_melting(run):
    """The value is that of SciPy's SLSQP on the independent solver, from `nonlinear.judge.best_of_starts`."""
    summary = run.solve(wax().case()).summary
    assert summary["objective"] == approx(4.593313, rel=1e-4)
    assert summary["constraints"][0]["value"] == approx(0.99, abs=1e-4)


@pytest.mark.parametrize("start", [0.05, 3])
def test_a_least_freezing_time(run, start):
    """Neumann's front reaches the depth 1 at 1 / (4 b^2), where b exp(b^2) erf(b) = Stefan's number / sqrt(pi).

    The limit 0 lies on the corner of the liquid share, which is flat on both sides of the last node's freezing.
    """
    case = {
        "parameters": {"duration": start},
        "mesh": box(10),
        "time": {"end": "duration", "steps": 12},
        "equation": {"latent_heat": 100, "solidus": 0, "liquidus": 0, "initial": 0.01},
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": -100}],
        "control": [{"name": "duration", "type": "parameter", "varies": "none", "lower": 0.05, "upper": 3, "price": 1}],
        "constraint": [{"type": "maximum", "of": "liquid", "at": "end", "limit": 0}],
    }
    summary = run.solve(case, {"output.accuracy": False}).summary
    front = brentq(lambda b: b * np.exp(b**2) * erf(b) - 1 / np.sqrt(np.pi), 0.1, 2)
    assert summary["objective"] == approx(1 / (4 * front**2), rel=0.03)
    assert summary["constraints"][0]["value"] == approx(0, abs=1e-4)


def test_heaters_are_placed_in_few_sweeps(run):
    """Three heaters on a fin are best at the middles of its thirds, where the temperature has a cosine series."""
    starts = {"x1": 0.1, "x2": 0.3, "x3": 0.7, "P1": 1, "P2": 1, "P3": 1}
    case = {
        "parameters": starts,
        "mesh": box(240),
        "equation": {"reaction": 20, "source": " + ".join(f"100 * P{i} * exp(-(x - x{i})^2 / 0.002)" for i in "123")},
        "control": [
            {"name": name, "type": "parameter", "varies": "none", "lower": 0, "upper": 1 if "x" in name else 10}
            for name in starts
        ],
        "objective": [{"type": "minimax", "target": 1}],
    }
    summary = run.solve(case, {"output.accuracy": False}).summary
    waves = 6 * np.pi * np.arange(-40, 41)
    terms = np.exp(-0.0005 * waves**2) / (20 + waves**2)
    hottest, coldest = terms.sum(), terms @ np.cos(waves / 6)
    assert summary["objective"] == approx((hottest - coldest) / (hottest + coldest), rel=1e-3)
    assert [summary["controls"][f"x{i}"]["value"] for i in "123"] == approx([1 / 6, 1 / 2, 5 / 6], abs=1e-3)
    assert summary["sweeps"] < 150


@pytest.mark.parametrize("overrides", [{}, {"solver.tolerance": 1e-6}])
@pytest.mark.parametrize("limited", [False, True])
def test_a_minimum_on_a_kink(run, overrides, limited):
    """The state is a + b^2, and the cost ((a - 3)^2 + b^2) / 2 + b / 2 pulls it above 1.

    The kink of an objective or of a limit holds it at 1. Along a = 1 - b^2, the cost is least where 2 b^3 + 5 b = -1/2.
    """
    kinked = "max(5 * (T - 1), 1 - T)" if not limited else "T + abs(b + 0.05)"
    control = {"type": "parameter", "varies": "none", "cost": 1}
    case = {
        "parameters": {"a": 0, "b": 1},
        "mesh": box(4),
        "equation": {"reaction": 1, "source": "a + b^2"},
        "control": [control | {"name": "a", "reference": 3}, control | {"name": "b", "price": 0.5}],
    }
    if limited:
        case["constraint"] = [{"type": "maximum", "of": kinked, "limit": 1}]
        b = -0.05
    else:
        case["objective"] = [{"type": "integral", "of": kinked}]
        b = brentq(lambda b: 2 * b**3 + 5 * b + 0.5, -1, 1)
    summary = run.solve(case, overrides | {"output.accuracy": False}).summary
    assert summary["objective"] == approx(((2 + b**2) ** 2 + b**2 + b) / 2, rel=2e-5)


def test_a_hessian_that_is_made_convex_keeps_its_step_along_the_limits():
    """The step is the solution of the equations of Karush, Kuhn and Tucker with the indefinite matrix."""
    matrix, normal = np.array([[0.5, 0.2, 1], [0.2, 1, -1], [1, -1, -4]]), np.array([[0.1, 0, 1]])

    def step(hessian):
        return np.linalg.solve(np.block([[hessian, normal.T], [normal, 0]]), [1, 2, 3, 0.5])[:3]

    convex = _convex(matrix, normal)
    assert np.linalg.eigvalsh(convex)[0] > 0 and step(convex) == approx(step(matrix))

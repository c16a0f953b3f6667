"""Large fields under a few limits."""

import numpy as np
import pytest
from pytest import approx
from support import box

VOLUME = {"type": "integral", "of": "a", "limit": 0.4}
FIELD = {"name": "a", "type": "parameter", "varies": "space"}
# All heat of a rod leaves at x = 0, so the flux is q = 1 - x, and the integral of T is that of q^2 / conductivity.
ROD = {
    "parameters": {"a": 0.3},
    "mesh": box(120),
    "equation": {"conductivity": "a", "source": 1},
    "boundary": [{"on": "xmin", "type": "dirichlet", "value": 0}],
    "control": [FIELD | {"lower": 1e-3, "upper": 2, "smoothness": 1e-5}],
    "objective": [{"type": "integral", "of": "T"}],
    "constraint": [VOLUME],
    "output": {"every": 0},
}


def taken(summary):
    return [entry["name"] for entry in summary["strategies"] if entry["iterations"]]


def test_a_rod_is_laid_out_and_resumes(run):
    """Closed form: a = 2 V q gives the objective 1 / (4 V) under the volume V, whose price is 1 / (4 V^2)."""
    stopped = run.solve(ROD, {"solver.iterations": 6}, "not converged")
    assert stopped.summary["constraints"][0]["satisfied"]
    summary = run.solve(ROD, output=stopped.folder, resume=True).summary
    assert taken(summary) == ["few-limits"] and summary["optimality"] <= 1e-6
    assert summary["objective"] == approx(1 / 1.6, rel=1e-3)
    assert summary["constraints"][0]["price"] == approx(1 / 0.64, rel=1e-3)


def test_the_least_material_under_a_nonlinear_limit(run):
    """Closed form: the same optimum, of an unbounded field and from a start that breaks the limit."""
    overrides = {
        "parameters.a": -3,
        "equation.conductivity": "exp(a)",
        "control": [FIELD | {"smoothness": 1e-7}],
        "objective.0.of": "exp(a)",
        "constraint": [{"type": "integral", "limit": 1 / 1.6}],
    }
    summary = run.solve(ROD, overrides).summary
    assert taken(summary) == ["few-limits"] and summary["objective"] == approx(0.4, rel=1e-3)


def test_the_sweeps_do_not_grow_with_the_mesh(run):
    coarse, fine = (run.solve(ROD, {"mesh": box(n), "control.a.smoothness": 1e-2}).summary for n in (120, 480))
    assert fine["sweeps"] <= 1.3 * coarse["sweeps"] < 130


def test_a_volume_below_the_bounds_is_infeasible(run):
    """Closed form: the least volume is that of the lower bound."""
    summary = run.solve(ROD, {"control.a.lower": 0.42}, "infeasible").summary
    assert "constraint.0 and control.a.lower conflict" in summary["reason"]
    assert summary["constraints"][0]["value"] == approx(0.42)


def test_a_near_miss_of_a_nonlinear_limit_is_no_proof(run):
    """Closed form: the volume 0.4 leaves an integral of at least 0.625."""
    summary = run.solve(ROD, {"constraint": [VOLUME, {"type": "integral", "limit": 0.6}]}, "not converged").summary
    assert "another may" in summary["reason"] and taken(summary) == ["few-limits"]


def test_a_field_in_time_beside_shared_limits_agrees_with_sqp(run):
    """A consistency check of two strategies."""
    fluxes = [
        {"name": n, "type": "flux", "on": n, "varies": "time", "cost": 1e-3, "lower": 0} for n in ("xmin", "xmax")
    ]
    case = {
        "mesh": box(8),
        "time": {"end": 1, "steps": 6},
        "control": [{"name": "u", "type": "source", "varies": "space-time", "cost": 1e-2, "upper": 3}, *fluxes],
        "objective": [{"target": "1 + x"}],
        "constraint": [
            {"type": "total", "controls": ["xmin", "xmax"], "limit": 1},
            {"type": "energy", "controls": ["xmax"], "limit": 0.5},
            {"type": "integral", "limit": 1.2},
        ],
    }
    own, other = (run.solve(case, {"solver.strategy": name}).summary for name in ("few-limits", "sqp"))
    prices = [np.array([limit["price"] for limit in summary["constraints"]]) for summary in (own, other)]
    assert own["objective"] == approx(other["objective"], rel=1e-6)
    assert prices[0].min() > 0 and prices[0] == approx(prices[1], rel=1e-3)


@pytest.mark.parametrize("overrides", [{"constraint": []}, {"control.a.sparsity": 1}])
def test_other_problems_are_refused_by_name(run, overrides):
    assert "few-limits cannot be used" in run.refusal(ROD, overrides | {"solver.strategy": "few-limits"})

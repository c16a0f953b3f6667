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
# The penalty on grey material gives it many local optima.
PLATE = ROD | {
    "parameters": {"a": 0.4},
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [12, 12]},
    "equation": {"conductivity": "1e-3 + a^3", "source": 1},
    "boundary": [{"on": ["xmin", "ymax"], "type": "dirichlet", "value": 0}],
    "control": [FIELD | {"lower": 0, "upper": 1, "smoothness": 2e-4}],
}
# A slab that is heated through its top, and radiates from its bottom.
SLAB = {
    "mesh": {"box": [[0, 0], [0.1, 0.05]], "cells": [12, 4]},
    "time": {"end": 600, "steps": 12},
    "equation": {"conductivity": 20, "capacity": 2e6, "initial": 300, "temperature_unit": "K"},
    "boundary": [{"on": "ymin", "type": "radiation", "emissivity": 0.8, "ambient": 300}],
    "control": [{"name": "q", "type": "flux", "on": "ymax", "varies": "space-time", "cost": 1e-9, "lower": 0}],
    "constraint": [{"type": "minimum", "on": "ymin", "at": "end", "limit": 700}, {"type": "maximum", "limit": 735}],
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


@pytest.mark.parametrize("least_material", [False, True])
def test_a_small_layout_without_smoothness_has_its_price(run, least_material):
    """Closed form: the conductivity k = 1 + 199 a is proportional to q^p, where the flux is q = 1 - x.

    With K as the integral of k, p = 1 gives the least integral of T, 1 / (4 K), and p = 1/2 the least peak, 4 / (9 K).
    """
    overrides = {
        "mesh": box(40),
        "equation.conductivity": "1 + 199 * a",
        "control": [FIELD | {"lower": 0, "upper": 1}],
    }
    total = 1 + 199 * VOLUME["limit"]
    objective, price = 1 / (4 * total), 199 / (4 * total**2)
    if least_material:
        peak = 4 / (9 * total)
        overrides |= {"objective.0.of": "a", "constraint": [{"type": "maximum", "limit": peak}]}
        objective, price = VOLUME["limit"], total / (199 * peak)
    summary = run.solve(ROD, overrides).summary
    assert taken(summary) == ["few-limits"] and summary["objective"] == approx(objective, rel=1e-3)
    assert summary["constraints"][0]["price"] == approx(price, rel=2e-3)


def test_a_resumed_layout_takes_the_same_way(run):
    """A consistency check. Without its memory, a run that is resumed early finds another optimum."""
    whole = run.solve(PLATE)
    resuming = {}
    for stop in (3, 7, 18, whole.summary["iterations"] - 10):
        stopped = run.solve(PLATE, {"solver.iterations": stop}, "not converged", **resuming)
        resuming = {"output": stopped.folder, "resume": True}
    resumed = run.solve(PLATE, **resuming)
    first, second = (result.table("history")["objective"] for result in (whole, resumed))
    assert second[:30] == approx(first[:30], rel=1e-5) and second[-1] == approx(first[-1], rel=1e-7)
    assert taken(resumed.summary) == ["few-limits"]


def test_a_run_resumes_with_the_rows_that_bind(run):
    """A consistency check. The limit binds at more places than one step can find."""
    overrides = {
        "mesh": box(40),
        "equation": {"source": "a * (1 + T^2)"},
        "control": [FIELD | {"cost": 1}],
        "objective": [{"type": "integral", "of": "-100 * T"}],
        "constraint": [{"type": "maximum", "limit": "0.3 * x * (2 - x) + 0.01"}],
        "solver.strategy": "few-limits",
    }
    whole = run.solve(ROD, overrides).summary
    stopped = run.solve(ROD, overrides | {"solver.iterations": whole["iterations"] - 1}, "not converged")
    resumed = run.solve(ROD, overrides, output=stopped.folder, resume=True).summary
    assert resumed["iterations"] == whole["iterations"] and resumed["objective"] == approx(whole["objective"])


def test_a_load_under_limits_at_many_places_is_left_to_sqp(run):
    assert taken(run.solve(SLAB).summary) == ["sqp"]


def test_a_crawl_under_a_tiny_cost_is_handed_over(run):
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [26, 26]},
        "equation": {"conductivity": "1 + 0.2 * T"},
        "boundary": ROD["boundary"],
        "control": [{"name": "u", "type": "source", "varies": "space", "cost": 1e-9}],
        "objective": [{"target": "1 + sin(9*x*y)"}],
        "constraint": [{"type": "integral", "limit": 1}],
    }
    summary = run.solve(case).summary
    assert taken(summary) == ["few-limits", "lagrangian"] and summary["iterations"] < 150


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


def test_a_near_miss_at_a_bound_is_infeasible(run):
    """Closed form: the integral is least for the greatest conductivity, where it is 1 / (3 a) = 1 / 6."""
    summary = run.solve(ROD, {"constraint": [{"type": "integral", "limit": 0.15}]}, "infeasible").summary
    assert "constraint.0 and control.a.upper conflict" in summary["reason"]
    assert summary["constraints"][0]["value"] == approx(1 / 6, rel=1e-3)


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

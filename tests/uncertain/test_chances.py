"""Chances, worst cases and bands against closed forms.

The face of the wall has T = 20 + shape * q / h. As much heat as possible is wanted, and the face must stay below 100.
"""

import itertools
import json

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from hpcocp.studies.uncertain import survey
from hpcocp.studies.uncertain.responses import Model

pytestmark = pytest.mark.one_rank


def wall(uncertain, shape="p", confidence=None, parameters=None, **control):
    heater = {"name": "q", "type": "flux", "on": "xmin", "varies": "none", "shape": shape, "price": -1}
    limit = {"type": "maximum", "on": "xmax", "limit": 100} | ({"confidence": confidence} if confidence else {})
    return {
        "parameters": {"h": 10, "p": 1} | (parameters or {}),
        "uncertain": uncertain,
        "mesh": {"box": [[0], [0.1]], "cells": [2]},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": 20}],
        "control": [heater | {"lower": 0, "upper": 5000, "start": 800} | control],
        "constraint": [limit],
        "output": {"probes": {"face": [0.1]}},
    }


def heat(result):
    return result.summary["controls"]["q"]["value"]


def figures(result):
    return result.summary["constraints"][0], result.summary["uncertain"]["probes"]["face"]


@pytest.fixture(autouse=True)
def with_as_few_runs_as_a_large_model(monkeypatch):
    monkeypatch.setattr(survey, "SMALL_MODEL", 0)


@pytest.fixture
def points(monkeypatch):
    """Those at which the surveys have run the model."""
    seen, responses = [], Model.responses
    monkeypatch.setattr(Model, "responses", lambda self, at: (seen.extend(at), responses(self, at))[1])
    return seen


def test_a_limit_holds_at_the_end_of_a_range(run):
    result = run.solve(wall({"h": {"range": [8, 12]}}))
    limit, face = figures(result)
    assert heat(result) == approx(640, rel=2e-4)
    assert (limit["chance"], limit["worst"]) == (1, {"h": approx(8)})
    assert (face["min"], face["max"]) == approx((20 + 640 / 12, 100), rel=1e-3)


def test_a_limit_holds_within_a_range(run):
    assert heat(run.solve(wall({"p": {"range": [0.8, 2.6]}}, "sin(p)"))) == approx(800, rel=5e-4)


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
def test_a_limit_holds_with_its_confidence_and_little_more(run, confidence):
    result = run.solve(wall({"h": {"sigma": 1}}, confidence=confidence))
    sigmas = 10 - heat(result) / 80
    assert 0 <= sigmas - norm.ppf(confidence) <= 0.1
    limit, _ = figures(result)
    assert abs(limit["chance"] - norm.cdf(sigmas)) <= limit["chance_error"] < 0.1 * (1 - confidence) + 1e-4


def test_a_confidence_holds_at_the_worst_of_a_range(run):
    result = run.solve(wall({"h": {"sigma": 1}, "p": {"range": [0.8, 2.6]}}, "sin(p)"))
    chance = norm.cdf(10 - heat(result) / 80)
    assert 0.95 <= chance <= 0.96 and figures(result)[0]["chance_everywhere"] == approx(chance, abs=0.004)


def test_a_confidence_holds_where_the_worst_of_a_range_depends_on_the_normal_data(run):
    """At the best s, which is 3 (p - 1) within its range, the shape is p."""
    uncertain = {"p": {"sigma": 0.1}, "s": {"range": [-1, 1]}}
    result = run.solve(wall(uncertain, "p - 0.2 * (s - 3 * (p - 1))^2", parameters={"s": 0}))
    assert 0.948 <= norm.cdf(800 / heat(result), 1, 0.1) <= 0.967


def test_a_limit_that_fails_on_both_sides_gets_a_wider_radius(run):
    result = run.solve(wall({"p": {"sigma": 0.2}}, "1 + (p - 1)^2"))
    assert 0.95 <= 2 * norm.cdf(np.sqrt(800 / heat(result) - 1) / 0.2) - 1 <= 0.967


@pytest.mark.parametrize(("sigmas", "status"), [(1.66, "converged"), (1.6, "infeasible")])
def test_only_a_confidence_that_cannot_be_had_is_infeasible(run, sigmas, status):
    """The heater's least power is safe for so many sigmas, and 95 % needs 1.645."""
    run.solve(wall({"h": {"sigma": 1}}, lower=80 * (10 - sigmas)), status=status)


def test_a_parameter_without_effect_changes_nothing(run):
    result = run.solve(wall({"h": {"range": [8, 12]}, "p": {"sigma": 0.1}}, "1"), {"equation.conductivity": "p"})
    limit, face = figures(result)
    assert heat(result) == approx(640, rel=2e-4) and result.summary["uncertain"]["rounds"] == 1
    assert limit["chance_everywhere"] == 1 and face["shares"] == approx({"h": 1, "p": 0}, abs=1e-3)


def test_a_simulation_tells_the_mean_the_chance_and_the_cause(run):
    limit, face = figures(run.simulate(wall({"h": {"range": [8, 12]}, "p": {"sigma": "1 %"}})))
    variance = 800**2 / 96 - (200 * np.log(1.5)) ** 2
    assert (face["mean"], face["sigma"]) == approx((20 + 200 * np.log(1.5), np.sqrt(variance + 0.67)), abs=0.15)
    assert (face["low"], face["high"]) == approx((20 + 800 / 12 * 0.9804, 20 + 100 * 1.0196), abs=0.2)
    assert face["shares"]["p"] == approx(0.67 / (variance + 0.67), rel=0.2)
    assert limit["chance"] == approx(0.5, abs=0.005) and not limit["satisfied"]


def test_the_mean_of_a_long_tail_is_within_its_tolerance(run):
    """The misfit is 80 (exp(a + b + c) - 1), with a normal exponent of the variance v."""
    case = wall({name: {"sigma": 0.1} for name in "abc"}, "exp(a + b + c)", parameters=dict.fromkeys("abc", 0), price=0)
    case |= {"constraint": [], "output": {}, "objective": [{"on": "xmax", "target": 100}]}
    summary, v = run.simulate(case).summary, 0.03
    mean = 80**2 / 2 * (np.exp(2 * v) - 2 * np.exp(v / 2) + 1)
    assert summary["objective"] == approx(mean, rel=0.01)
    assert summary["objective"] == approx(mean, abs=summary["uncertain"]["objective"]["error"])


def test_twenty_parameters(run):
    """The shape is normal, with the sigma 0.005 sqrt(1^2 + ... + 20^2) / 4."""
    names = [f"p{k}" for k in range(1, 21)]
    shape = "1 + " + " + ".join(f"{k / 4} * {name}" for k, name in enumerate(names, 1))
    result = run.solve(wall({name: {"sigma": 0.005} for name in names}, shape, parameters=dict.fromkeys(names, 0)))
    assert 0.95 <= norm.cdf(800 / heat(result), 1, 0.005 * np.sqrt(2870) / 4) <= 0.96
    assert figures(result)[1]["shares"]["p20"] == approx(400 / 2870, rel=0.1)
    assert result.summary["uncertain"]["runs"] < 60


def test_the_worst_corner_is_found_where_ranges_act_together(run):
    """The corner that each range by itself points to is not the worst. All 64 are tried."""
    shape = "1 + 0.03*a + 0.02*b + 0.01*c - 0.02*d + 0.01*f + 0.02*g - 0.04*b*c + 0.03*d*f - 0.03*a*g"
    names = "abcdfg"
    corners = itertools.product([-1, 1], repeat=6)
    worst = max(eval(shape, dict(zip(names, corner, strict=True))) for corner in corners)
    case = wall({name: {"range": [-1, 1]} for name in names}, shape, parameters=dict.fromkeys(names, 0))
    assert heat(run.solve(case | {"output": {}})) == approx(800 / worst, rel=2e-4)


def test_a_corner_that_no_surface_sees_is_found_by_runs(run):
    """All four ranges raise the shape, to 1.04. With the first low and the others at their top, it is 1.02 + 0.11."""
    names = [f"p{k}" for k in range(4)]
    together = " * ".join(f"max(4 * {name} - 3, 0)" for name in ["-p0", *names[1:]])
    shape = f"1 + 0.01 * ({' + '.join(names)}) + 0.11 * {together}"
    case = wall({name: {"range": [-1, 1]} for name in names}, shape, parameters=dict.fromkeys(names, 0), start=720)
    (limit,) = run.simulate(case | {"output": {}}).summary["constraints"]
    assert limit["worst_margin"] == approx(80 - 72 * 1.13) and limit["worst"]["p0"] == -1
    assert not limit["satisfied"] and 0.99 < limit["chance"] < 1


def narrow(uncertain, unit, **control):
    """The face has T = 1000 degC + q / h + p, and p moves it by less than the optimiser's tolerance of 0.1 K."""
    case = wall(uncertain, "1", parameters={"p": 0}, **control)
    zero = 273.15 if unit == "K" else 0
    case["equation"] = {"temperature_unit": unit}
    case["boundary"][0]["ambient"] = f"{1000 + zero} + p"
    case["constraint"][0]["limit"] = 1080.02 + zero
    return case


@pytest.mark.parametrize("unit", ["C", "K"])
@pytest.mark.parametrize(("table", "chance"), [({"sigma": 0.04}, norm.cdf(0.5)), ({"range": [-0.04, 0.04]}, 0.75)])
def test_a_narrow_spread_has_its_true_chance(run, unit, table, chance):
    (limit,) = run.simulate(narrow({"p": table}, unit)).summary["constraints"]
    assert limit["chance"] == approx(chance, abs=0.003) and not limit["satisfied"]


@pytest.mark.parametrize("strategy", ["sqp", "lagrangian"])
def test_a_narrow_spread_gets_its_confidence(run, strategy):
    result = run.solve(narrow({"p": {"sigma": 0.04}}, "K"), {"solver.strategy": strategy})
    chance = norm.cdf(80.02 - heat(result) / 10, 0, 0.04)
    assert 0.95 <= chance <= 0.967 and figures(result)[0]["chance"] == approx(chance, abs=0.003)


def test_a_narrow_range_is_kept_at_its_end(run):
    result = run.solve(narrow({"p": {"range": [-0.04, 0.04]}}, "K"))
    assert heat(result) == approx(799.8, abs=0.01) and figures(result)[0]["chance"] == 1


def test_a_place_that_nothing_moves_has_the_tolerance(run):
    """The back is held 0.005 K beyond the limit. The face has 20 + 80.005 / (1 + h / 10), and breaks nothing."""
    case = wall({"h": {"sigma": 1}}) | {"control": [], "constraint": [{"type": "maximum", "limit": 100}]}
    case["boundary"].append({"on": "xmin", "type": "dirichlet", "value": 100.005})
    assert figures(run.simulate(case))[0]["chance"] == 1


def test_correlations_count_and_no_run_is_out_of_reach(run, points):
    """The shape is normal, with the variance 0.01 (4 + 12 * 0.9) / 16."""
    names = ["a", "b", "c", "d"]
    fit = {
        "status": "converged",
        "controls": {name: {"value": 1, "sigma": 0.1} for name in names},
        "correlations": {name: {other: 1 if other == name else 0.9 for other in names} for name in names},
    }
    table = {name: {"file": str(run.write("summary.json", json.dumps(fit)))} for name in names}
    result = run.solve(wall(table, "(a + b + c + d) / 4", 0.99))
    assert 0.99 <= norm.cdf(800 / heat(result), 1, 0.1 * np.sqrt(14.8) / 4) <= 0.993
    spectrum, vectors = np.linalg.eigh(0.9 + 0.1 * np.eye(4))
    assert np.abs(points @ (vectors * np.sqrt(spectrum) @ vectors.T)).max() <= norm.ppf(0.99) + 0.75 + 1e-9


def test_a_jump_is_neither_smoothed_nor_overshot(run):
    """The face has 60 degrees, and 140 once p is 1.3 sigmas high."""
    limit, face = figures(run.simulate(wall({"p": {"sigma": 0.1}}, "0.5 + (p > 1.13)")))
    chance = norm.cdf(1.3)
    assert abs(limit["chance"] - chance) <= limit["chance_error"] < 0.03
    assert (face["low"], face["high"]) == approx((60, 140))
    assert (face["mean"], face["sigma"]) == approx((140 - 80 * chance, 80 * np.sqrt(chance - chance**2)), abs=1.5)


def test_what_no_surface_can_follow_is_told_by_the_runs(run):
    """A sine of so high a frequency is noise with the arcsine distribution."""
    result = run.simulate(wall({"p": {"sigma": 0.1}}, "0.9 + 0.2 * sin(30000 * p)"))
    limit, face = figures(result)
    assert abs(limit["chance"] - 2 / 3) <= limit["chance_error"] < 0.2
    assert face["error"] < 6
    assert [face[name] for name in ("mean", "low", "high")] == approx([92, 76, 108], abs=face["error"])
    assert face["sigma"] == approx(16 / np.sqrt(2), rel=0.1)
    assert any(each["code"] == "tolerance-missed" for each in result.summary["diagnostics"])


def test_a_limit_that_the_initial_state_lies_on(run):
    """A lump at 20 degrees loses heat to 0, and must not cool: q >= 20 h. Its excess is 0 for all safe samples."""
    case = wall({"h": {"sigma": 1}}, price=1) | {"time": {"end": 1000, "steps": 8}}
    case["equation"] = {"capacity": 1e5, "conductivity": 1e4, "initial": 20}
    case["boundary"][0]["ambient"] = 0
    case["constraint"] = [{"type": "minimum", "limit": 20}]
    result = run.solve(case)
    chance = norm.cdf(heat(result) / 20, 10, 1)
    assert 0.95 <= chance <= 0.967 and figures(result)[0]["chance"] == approx(chance, abs=0.004)


def runaway():
    """A lump with the source q exp(T - 20) has a stationary state only for q < h / e. Its limit needs q < 0.3595 h."""
    case = wall({"h": {"sigma": 1}}, parameters={"q": 1})
    case["equation"] = {"conductivity": 1e6, "source": "10 * q * exp(T - 20)"}
    heater = {"name": "q", "type": "parameter", "varies": "none"}
    case["control"] = [heater | {"lower": 0, "upper": 5, "start": 3.3, "price": -1}]
    case["constraint"][0]["limit"] = 20.8
    return case | {"output": {}}


def test_a_run_without_a_solution_breaks_the_limit(run):
    result = run.simulate(runaway())
    assert result.summary["constraints"][0]["chance"] == approx(norm.sf(3.3 / (0.8 * np.exp(-0.8)), 10, 1), abs=0.02)
    assert all(values["h"] < 3.3 * np.e * 1.001 for values in result.summary["uncertain"]["no_solution"])
    assert any("no solution" in each["text"] for each in result.summary["diagnostics"])


def test_a_control_is_found_though_the_nominal_one_runs_away(run):
    result = run.solve(runaway())
    assert 0.945 <= norm.sf(heat(result) / (0.8 * np.exp(-0.8)), 10, 1) <= 0.97


def test_a_stage_counts_at_the_moment_of_its_arrival(run):
    """The new half arrives with the temperature p, and has shared it with the old one a step later."""
    case = {
        "parameters": {"p": 28},
        "uncertain": {"p": {"sigma": 2}},
        "mesh": {"box": [[0], [1]], "cells": [4], "regions": {"old": "x < 0.5", "new": "x > 0.5"}},
        "time": {"end": 2, "steps": 2},
        "equation": {"conductivity": 100, "initial": {"old": 10, "new": "p"}},
        "stage": [{"on": "new", "at": 1}],
        "constraint": [{"type": "maximum", "limit": 30}],
    }
    assert run.simulate(case).summary["constraints"][0]["chance"] == approx(norm.cdf(1), abs=0.003)

"""Verdicts where the goals have no slope: before and after melting or curing, and far from a source that is placed."""

import math

import pytest
from pytest import approx

from hpcocp.errors import InputError

CAPACITY, LATENT, THICKNESS, END = 1.8e6, 1.6e8, 0.02, 3600
OUTPUT = {"every": 0, "accuracy": False}


def wax(liquidus=62, **heater):
    """It conducts so well that it has one temperature. The probe lies between two nodes."""
    melting = {"latent_heat": LATENT, "solidus": 58, "liquidus": liquidus}
    return {
        "mesh": {"box": [[0], [THICKNESS]], "cells": [4]},
        "time": {"end": END, "steps": 4},
        "equation": {"capacity": CAPACITY, "conductivity": 1e5, "initial": 20} | melting,
        "control": [{"name": "q", "type": "flux", "on": "xmin", "varies": "none", "lower": 0, "upper": 2e4} | heater],
        "output": OUTPUT | {"probes": {"inside": [0.0111]}},
    }


def flux_for(share):
    """The energy balance of the wax."""
    return THICKNESS * (CAPACITY * (58 + 4 * share - 20) + LATENT * share) / END


def found(result, name="q"):
    return result.summary["controls"][name]["value"]


def spot(width, start=0.1):
    """Without conduction, the state is the source."""
    return {
        "parameters": {"x0": start},
        "mesh": {"box": [[0], [1]], "cells": [100]},
        "equation": {"reaction": 1, "conductivity": 1e-12, "source": f"300 * exp(-((x - x0) / {width})^2)"},
        "control": [{"name": "x0", "type": "parameter", "varies": "none", "lower": 0, "upper": 1}],
        "output": OUTPUT | {"probes": {"far": [0.83]}},
    }


@pytest.mark.parametrize("goal", [{"type": "terminal"}, {"type": "minimax", "at": "end"}])
def test_a_step_that_cures_all_is_taken_back(run, goal):
    """Closed form: at the wall, cure = 1 - exp(-k(T) t). The steps resolve that to 0.1 K."""
    case = {
        "mesh": {"box": [[0], [0.001]], "cells": [4]},
        "time": {"end": END, "steps": 12},
        "equation": {"capacity": 1e4, "conductivity": 0.4, "initial": 25},
        "variable": [{"name": "cure", "rate": "3e7 * exp(-9622 / (T + 273.15)) * (1 - cure)"}],
        "control": [{"name": "q", "type": "dirichlet", "on": "xmin", "varies": "none", "lower": 25, "upper": 300}],
        "objective": [{"of": "cure", "on": "xmin", "target": 0.7} | goal],
        "output": OUTPUT,
    }
    assert found(run.solve(case)) == approx(9622 / math.log(3e7 * END / -math.log(0.3)) - 273.15, abs=0.5)


@pytest.mark.parametrize(
    ("goal", "heater"),
    [({"type": "terminal"}, {}), ({"type": "terminal"}, {"upper": 1e7}), ({"type": "minimax", "at": "end"}, {})],
)
def test_a_target_between_two_plateaus_that_are_as_high(run, goal, heater):
    case = wax(**heater) | {"objective": [{"of": "liquid", "on": "inside", "target": 0.5} | goal]}
    assert found(run.solve(case)) == approx(flux_for(0.5), rel=1e-3)


def test_a_plateau_is_kept_if_leaving_it_costs_too_much(run):
    """Closed form: any melting costs over 2e-4 * 3600 * flux_for(0), which is far more than the whole miss."""
    case = wax(price=2e-4) | {"objective": [{"type": "terminal", "of": "liquid", "on": "inside", "target": 0.5}]}
    assert run.solve(case).summary["objective"] == approx(0.5**2 / 2)


@pytest.mark.parametrize(
    "limits",
    [
        [{"type": "minimum", "on": "inside", "limit": 0.4}, {"type": "maximum", "limit": 0.6}],
        [{"type": "integral", "of": "-liquid", "limit": -0.4 * THICKNESS}, {"type": "integral", "limit": 0.012}],
    ],
)
def test_a_band_between_two_plateaus_is_not_infeasible(run, limits):
    case = wax(price=1e-3) | {"constraint": [{"of": "liquid", "at": "end"} | limit for limit in limits]}
    assert found(run.solve(case)) == approx(flux_for(0.4), rel=1e-3)


def test_a_heater_that_cannot_melt_anything_is_infeasible(run):
    limit = {"type": "minimum", "of": "liquid", "on": "inside", "at": "end", "limit": 0.4}
    result = run.solve(wax(price=1e-3, upper=0.9 * flux_for(0)) | {"constraint": [limit]}, {}, "infeasible")
    assert "constraint.0" in result.summary["reason"]


GOALS_OF_A_SPOT = [
    {"objective": [{"on": "far", "target": 150}]},
    {"constraint": [{"type": "minimum", "on": "far", "limit": 150}]},
]


@pytest.mark.parametrize("goal", GOALS_OF_A_SPOT)
def test_a_source_that_starts_far_off_finds_its_probe(run, goal):
    """Closed form: the probe has half of the peak at a distance of width * sqrt(log(2))."""
    case = spot(0.03) | goal
    case["control"][0]["price"] = 1e-3
    assert abs(found(run.solve(case), "x0") - 0.83) == approx(0.03 * math.sqrt(math.log(2)), rel=0.05)


@pytest.mark.parametrize("goal", GOALS_OF_A_SPOT)
def test_a_source_that_no_probe_has_brought_to_bear_gets_no_verdict(run, goal):
    """The bounds are a thousand times the body, so all probes miss it."""
    case = spot(0.03) | goal
    case["control"][0] |= {"lower": -400, "upper": 1500, "cost": 1e-12}
    assert "control.x0" in run.solve(case, {}, "not converged").summary["reason"]


@pytest.mark.parametrize("limit", [{"type": "maximum", "on": "inside"}, {"type": "integral"}])
def test_a_limit_on_melting_has_no_price_while_nothing_melts(run, limit):
    goals = {"objective": [{"type": "terminal", "target": 40}], "constraint": [{"of": "liquid", "limit": 0} | limit]}
    assert run.solve(wax(cost=1e-9) | goals).summary["constraints"][0]["price"] == 0


def test_a_minimax_that_can_be_met_converges(run):
    """Closed form: the energy balance of the molten wax."""
    case = wax() | {"objective": [{"type": "minimax", "on": "inside", "at": "end", "target": 90}]}
    assert found(run.solve(case)) == approx(THICKNESS * (CAPACITY * 70 + LATENT) / END, rel=1e-4)


def at_the_end(kind, formula, **more):
    return {"type": kind, "of": formula, "at": "end"} | more


@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_an_objective_that_starts_at_exactly_zero(run, weight):
    """Closed form: the energy melts half of the wax."""
    case = wax(varies="time", segments=2) | {"objective": [at_the_end("integral", "-liquid", weight=weight)]}
    case["constraint"] = [{"type": "energy", "controls": ["q"], "limit": END * flux_for(0.5)}]
    assert run.solve(case).summary["objective"] == approx(-0.5 * THICKNESS * weight, rel=1e-3)


@pytest.mark.parametrize(
    ("limit", "least_share"),
    [
        (at_the_end("maximum", "abs(liquid - 0.5)", limit=0.05), 0.45),
        (at_the_end("maximum", "(liquid - 0.3)^2", limit=0.05**2), 0.25),
        (at_the_end("minimum", "liquid * (1 - liquid)", limit=0.4 * 0.6), 0.4),
    ],
)
def test_a_limit_in_the_valley_of_a_formula_is_not_infeasible(run, limit, least_share):
    case = wax(price=1e-3, upper=1e5) | {"constraint": [limit]}
    assert found(run.solve(case)) == approx(flux_for(least_share), rel=1e-3)


def test_a_valley_that_is_too_narrow_to_find_gets_no_verdict(run):
    limit = at_the_end("maximum", "where(abs(T - 100) < 1e-9, 0, 1)", on="xmax", limit=0.5)
    assert "constraint.0" in run.solve(wax(price=1e-3) | {"constraint": [limit]}, {}, "not converged").summary["reason"]


@pytest.mark.parametrize(
    "goal",
    [
        at_the_end("integral", "-liquid * (1 - liquid)"),
        at_the_end("integral", "abs(liquid - 0.5)"),
        at_the_end("integral", "(liquid - 0.5)^2"),
        at_the_end("minimax", "abs(liquid - 0.5)", target=0),
    ],
)
def test_an_objective_in_the_valley_of_a_formula(run, goal):
    """The wax is heated evenly, so all but the first can reach 0, which is then no reason for finer grids."""
    case = wax() | {"objective": [goal], "output": {"every": 0, "accuracy": True}}
    case["control"] = [{"name": "q", "type": "source", "varies": "none", "lower": 0, "upper": 1e7}]
    result = run.solve(case)
    assert found(result) == approx(flux_for(0.5) / THICKNESS, rel=1e-3)
    (objective,) = (entry for entry in result.summary["accuracy"]["quantities"] if entry["kind"] == "objective")
    assert objective["error"] <= objective["tolerance"]


def test_a_fixed_window_is_refused_while_a_stage_moves(run):
    case = wax() | {"parameters": {"pour": 900}, "stage": [{"on": "top", "at": "pour"}]}
    case["mesh"]["regions"] = {"base": "x < 0.01", "top": "x > 0.01"}
    case["control"] = [{"name": "pour", "type": "parameter", "varies": "none", "lower": 60, "upper": 1800, "price": 1}]
    case["constraint"] = [{"type": "maximum", "on": "xmin", "during": [2000, "end"], "limit": 30}]
    with pytest.raises(InputError, match=r"constraint\.0\.during: .* stretch with the control pour"):
        run.solve(case)
    case["constraint"][0]["during"] = [f"(pour + {END}) / 2", "end"]
    assert found(run.solve(case), "pour") == approx(60)

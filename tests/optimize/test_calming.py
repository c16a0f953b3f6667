"""An optimal schedule has no sawtooth that the time grid has put in.

A plate is heated on one face and watched on the other. While it warms at a steady rate, its profile
is a parabola: the flux is capacity * thickness * rate, and the heated face leads by
flux * thickness / (2 conductivity).
"""

import numpy as np
import pytest
from pytest import approx

FLUX = 3.6e6 * 0.02 * 0.5
LEAD = FLUX * 0.02 / (2 * 40)
HEATER = {"name": "u", "type": "flux", "on": "xmin", "varies": "time"}
PLATE = {
    "mesh": {"box": [[0], [0.02]], "cells": [8]},
    "time": {"end": 400, "steps": 40},
    "equation": {"capacity": 3.6e6, "conductivity": 40, "initial": 20},
    "control": [HEATER | {"cost": 1e-16}],
    "objective": [{"on": "xmax", "target": "20 + clip(t - 43, 0, 200)/2"}],
    "output": {"every": 0},
}
FURNACE = {
    "parameters": {"u": 20},
    "boundary": [{"on": "xmin", "type": "robin", "transfer": 300, "ambient": "u"}],
    "control": [{"name": "u", "type": "parameter", "varies": "time", "lower": 0, "upper": 600}],
}
# A contact parts the heater from the load, which loses 100 W/m^2 for each degree.
LAGGING = {
    "mesh": {"box": [[0], [0.02]], "cells": [4], "regions": {"a": "x < 0.01", "b": "x > 0.01"}},
    "equation": {"capacity": 3.6e6, "conductivity": 400, "initial": 20},
    "interface": [{"between": ["a", "b"], "transfer": 300}],
    "boundary": [{"on": "xmax", "type": "robin", "transfer": 100, "ambient": 20}],
}


def _between(result, first, last, table="control", column="u"):
    columns = result.table(table)
    within = (columns["t"] > first) & (columns["t"] < last)
    return columns["t"][within], columns[column][within]


def _calmed(result):
    return "calming" in [entry["name"] for entry in result.summary["strategies"]]


@pytest.mark.parametrize(
    ("changes", "table"),
    [
        ({}, "control"),
        ({"time": PLATE["time"] | {"grading": "s^1.5"}}, "control"),
        ({"control": [HEATER | {"segments": 36, "lower": 0}]}, "schedule"),
        ({"solver": {"strategy": "impulses"}}, "control"),
    ],
)
def test_a_ramp_takes_a_steady_flux(run, changes, table):
    result = run.solve(PLATE | changes)
    assert _between(result, 100, 180, table)[1] == approx(FLUX, rel=0.01)
    assert _calmed(result) and not result.summary["warnings"]


def test_a_ramp_takes_a_steadily_rising_ambient(run):
    t, ambient = _between(run.solve(PLATE | FURNACE), 100, 180)
    assert ambient == approx(20 + (t - 43) / 2 + LEAD + FLUX / 300, abs=0.5)


def test_a_ramp_takes_a_steadily_rising_wall(run):
    t, wall = _between(run.solve(PLATE | {"control": [HEATER | {"type": "dirichlet", "cost": 1e-10}]}), 100, 180)
    assert wall == approx(20 + (t - 43) / 2 + LEAD, abs=0.2)


def test_a_flux_in_space_and_time(run):
    mesh = {"box": [[0, 0], [0.02, 0.1]], "cells": [4, 2]}
    result = run.solve(PLATE | {"mesh": mesh, "control": [HEATER | {"varies": "space-time", "cost": 1e-14}]})
    for column in ("u.min", "u.max"):
        assert _between(result, 100, 180, "bounds", column)[1] == approx(FLUX, rel=0.05)


def test_a_limit_is_ridden_with_a_steady_flux_and_holds_between_the_nodes(run):
    """At 120 degrees the load loses 1e4 W/m^2."""
    case = PLATE | LAGGING | {"control": [HEATER | {"lower": -2e5, "upper": 2e5}]}
    case["objective"] = [{"type": "integral", "on": "xmax", "of": "-T"}]
    case["constraint"] = [{"type": "maximum", "on": "xmax", "limit": 120}]
    best = run.solve(case)
    assert _between(best, 150, 380)[1] == approx(1e4, rel=0.005)
    replay = run.simulate(best.folder / "best.toml", {"time.steps": 320}).summary
    assert replay["constraints"][0]["value"] < 120.02
    assert replay["objective"] == approx(best.summary["objective"], rel=1e-4)


def test_a_true_alternation_stays(run):
    """The control cancels a source that is on in every other step."""
    pulses = {"points": [[10 * m, 1e6 * (m % 2)] for m in range(13)], "interpolation": "hold"}
    case = PLATE | {"parameters": {"pulses": pulses}, "time": {"end": 120, "steps": 12}}
    case["equation"] = PLATE["equation"] | {"source": "pulses"}
    case["control"] = [{"name": "u", "type": "source", "varies": "time", "cost": 1e-18}]
    result = run.solve(case | {"objective": [{"target": 20}]})
    assert result.table("control")["u"] == approx(-1e6 * (np.arange(12) % 2), abs=100)
    assert not result.summary["warnings"]


def test_a_calm_schedule_is_left_alone(run):
    assert not _calmed(run.solve(PLATE, {"control.u.cost": 1e-7}))


def test_the_objective_leaves_the_price_out_and_a_run_resumes_in_any_round(run):
    """Consistency checks."""
    best = run.solve(PLATE)
    assert run.simulate(best.folder / "best.toml").summary["objective"] == approx(best.summary["objective"])
    run.solve(PLATE, {"solver.iterations": 2}, "not converged", output="cut")
    resumed = run.solve(PLATE, output="cut", resume=True)
    assert resumed.table("control")["u"] == approx(best.table("control")["u"], abs=1e-3 * FLUX)


def test_a_scheme_that_is_given_keeps_its_sawtooth_with_a_warning(run):
    result = run.solve(PLATE, {"time.scheme": "cn1"})
    assert any("up and down" in warning for warning in result.summary["warnings"]) and not _calmed(result)

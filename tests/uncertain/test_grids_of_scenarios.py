"""The grids suit the scenarios that decide, and the stated errors cover those. All against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import erfc, erfcx

from hpcocp.commands.verify import verify

STEEL = {"capacity": 4e6, "conductivity": 20}


def fin(**mesh):
    """-T'' + r T = 0 under the flux q has T(0) = q / sqrt(r) if r is large. So T(0) >= 1 takes q = 100."""
    return {
        "parameters": {"r": 1},
        "uncertain": {"r": {"range": [1, 1e4]}},
        "mesh": {"box": [[0], [1]], **mesh},
        "equation": {"reaction": "r"},
        "control": [{"name": "q", "type": "flux", "on": "xmin", "varies": "none", "lower": 0, "cost": 1}],
        "constraint": [{"type": "minimum", "on": "xmin", "limit": 1}],
        "output": {"accuracy": True},
    }


def test_an_open_mesh_resolves_the_layer_of_the_worst_case(run):
    summary = run.solve(fin()).summary
    assert summary["controls"]["q"]["value"] == approx(100, rel=5e-3) and summary["accuracy"]["met"]


def test_a_given_mesh_states_the_error_of_the_worst_case_and_verify_finds_it(run, team):
    result = run.solve(fin(cells=[150]))
    true_error = result.summary["controls"]["q"]["value"] / 100 - 1
    assert true_error > 0.01 and result.summary["constraints"][0]["error"] == approx(1.3 * true_error, rel=0.3)
    found = verify(team, result.folder)
    (of_limit,) = (entry for entry in found["quantities"] if entry["kind"] == "limit")
    assert of_limit["error"] == approx(true_error, rel=0.1) and found["estimate"]["agrees"]
    assert found["constraints"][0]["margin"] == approx(0.75 * true_error, rel=0.1)


def test_a_band_is_accurate_at_a_hundred_times_the_nominal_transfer(run):
    """The half space under Newton's cooling: Carslaw and Jaeger, 2.7."""
    case = {
        "parameters": {"h": 100},
        "uncertain": {"h": {"range": [100, 1e4]}},
        "mesh": {"box": [[0], [0.2]]},
        "time": {"end": 60},
        "equation": STEEL | {"initial": 500},
        "boundary": [{"on": "xmin", "type": "robin", "transfer": "h", "ambient": 20}],
        "output": {"probes": {"skin": [0.002]}, "every": 0},
    }
    result = run.simulate(case)
    bands = result.table("bands")
    depth = np.sqrt(5e-6 * bands["t"][1:])
    s = 0.001 / depth
    coldest = 500 - 480 * (erfc(s) - np.exp(-(s**2)) * erfcx(s + 500 * depth))
    error = np.abs(bands["skin.low"][1:] - coldest).max()
    assert error < 0.005 * 480 and error < 1.5 * result.summary["accuracy"]["probes"]["skin"]


def test_a_pulse_at_an_uncertain_time_keeps_its_peak(run):
    """T' = q + pulse - 4 T has its highest peak at the end of the last pulse, t = 0.53."""
    case = {
        "parameters": {"on": 0.3},
        "uncertain": {"on": {"range": [0.25, 0.43]}},
        "mesh": {"box": [[0], [1]], "cells": [1]},
        "time": {"end": 1},
        "equation": {"reaction": 4, "source": "where(on < t < on + 0.1, 5, 0)"},
        "control": [{"name": "q", "type": "source", "varies": "none", "lower": 0, "upper": 10, "price": -1}],
        "constraint": [{"type": "maximum", "limit": 1, "during": [0, 0.6]}],
        "output": {"accuracy": True, "every": 0},
    }
    summary = run.solve(case).summary
    peak = -(summary["controls"]["q"]["value"] * np.expm1(-4 * 0.53) + 5 * np.expm1(-0.4)) / 4
    assert abs(peak - 1) < min(0.005, 1.5 * summary["constraints"][0]["error"] + 2e-4)


def test_a_loop_that_cycles_only_at_the_end_of_a_range(run):
    """The plate's ultimate gain is 36,000, and steps of 60 s would calm it. Consistency with that end by itself."""
    case = {
        "parameters": {"k": 2e3},
        "mesh": {"box": [[0], [0.03]], "cells": [6]},
        "time": {"end": 120, "steps": 2},
        "equation": {"capacity": 3.6e6, "conductivity": 30},
        "control": [{"name": "u", "type": "flux", "on": "xmin", "varies": "time", "lower": -1e5, "upper": 1e5}],
        "controller": [{"drives": "u", "probe": "far", "setpoint": 5, "gain": "k"}],
        "output": {"probes": {"far": [0.03]}, "every": 0},
    }
    alone = run.simulate(case, {"parameters.k": 5e4}).table("probes")["far"]
    bands = run.simulate(case, {"uncertain.k": {"range": [2e3, 5e4]}}).table("bands")
    assert alone.max() > 7 and bands["far.high"].max() == approx(alone.max(), rel=0.03)


def test_a_warning_of_the_worst_case_names_it(run):
    """The face has 20 + q / 10 at least, and the table ends at 100."""
    case = {
        "parameters": {"q": 500, "k": {"points": [[0, 20], [100, 25]], "of": "T"}},
        "uncertain": {"q": {"range": [400, 1000]}},
        "mesh": {"box": [[0], [0.1]], "cells": [4]},
        "equation": {"conductivity": "k"},
        "boundary": [
            {"on": "xmin", "type": "neumann", "value": "q"},
            {"on": "xmax", "type": "robin", "transfer": 10, "ambient": 20},
        ],
        "constraint": [{"type": "maximum", "limit": 200}],
    }
    (warning,) = run.simulate(case).summary["diagnostics"]
    assert warning["code"] == "beyond-table" and warning["text"].startswith("uncertain: at q = 1000, ")


@pytest.mark.parametrize("limit", [[], [{"type": "maximum", "limit": 1.3}]])
def test_open_steps_do_not_chase_the_nominal_gradient(run, limit):
    """T' = p u is to be 1 at once. The mean of (p w - 1)^2 is least for w = E p / E p^2, or w = 1.3 / max p."""
    case = {
        "parameters": {"p": 1},
        "uncertain": {"p": {"range": [0.4, 1.6]}},
        "mesh": {"box": [[0], [1]], "cells": [1]},
        "time": {"end": 1},
        "control": [{"name": "u", "type": "source", "varies": "time", "shape": "p", "lower": 0, "upper": 4}],
        "objective": [{"target": 1}],
        "constraint": limit,
        "output": {"accuracy": True, "every": 0},
    }
    summary = run.solve(case).summary
    w = 1.3 / 1.6 if limit else 1 / 1.12
    exact = ((1.12 * w**3 / 3 - w**2 + w) / 4 + (1 - w / 4) * (1.12 * w**2 - 2 * w + 1)) / 2
    assert summary["accuracy"]["met"] and summary["steps"] < 150
    assert summary["objective"] == approx(exact, rel=0.01)

"""Data that jump at an uncertain time, between the nominal nodes. All against closed forms."""

import numpy as np
import pytest
from pytest import approx
from runner import loaded
from scipy.special import erfc, ndtr

from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import problem_at
from hpcocp.studies.uncertain.mean_objective import MeanObjective

SHIFTED = {
    "parameters": {"on": 0.4},
    "uncertain": {"on": {"range": [0.23, 0.61]}},
    "mesh": {"box": [[0], [1]], "cells": [1]},
    "time": {"end": 1, "steps": 10},
    "output": {"every": 0},
}
HALF_SPACE = SHIFTED | {"mesh": {"box": [[0], [3]], "cells": [40], "degree": 2}}


@pytest.mark.parametrize("width", [0.15, 0.04])
def test_a_pulse_of_flux_has_its_peak_wherever_it_lies(run, width):
    """The face of a half space has 2 sqrt(t / pi) under a unit flux. A source adds t, so a later peak is higher."""
    peak = 2 * np.sqrt(width / np.pi) * 10 + width
    case = HALF_SPACE | {
        "equation": {"source": 1},
        "boundary": [{"on": "xmin", "type": "neumann", "value": f"where(on < t < on + {width}, 10, 0)"}],
        "constraint": [{"type": "maximum", "on": "xmin", "limit": peak + 0.5}],
    }
    (limit,) = run.simulate(case).summary["constraints"]
    assert limit["worst"]["on"] == approx(0.61) and limit["worst_time"] == approx(0.61 + width)
    assert limit["worst_value"] == approx(peak + 0.61, rel=0.01)
    assert limit["chance"] == approx(0.27 / 0.38, abs=0.07)


def test_a_dirichlet_jump_has_its_chance_and_its_band(run):
    """At the depth x, T = erfc(x / 2 sqrt(t - on))."""

    def exact(age):
        return erfc(0.3 / np.sqrt(np.maximum(age, 1e-9)))

    case = HALF_SPACE | {
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": "t > on"}],
        "constraint": [{"type": "maximum", "on": "inside", "limit": float(exact(0.7))}],
        "output": {"every": 0, "probes": {"inside": [0.6]}},
    }
    result = run.simulate(case)
    bands = result.table("bands")
    assert result.summary["constraints"][0]["chance"] == approx(0.31 / 0.38, abs=0.01)
    assert bands["inside.low"] == approx(exact(bands["t"] - 0.61), abs=0.01)
    assert bands["inside.high"] == approx(exact(bands["t"] - 0.23), abs=0.01)


WEATHER = {"points": [[0, 0], [0.05, 1], [0.2, 0]], "interpolation": "hold", "delay": "on"}


@pytest.mark.parametrize(
    ("transfer", "ambient"), [(2, "where(on + 0.05 < t < on + 0.2, 1, 0)"), ("2 * (on < t < on + 0.15)", 1), (2, "air")]
)
def test_a_warm_spell_has_its_peak_for_any_delay(run, transfer, ambient):
    """A body of one temperature has T' = 2 (1 - T) for the time 0.15, so a limit just below its peak never holds."""
    peak = -np.expm1(-0.3)
    case = SHIFTED | {
        "parameters": {"on": 0.4, "air": WEATHER},
        "equation": {"conductivity": 1e5},
        "boundary": [{"on": "xmin", "type": "robin", "transfer": transfer, "ambient": ambient}],
        "constraint": [{"type": "maximum", "limit": 0.995 * peak}],
    }
    (limit,) = run.simulate(case).summary["constraints"]
    assert limit["chance"] == 0 and limit["worst_value"] == approx(peak, rel=1e-3)


def test_a_heater_draws_most_just_after_its_setpoint_has_jumped(run):
    """Under q = 2 (setpoint - T), T' = q has T = 1 - exp(-2 t) until the jump, where q is 2 + 2 exp(-2 t)."""
    case = SHIFTED | {
        "control": [{"name": "q", "type": "source", "varies": "time"}],
        "controller": [{"drives": "q", "probe": "p", "setpoint": "1 + (t > on)", "gain": 2}],
        "constraint": [{"type": "total", "controls": ["q"], "limit": 2 + 2 * np.exp(-0.7)}],
        "output": {"every": 0, "probes": {"p": [0]}},
    }
    (limit,) = run.simulate(case).summary["constraints"]
    assert limit["worst_value"] == approx(2 + 2 * np.exp(-0.46), rel=1e-3)
    assert limit["chance"] == approx(0.26 / 0.38, abs=0.01)


def test_a_limit_and_a_target_that_jump(run):
    """T = q t is to follow a step to 1, but stay below 0.2 until then. So q is 0.2 over the latest time that counts."""
    case = SHIFTED | {
        "uncertain": {"on": {"sigma": 0.05}},
        "control": [{"name": "q", "type": "source", "varies": "none", "lower": 0}],
        "objective": [{"target": "t > on"}],
        "constraint": [{"type": "maximum", "limit": "where(t < on, 0.2, 5)"}],
    }
    summary = run.solve(case).summary
    q, (limit,) = summary["controls"]["q"]["value"], summary["constraints"]
    chance = ndtr((0.2 / q - 0.4) / 0.05)
    assert 0.95 < chance < 0.97 and limit["chance"] == approx(chance, abs=limit["chance_error"] + 0.001)
    assert summary["objective"] == approx((q**2 / 3 - q * (1 - 0.4**2 - 0.05**2) + 0.6) / 2, rel=0.002)


@pytest.mark.parametrize("spread", [{"range": [0.23, 0.61]}, {"sigma": 0.08}])
def test_a_stepwise_control_cannot_heat_between_the_pulses_that_it_knows(run, spread):
    """T' = q + pulse - 4 T, which is a sum of exponentials."""
    case = SHIFTED | {
        "uncertain": {"on": spread},
        "equation": {"reaction": 4, "source": "where(on < t < on + 0.07, 5, 0)"},
        "control": [{"name": "q", "type": "source", "varies": "time", "lower": 0, "upper": 10, "cost": 1e-3}],
        "objective": [{"target": 2}],
        "constraint": [{"type": "maximum", "limit": 1}],
    }
    result = run.solve(case)
    nodes, q = np.union1d(np.arange(11) / 10, 0.47), result.table("control")["q"]

    def rise(age):
        return -np.expm1(-4 * np.maximum(age, 0)) / 4

    on = np.linspace(0.23, 0.61, 381) if "range" in spread else np.random.default_rng(0).normal(0.4, 0.08, 4000)
    t = np.column_stack([np.tile(nodes, (len(on), 1)), on + 0.07])
    of_pulse = 5 * (rise(t - on[:, None]) - rise(t - on[:, None] - 0.07))
    peaks = (rise(t[:, :, None] - nodes[:-1]) @ np.diff(q, prepend=0) + of_pulse).max(axis=1)
    assert result.summary["status"] == "converged"
    assert np.quantile(peaks, 1 if "range" in spread else 0.95) == approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", ["flux", "dirichlet"])
def test_a_stepwise_control_is_the_same_function_on_a_scenarios_steps(run, team, kind):
    """A consistency check, with Taylor tests."""
    case = SHIFTED | {
        "mesh": {"box": [[0], [1]], "cells": [6]},
        "equation": {"source": "on < t < on + 0.07"},
        "control": [{"name": "q", "type": kind, "on": "xmin", "varies": "time", "cost": 1e-3, "start": "sin(9 * t)"}],
        "objective": [{"on": "xmax", "target": 0.1}],
    }
    nominal = Problem(team, loaded(case, {}))
    scenario = problem_at(nominal, {"on": 0.555})
    u = nominal.start()
    values = nominal.controls.unpack(u)["q"][:, 0]
    ends = scenario.scheme.nodes[1:]
    assert np.setdiff1d(ends, nominal.scheme.nodes) == approx([0.555, 0.625])
    held = values[np.searchsorted(nominal.scheme.nodes[1:], ends)]
    ramped = np.interp(ends, nominal.scheme.nodes[1:], values)
    assert scenario.controls.inputs(u)["q"][:, 0] == approx(held if kind == "flux" else ramped)
    taylor = MeanObjective(nominal, run.folder).taylor_tests(u)["q"]
    assert taylor["gradient_order"] == approx(2, abs=0.01) and taylor["hessian_error"] < 1e-8

"""Uncertain data with the other features, against closed forms and SciPy. tests/pairs.py tries all pairs."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import box


def number(name, kind, **keys):
    return {"name": name, "type": kind, "varies": "none", **keys}


def test_one_gain_for_a_range_of_capacities(run):
    """Under PI control, c T'' + 3 T' + (2 / ti) T = 2 / ti. The heaviest body then overshoots most."""
    times = np.linspace(0, 8, 801)

    def response(c, ti):
        roots = np.roots([c, 3, 2 / ti]).astype(complex)
        return 1 + (np.exp(np.outer(times, roots)) @ np.linalg.solve([[1, 1], roots], [-1, 2 / c])).real

    case = {
        "parameters": {"c": 1, "ti": 2},
        "uncertain": {"c": {"range": [0.5, 2]}},
        "mesh": box(1),
        "time": {"end": 8, "steps": 30, "grading": "s^2"},
        "equation": {"capacity": "c", "reaction": 1},
        "control": [{"name": "u", "type": "source", "varies": "time"}, number("ti", "parameter", lower=0.1, upper=5)],
        "controller": [{"drives": "u", "probe": "p", "setpoint": 1, "gain": 2, "integral_time": "ti"}],
        "objective": [{"target": 1}],
        "constraint": [{"type": "maximum", "limit": 1.05}],
        "output": {"probes": {"p": [0.5]}, "every": 0},
    }
    summary = run.solve(case).summary
    best = brentq(lambda ti: response(2, ti).max() - 1.05, 0.3, 3)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    misfits = [np.trapezoid((response(1.25 + 0.75 * node, best) - 1) ** 2, times) / 2 for node in nodes]
    assert summary["controls"]["ti"]["value"] == approx(best, rel=5e-3)
    assert summary["objective"] == approx(weights @ misfits / 2, rel=0.02)
    assert summary["constraints"][0]["worst"] == approx({"c": 2})


def test_a_staged_pour_under_weather_that_may_come_earlier_or_later(run):
    """Two layers conduct so well that they have one temperature. The second comes at t = 2, with the initial one."""
    weather = [[0, 10], [2, 10], [4, 30], [6, 10], [10, 10]]

    def peak(cooling, delay):
        def rate(t, y, layers):
            return 8 - cooling - (y - np.interp(t - delay, *np.transpose(weather))) / layers

        first = solve_ivp(rate, [0, 2], [10], args=(1,), max_step=0.05).y[0]
        return solve_ivp(rate, [2, 6], [(first[-1] + 10) / 2], args=(2,), max_step=0.05).y.max()

    case = {
        "parameters": {"late": 0, "air": {"points": weather, "delay": "late"}},
        "uncertain": {"late": {"range": [-1, 1]}},
        "mesh": {"box": [[0], [2]], "cells": [2], "regions": {"first": "x < 1", "second": "x > 1"}},
        "time": {"end": 6, "steps": 30},
        "equation": {"conductivity": 1e5, "initial": 10, "source": 8},
        "stage": [{"on": "second", "at": 2}],
        "boundary": [{"on": "xmin", "type": "robin", "transfer": 1, "ambient": "air"}],
        "control": [number("cooling", "source", shape=-1, lower=0, upper=8, price=1)],
        "constraint": [{"type": "maximum", "limit": 30}],
        "output": {"every": 0},
    }
    summary = run.solve(case).summary
    cooling, worst = summary["controls"]["cooling"]["value"], summary["constraints"][0]["worst"]["late"]
    peaks = [peak(cooling, delay) for delay in (*np.linspace(-1, 1, 9), worst)]
    assert max(peaks) == approx(30, abs=0.05) and peaks[-1] == approx(30, abs=0.05) and min(peaks) < 29.5


def wall(**uncertain):
    """The heated face has 20 + q (1 / h + 1 / contact + 0.01)."""
    return {
        "parameters": {"h": 100, "contact": 200, "young": 1e9},
        "uncertain": uncertain,
        "mesh": {"box": [[0], [0.1]], "cells": [4], "regions": {"a": "x < 0.05", "b": "x > 0.05"}},
        "equation": {"conductivity": 10},
        "interface": [{"between": ["a", "b"], "transfer": "contact"}],
        "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": 20}],
        "control": [number("q", "flux", on="xmin", lower=0, upper=1e4, price=-1)],
        "constraint": [{"type": "maximum", "limit": 100}],
    }


def test_an_uncertain_contact_under_a_price_alone(run):
    summary = run.solve(wall(contact={"range": [50, 400]})).summary
    assert summary["controls"]["q"]["value"] == approx(2000, rel=1e-3)
    assert summary["state"]["max"] == approx(70, abs=0.1)  # the nominal one


def test_limits_alone_that_only_the_nominal_data_can_meet(run):
    """The face must be within 90 and 100, and it spreads by far more."""
    case = wall(h={"range": [50, 200]})
    case["control"][0].pop("price")
    case["constraint"].append({"type": "minimum", "on": "xmin", "limit": 90})
    reason = run.solve(case, status="infeasible").summary["reason"]
    assert "h = 50" in reason and "h = 200" in reason
    narrow = run.solve(case, {"uncertain.h.range": [95, 105]}).summary
    assert 70 / (0.015 + 1 / 105) - 1 < narrow["controls"]["q"]["value"] < 80 / (0.015 + 1 / 95) + 1


def test_an_uncertain_modulus_under_a_limit_on_the_stress(run):
    """A held plate of one temperature has the stress -E alpha T, without Poisson's effect."""
    case = {
        "parameters": {"young": 1e9},
        "uncertain": {"young": {"range": [5e8, 2e9]}},
        "mesh": box(2, 2),
        "equation": {"reaction": 1},
        "mechanics": {"young": "young", "poisson": 0, "expansion": 1e-5, "reference": 0},
        "support": [{"on": ["xmin", "xmax", "ymin"], "fixed": "normal"}],
        "control": [number("q", "source", lower=0, upper=500, price=-1)],
        "constraint": [{"type": "minimum", "of": "stress_xx", "limit": -1e6}],
    }
    assert run.solve(case).summary["controls"]["q"]["value"] == approx(50, rel=1e-3)


def test_a_wave_of_uncertain_stiffness(run):
    """T'' + r T = q from rest peaks at 2 q / r."""
    case = {
        "parameters": {"r": 4},
        "uncertain": {"r": {"range": [2, 6]}},
        "mesh": box(1),
        "time": {"end": 3, "steps": 60},
        "equation": {"type": "wave", "reaction": "r"},
        "control": [number("q", "source", lower=0, upper=10, price=-1)],
        "constraint": [{"type": "maximum", "limit": 1}],
        "output": {"every": 0},
    }
    assert run.solve(case).summary["controls"]["q"]["value"] == approx(1, rel=3e-3)


def test_a_spot_that_only_a_scenario_has_refines_an_open_mesh_and_refuses_a_given_one(run):
    """Its heat, 0.01 s, spreads evenly over the rod."""
    case = {
        "parameters": {"s": 0},
        "uncertain": {"s": {"range": [0, 100]}},
        "mesh": {"box": [[0], [1]]},
        "time": {"end": 8, "steps": 4, "scheme": "euler"},
        "equation": {"initial": "x + s * exp(-pi * ((x - 0.515) / 0.01)^2)"},
        "output": {"probes": {"end": [0]}, "every": 0},
    }
    summary = run.simulate(case).summary
    error = abs(summary["uncertain"]["probes"]["end"]["max"] - 1.5)
    assert error < summary["accuracy"]["probes"]["end"] < 0.005 * 100
    refusal = run.refusal(case, {"mesh.cells": [10]}, command="simulate")
    assert "uncertain: at s = " in refusal and "has a layer" in refusal


def test_a_step_that_is_too_long_for_a_scenario_is_split(run):
    """Euler's step for T' = a T^2 has no solution if 4 a dt T > 1, though the equation has one."""
    case = {
        "parameters": {"a": 0.1},
        "uncertain": {"a": {"range": [0.1, 0.9]}},
        "mesh": box(1),
        "time": {"end": 0.5, "steps": 1, "scheme": "euler"},
        "equation": {"initial": 1, "source": "a * T^2"},
        "output": {"probes": {"p": [0.5]}, "every": 0},
    }
    summary = run.simulate(case).summary
    highest = 1.0
    for _ in range(4):
        highest = (1 - np.sqrt(1 - 0.45 * highest)) / 0.225
    assert summary["steps"] == 4 and summary["uncertain"]["probes"]["p"]["max"] == approx(highest, rel=1e-4)


@pytest.mark.parametrize("strategy", ["krylov", "modes", "impulses"])
def test_a_strategy_for_one_set_of_data_is_refused_before_any_work(run, strategy):
    case = wall(h={"sigma": 5}) | {"constraint": [], "objective": [{"target": 50}], "solver": {"strategy": strategy}}
    assert f"solver.strategy: {strategy} models one set of data" in run.refusal(case, output="out")
    assert not (run.folder / "out" / "history.csv").exists()

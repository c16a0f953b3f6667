"""Shapes that depend on parameter controls and on the temperature."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import hpcocp
from hpcocp.discrete.problem import Problem
from hpcocp.hessians.tangent_steps import TermProjector
from hpcocp.physics.term import Jacobian, Point

SPOT = "exp(-((x - a)^2 + (y - 0.03)^2) / s^2)"
WIDENING = "exp(-((x - a)^2 + (y - 0.01)^2) / (s * (1 + T / 100))^2)"


def block(shape, **keys):
    """Its cells are five times as wide as the spots."""
    heater = {"name": "q", "type": "source", "varies": "time", "shape": shape, "normalize": True, "start": 2e3}
    place = {"name": "a", "type": "parameter", "varies": "none", "lower": 0.01, "upper": 0.09}
    return {
        "parameters": {"a": 0.043, "s": 0.004},
        "mesh": {"box": [[0, 0], [0.1, 0.1]], "cells": [5, 5]},
        "time": {"end": 600, "steps": 3, "scheme": "sdirk2"},
        "equation": {"capacity": 2.4e6, "conductivity": 20, "initial": 20},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": 300, "ambient": 15}],
        "control": [heater | keys, place, place | {"name": "s", "lower": 0.002, "upper": 0.02}],
        "objective": [{"target": "40 + 300 * x"}],
        "output": {"probes": {"p": [0.05, 0.05]}},
    }


def rod(shape, **more):
    return {
        "mesh": {"box": [[0], [1]], "cells": [4]},
        "equation": {"conductivity": 1},
        "boundary": [{"on": "boundary", "type": "dirichlet", "value": 0}],
        "control": [{"name": "q", "type": "source", "varies": "none", "shape": shape, "normalize": True, "start": 1}],
    } | more


LOOP = {"controller": [{"drives": "q", "probe": "p", "setpoint": 60, "gain": 30, "integral_time": 200}]}
CURING = {"variable": [{"name": "cure", "rate": "T / 6e4", "initial": 0}]}
CASES = {
    "spot": block(SPOT),
    "driven": block(SPOT) | LOOP,
    "driven in T": block(WIDENING, type="flux", on="ymin") | LOOP,
    "in T": block(WIDENING),
    "in a variable": block("exp(-(x - a)^2 / s^2 / (1 + cure))", normalize=False, start=2e5) | CURING,
}


@pytest.mark.parametrize("name", CASES)
def test_taylor_remainders_of_shapes(run, name):
    """Taylor tests."""
    with run.reduced(CASES[name]) as f:
        assert [test["gradient_order"] for test in f.taylor_test().values()] == approx(
            [2] * (2 if "driven" in name else 3), abs=0.1
        )


@pytest.mark.parametrize("shape", [SPOT, WIDENING])
def test_the_heat_is_the_power_times_the_time(run, shape):
    result = run.solve(block(shape, lower=2e3, upper=2e3), {"solver.tolerance": 1e-3})
    energy = result.summary["energy"]
    assert energy["controls"] == {"q": approx(2e3 * 600, rel=1e-12)} and abs(energy["error"]) < 1e-3


def test_a_spot_within_a_cell_is_placed_by_greens_function(run):
    """A point source at a < 1/2 gives the middle of a held rod a / 2. The cells are 100 times as wide as the spot."""
    case = rod("exp(-((x - a) / 0.0025)^2)", parameters={"a": 0.1}, output={"probes": {"p": [0.5]}})
    case["control"][0] |= {"lower": 1, "upper": 1}
    case["control"].append({"name": "a", "type": "parameter", "varies": "none", "lower": 0.02, "upper": 0.48})
    result = run.solve(case | {"objective": [{"on": "p", "target": 0.1606}]})
    assert result.summary["controls"]["a"]["value"] == approx(0.3212, abs=1e-5)


def test_a_skin_that_deepens_shares_the_power_as_an_ode_says(run):
    """Two nodes that do not conduct take the shares 1 - m and m, where m is the mean depth of exp(-x / d) on (0, 1)."""

    def rates(_, nodes):
        x = np.linspace(0, 1, 4001)
        g = np.exp(-x / (0.02 + 1e-3 * np.interp(x, [0, 1], nodes)))
        mean = np.trapezoid(x * g) / np.trapezoid(g)
        return 200 * np.array([1 - mean, mean])

    case = rod("exp(-x / (0.02 + 1e-3 * T))", boundary=[], time={"end": 1, "steps": 10})
    case |= {"equation": {"conductivity": 1e-9, "lumped": True}, "output": {"probes": {"skin": [0], "core": [1]}}}
    found = run.simulate(case, {"mesh.cells": [1], "control.q.start": 100}).summary["probes"]
    assert [found["skin"], found["core"]] == approx(solve_ivp(rates, (0, 1), [0, 0], rtol=1e-8).y[:, -1], rel=1e-3)


def test_a_thin_skin_on_triangles_is_that_of_a_rod(run):
    """A consistency check: the triangles keep a few dozen of their points, and the rod keeps all."""
    case = rod("exp(-x / (2e-3 + 1e-4 * T))", output={"probes": {"skin": [0]}})
    case["boundary"][0]["on"] = "xmax"
    in_1d = run.simulate(case, {"control.q.start": 100}).summary["probes"]["skin"]
    plate = {"mesh.box": [[0, 0], [1, 1]], "mesh.cells": [4, 2], "output.probes.skin": [0, 0.5], "control.q.start": 100}
    assert run.simulate(case, plate).summary["probes"]["skin"] == approx(in_1d, rel=2e-4)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (
            {"control.q.varies": "space-time"},
            "control.q.shape: cannot depend on a, s while the control varies in space",
        ),
        (
            {"control.q.type": "initial", "control.q.varies": "none"},
            "only that of a source or a flux may depend on a, s",
        ),
        ({"control.q.shape": "(x - a)^2 + y^2 < s^2"}, "Or give the heater a path"),
        ({"control.q.shape": f"{SPOT} * (t < 1e4 * a)"}, "Name that time in the knots"),
        ({"control.q.shape": 1, "control.q.cost": "a * s"}, "control.q.cost: cannot depend on a, s"),
        ({"control.q.shape": "exp(-(x - b)^2)", "objective.0.target": "b"}, "The same holds for objective.0.target"),
        ({"parameters.a": "(1"}, "parameters.a: cannot read"),
        ({"parameters.a": "T", "control.q.upper": "1e5 * a"}, "parameters.a: is the start of control.a"),
        ({"control.a.name": "aa"}, '[parameters] has no "aa"'),
        ({"control.a.varies": "never"}, "control.a.varies"),
        ({"control.a.lower": "t + x"}, "control.a.lower"),
        ({"objective": [{"target": 1}], "boundary": [{"on": "xmax", "typ": "robin"}]}, 'Did you mean "type"'),
        ({"variable": [{"name": "a b", "rate": 1}], "equation.source": "ab"}, "variable.a b.name"),
    ],
)
def test_one_mistake_gives_one_message(overrides, words):
    with pytest.raises(hpcocp.InputError) as caught:
        hpcocp.load_case(block(SPOT), overrides)
    (problem,) = caught.value.problems
    assert words in problem


def test_a_spot_that_has_left_the_body_is_refused(run):
    overrides = {"parameters.a": 0.9, "control.a.upper": 1}
    assert "integrates to 0 at a = 0.9" in run.refusal(block(SPOT), overrides)


def test_the_projected_jacobian_is_that_of_its_products(team):
    """A consistency check, of the sparse part and the part of rank one."""
    problem = Problem(team, hpcocp.load_case(block(WIDENING)))
    (term,) = problem.stepper.model.nonlinear_fluxes
    state, *basis = np.random.default_rng(team.rank).uniform(20, 90, (4, problem.space.size))
    jacobian = term.linearised(Point(state, problem.controls.inputs(problem.start())))
    projector = TermProjector(np.array(basis), 0.0)
    assert team.sum(jacobian.projected(projector)) == approx(team.sum(Jacobian.projected(jacobian, projector)))

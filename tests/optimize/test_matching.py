"""The matching preconditioner of the method of multipliers, under a source in space and time."""

from unittest.mock import patch

import numpy as np
import pytest
from pytest import approx
from support import box

from hpcocp.functional.newton_system import NewtonSystem
from hpcocp.hessians.matching import MatchedSystem
from hpcocp.optimize import selector
from hpcocp.optimize.lagrangian.newton_cg import NewtonCg
from hpcocp.stepping import steered

HEAT = {"name": "heat", "type": "source", "varies": "space-time", "cost": 1e-3}


def ceiling(cells, steps, scheme="euler", **tables):
    return {
        "mesh": box(cells, cells) | {"regions": {"left": "x < 0.7", "right": "x > 0.3"}},
        "time": {"end": 1, "steps": steps, "scheme": scheme},
        "boundary": [{"on": ["xmin", "xmax"], "type": "dirichlet", "value": 0}],
        "control": [HEAT],
        "objective": [{"target": "2*t * sin(pi*x) * (1 + y)/2"}],
        "constraint": [{"type": "maximum", "limit": 0.7}],
        "output": {"accuracy": False, "every": 0},
        "solver": {"strategy": "lagrangian"},
    } | tables


WALL = {"name": "wall", "type": "dirichlet", "on": "ymin", "varies": "time", "cost": 1}
START = {"name": "start", "type": "initial", "varies": "space", "cost": 1}
VARIANTS = {
    "cn2 with bounds": ceiling(5, 4, "cn2", control=[HEAT | {"lower": 0, "upper": 12}]),
    "pg": ceiling(5, 4, "pg"),
    "graded stages": ceiling(5, 4, time={"end": 1, "steps": 4, "grading": "s^2"}),
    "degree 2": ceiling(3, 4, mesh=box(3, 3) | {"degree": 2}),
    "two fields": ceiling(5, 4, control=[HEAT | {"on": "left"}, HEAT | {"name": "b", "on": "right", "shape": "-1-x"}]),
    "a shape in time": ceiling(5, 4, "cn1", control=[HEAT | {"shape": "1 + 3*t"}], objective=[{"target": 2}]),
    "other controls": ceiling(5, 4, "cn1", control=[HEAT, WALL, START]),
    "smoothness": ceiling(5, 4, control=[HEAT | {"smoothness": 1e-6}]),
    "flow": ceiling(5, 4, equation={"velocity": [2, 1]}),
    "no room for factors": ceiling(5, 4, "sdirk2"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_feedback_changes_only_the_variables(run, variant):
    """A consistency check: a close solve satisfies Newton's system, as the plain tangent and adjoint give it."""
    solve, residuals = MatchedSystem.solve, []

    def checked(system, gradient, free, goal, most_steps):
        norm = system._controls.norm
        step = solve(system, gradient, free, 1e-9 * norm(free * gradient), 60)
        if system._matching.pays:
            assert not np.any(step[~free])
            residuals.append(norm(free * (gradient + NewtonSystem.product(system, step))) / norm(free * gradient))
        return step

    room = 0 if variant == "no room for factors" else steered._MOST_BYTES
    with patch.object(MatchedSystem, "solve", checked), patch.object(steered, "_MOST_BYTES", room):
        run.solve(VARIANTS[variant], {"solver.iterations": 4}, "not converged")
    assert len(residuals) >= 2 and max(residuals) < 1e-6


def test_sweeps_grow_little_with_the_mesh(run):
    """A consistency check with SQP's exact tangents, on the coarser mesh."""
    coarse, fine = (run.solve(ceiling(cells, 6)).summary for cells in (6, 24))
    exact = run.solve(ceiling(6, 6), {"solver.strategy": "sqp"}).summary
    assert coarse["objective"] == approx(exact["objective"], rel=2e-5)
    assert coarse["constraints"][0]["price"] == approx(exact["constraints"][0]["price"], rel=1e-2)
    assert fine["sweeps"] < 300


def test_a_floor_above_a_start_at_rest(run):
    """Closed form: the state equals the control, and the least cost holds it at the floor."""
    case = {
        "mesh": box(4),
        "equation": {"reaction": 1},
        "control": [{"name": "u", "type": "source", "varies": "space", "cost": 1}],
        "objective": [{"target": 0}],
        "constraint": [{"type": "minimum", "limit": 2}],
        "solver": {"strategy": "lagrangian"},
    }
    assert run.solve(case).summary["objective"] == approx(4, rel=1e-4)


def test_an_objective_without_curvature_gets_its_price(run):
    """Closed form: the state equals the costless control, which rises to the limit. Easing that by 1 gains 1."""
    case = {
        "mesh": box(4),
        "equation": {"reaction": 1},
        "control": [{"name": "u", "type": "source", "varies": "space", "lower": 0, "upper": 5}],
        "objective": [{"type": "integral", "of": "-T"}],
        "constraint": [{"type": "integral", "limit": 2}],
        "solver": {"strategy": "lagrangian"},
    }
    summary = run.solve(case).summary
    assert summary["objective"] == approx(-2, rel=1e-4)
    assert summary["constraints"][0]["price"] == approx(1, rel=1e-3)


def test_a_trial_that_gains_nothing_makes_way(run):
    """Steps that stand still take no sweeps, and half of the iterations would be 250."""

    def stand_still(newton, function, tolerance):
        newton.progress.commit(newton.progress.current)

    with patch.object(selector, "trial_sweeps", lambda reduced: 1e6), patch.object(NewtonCg, "step", stand_still):
        summary = run.solve(ceiling(4, 4, solver={"iterations": 500})).summary
    iterations = {entry["name"]: entry["iterations"] for entry in summary["strategies"]}
    assert 0 < iterations["lagrangian"] < 50 and iterations["sqp"]


def test_it_comes_before_a_large_quadratic_problem_and_makes_way(run):
    def ran(summary):
        return [entry["name"] for entry in summary["strategies"] if entry["iterations"]]

    assert ran(run.solve(ceiling(16, 4, solver={})).summary) == ["lagrangian"]
    with patch.object(selector, "trial_sweeps", lambda reduced: 20):
        assert ran(run.solve(ceiling(4, 4, solver={})).summary) == ["lagrangian", "sqp"]

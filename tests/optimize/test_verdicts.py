"""What `converged` and `infeasible` mean, whatever the units."""

import pytest
from pytest import approx
from rods import Rod, fault
from runner import loaded
from support import box, job

import hpcocp


def solved(run, case, name="out"):
    return hpcocp.solve(loaded(case), run.comm, output=run.folder / name)


@pytest.mark.parametrize("seed", range(16))
def test_drawn_problems_against_dense_solutions(run, seed):
    """The values are those of tests/rods.py."""
    rod = Rod(seed)
    witness = rod.add_limits()
    assert fault(rod, witness, solved(run, rod.case())) is None


@pytest.mark.parametrize("seed", range(20, 24))
def test_units_and_the_scale_of_the_objective_change_nothing(run, seed):
    """A consistency check."""
    rod = Rod(seed)
    rod.add_limits()
    plain = solved(run, rod.case()).summary
    for unit, factor in [(1e6, 1e-9), (1e-6, 1e9)]:
        scaled = solved(run, rod.case(unit, factor), f"out{unit}").summary
        assert scaled["status"] == plain["status"]
        assert scaled["objective"] == approx(factor * plain["objective"], rel=1e-4, abs=0)


@pytest.mark.parametrize("method", ["newton", "quasi-newton"])
def test_a_control_in_kelvin_does_not_hide_one_in_watts(run, method):
    """Closed form: the target is the state of a wall at 20 and a source of 1e10."""
    case = {
        "mesh": {"box": [[0], [0.001]], "cells": [20], "degree": 2},
        "equation": {"conductivity": 150},
        "control": [
            {"name": "wall", "type": "dirichlet", "on": "xmin", "varies": "none", "cost": 1e-14},
            {"name": "heat", "type": "source", "varies": "none", "cost": 1e-25},
        ],
        "objective": [{"target": "20 + 1e10/150 * (0.001*x - x^2/2)"}],
    }
    summary = run.solve(case, {"solver.method": method}).summary
    assert summary["controls"]["heat"]["value"] == approx(1e10, rel=1e-3) and summary["gap"] <= 1e-5


@pytest.mark.parametrize("start", [{}, {"start": 3}])
def test_a_start_at_a_maximum_is_left(run, start):
    """Closed form: the state is I^2, and its target 25."""
    case = {
        "parameters": {"I": 0},
        "mesh": box(4),
        "equation": {"reaction": 1, "source": "I^2"},
        "control": [{"name": "I", "type": "parameter", "varies": "none", "lower": 0, "cost": 1e-6} | start],
        "objective": [{"target": 25}],
    }
    assert run.solve(case).summary["controls"]["I"]["value"] == approx(5, rel=1e-4)


@pytest.mark.parametrize("terms", [{"cost": 1e-20}, {"price": 1e-10, "upper": 1e5}])
def test_a_current_leaves_zero_without_a_bound_and_against_a_price(run, terms):
    """Closed form: the state is I^2 / 1e8, and its target 25."""
    case = {
        "parameters": {"I": 0},
        "mesh": box(4),
        "equation": {"reaction": 1, "source": "1e-8 * I^2"},
        "control": [{"name": "I", "type": "parameter", "varies": "none", "lower": 0} | terms],
        "objective": [{"target": 25}],
    }
    assert run.solve(case).summary["controls"]["I"]["value"] == approx(5e4, rel=1e-3)


@pytest.mark.parametrize(
    "goal",
    [
        {"objective": [{"of": "max(T, 500)", "target": 800}]},
        {"constraint": [{"type": "minimum", "of": "max(T, 500)", "limit": 800}]},
    ],
)
def test_a_heater_without_a_bound_leaves_a_plateau(run, goal):
    """Closed form: the state is the source, and the goal sees nothing of it below 500."""
    case = {
        "mesh": box(4),
        "equation": {"reaction": 1},
        "control": [{"name": "heat", "type": "source", "varies": "none", "lower": 0, "cost": 1e-8}],
    }
    assert run.solve(case | goal).summary["controls"]["heat"]["value"] == approx(800, rel=1e-3)


def test_a_plateau_is_left_though_every_probe_breaks_another_limit_by_more(run):
    """Closed form: the state is the source. The limits leave a band that is far narrower than the bounds."""
    case = {
        "mesh": box(4),
        "equation": {"reaction": 1},
        "control": [{"name": "heat", "type": "source", "varies": "none", "lower": 0, "upper": 1e5, "cost": 1e-8}],
        "constraint": [{"type": "minimum", "of": "max(T, 500)", "limit": 800}, {"type": "maximum", "limit": 820}],
    }
    assert run.solve(case).summary["controls"]["heat"]["value"] == approx(800, rel=1e-3)


def test_a_small_limit_counts(run):
    """Closed form: the state is the source."""
    case = {
        "mesh": box(4),
        "equation": {"reaction": 1, "source": "7.7e-5 * x", "conductivity": 1e-12},
        "constraint": [{"type": "maximum", "limit": 1e-5}],
    }
    assert not run.simulate(case).summary["constraints"][0]["satisfied"]


@pytest.mark.parametrize("strategy", ["sqp", "lagrangian"])
def test_only_the_limits_that_conflict_are_named(run, strategy):
    limits = [
        {"name": "cool", "type": "maximum", "limit": 0.5},
        {"name": "idle", "type": "maximum", "limit": 99},
        {"name": "warm", "type": "minimum", "limit": "2*t - 1.2"},
    ]
    overrides = {"constraint": limits, "time.steps": 10, "mesh.cells": [6], "solver.strategy": strategy}
    summary = run.solve(job("ceiling"), overrides, "infeasible").summary
    assert "cool" in summary["reason"] and "warm" in summary["reason"] and "idle" not in summary["reason"]
    assert summary["constraints"][0]["price"] is None


@pytest.mark.parametrize("strategy", ["sqp", "lagrangian"])
def test_the_price_of_a_limit(run, strategy):
    """Closed form: at u = limit, (u - 4)^2 / 2 + u^2 / 2 falls by 4 - 2 u."""
    case = {
        "mesh": box(4),
        "equation": {"reaction": 1},
        "control": [{"name": "u", "type": "source", "varies": "none", "cost": 1}],
        "objective": [{"target": 4}],
        "constraint": [{"type": "maximum", "limit": 1.25}, {"type": "minimum", "limit": 0}],
        "solver": {"strategy": strategy},
    }
    assert [limit["price"] for limit in run.solve(case).summary["constraints"]] == approx([1.5, 0], rel=1e-3)

"""The linear solvers and first guesses of nonlinear stages."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import box

from hpcocp.runtime import policy
from hpcocp.stepping.solvers.factors import Factors
from hpcocp.stepping.solvers.stage_solver import StageSolver

# Both are 1 + T, so Kirchhoff's transform T + T^2/2 obeys the linear equation.
BODY = {"capacity": "1 + T", "conductivity": "1 + T"}
WALL = {"name": "wall", "type": "dirichlet", "on": "xmax", "varies": "time", "cost": 1, "start": "1 + t"}


@pytest.mark.parametrize("multigrid", [False, True])
def test_stages_in_place_need_no_factor(run, monkeypatch, multigrid):
    """A consistency check: value and gradient are those that whole factors give."""
    case = {
        "mesh": box(5, 4, 3),
        "time": {"end": 0.2, "steps": 3},
        "equation": BODY,
        "boundary": [{"on": "xmin", "type": "robin", "transfer": "1 + T^2", "ambient": 0}],
        "control": [WALL],
        "objective": [{"target": 1}],
    }

    def figures():
        with run.reduced(case) as reduced:
            return [reduced.value(reduced.start), *run.gathered(reduced.gradient(reduced.start))]

    in_place = policy.in_place
    with monkeypatch.context() as patched:
        patched.setattr(policy, "in_place", lambda work: [])
        expected = figures()
    if multigrid:
        monkeypatch.setitem(policy._DIRECT_UP_TO, 3, 0)
        monkeypatch.setattr(policy, "in_place", lambda work: in_place(work)[1:])
    monkeypatch.delattr(Factors, "new")
    assert figures() == approx(expected, rel=1e-8)


def test_a_stationary_state_by_multigrid(run, monkeypatch):
    """Closed form: T + T^2/2 = 3 x / 2, which the nodes have exactly."""
    monkeypatch.setitem(policy._DIRECT_UP_TO, 3, 0)
    case = {
        "mesh": box(6, 4, 4),
        "equation": {"conductivity": "1 + T"},
        "boundary": [{"on": on, "type": "dirichlet", "value": value} for on, value in (("xmin", 0), ("xmax", 1))],
        "output": {"probes": {"p": [0.5, 0.5, 0.5]}},
    }
    assert run.simulate(case).summary["probes"]["p"] == approx(2.5**0.5 - 1, rel=1e-8)


def test_an_ignition_does_not_carry_over_to_the_next_sweep(run):
    """A consistency check. The long step from 100 has a cold solution and a burning one, near 100 and near 300."""
    case = {
        "mesh": box(2),
        "time": {"end": 100, "steps": 2, "scheme": "euler"},
        "equation": {"initial": 100, "source": "100 - T + 100 * (1 + tanh((T - 200) / 20))"},
        "control": [{"name": "heat", "type": "source", "varies": "time", "cost": 1}],
        "objective": [{"target": 100}],
    }
    with run.reduced(case) as reduced:
        cold = reduced.value(reduced.start)
        assert reduced.value(np.full_like(reduced.start, 150)) > 1e6 > 1 > cold
        assert reduced.value(reduced.start) == approx(cold, rel=1e-5)


def test_the_factor_of_an_iterate_that_ran_away_makes_no_guess_a_solution(run, monkeypatch):
    """Frank-Kamenetskii: a slab rises by 20 log cosh(a), where 2 a^2 / cosh(a)^2 = 2 exp((wall - 60) / 10)."""
    solve = StageSolver.solve

    def after_a_runaway(self, equation, guess, safe):
        self.factors.new(equation.linearised(guess + 500), symmetric=False)
        return solve(self, equation, guess, safe)

    monkeypatch.setattr(policy, "in_place", lambda work: [])
    monkeypatch.setattr(StageSolver, "solve", after_a_runaway)
    case = {
        "mesh": {"box": [[0], [0.1]], "cells": [16], "degree": 2},
        "equation": {"conductivity": 0.5, "source": "1000 * exp((T - 60) / 10)"},
        "boundary": [{"on": "xmax", "type": "dirichlet", "value": 49}],
        "output": {"probes": {"p": [0]}, "accuracy": False},
    }
    a = brentq(lambda a: a / np.cosh(a) - np.exp(-0.55), 0, 1.2)
    assert run.simulate(case).summary["probes"]["p"] == approx(49 + 20 * np.log(np.cosh(a)), abs=1e-3)

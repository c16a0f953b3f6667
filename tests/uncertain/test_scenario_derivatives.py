"""Taylor tests of the scenarios' Lagrangian: the mean objective, plus multipliers times each scenario's excesses."""

import numpy as np
import pytest
from pytest import approx
from runner import loaded

from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Planned, Scenarios
from hpcocp.goals.multipliers import Multipliers

PLATE = {
    "parameters": {"h": 2, "k": 1, "efficiency": 1},
    "uncertain": {"h": {"range": [1, 3]}, "k": {"sigma": 0.1}, "efficiency": {"sigma": 0.1}},
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [3, 2]},
    "time": {"end": 1, "steps": 4},
    "equation": {"conductivity": "k"},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": 0}],
    "control": [
        {"name": "q", "type": "flux", "on": "xmin", "varies": "time", "shape": "efficiency * (1 + y)", "cost": 0.1},
        {"name": "s", "type": "source", "varies": "none", "cost": 0.1},
    ],
    "objective": [{"on": "xmax", "target": "t"}, {"type": "minimax", "target": 0.5, "weight": 2}],
    "constraint": [{"type": "maximum", "limit": 1}, {"type": "rate", "on": "xmin", "limit": 3}],
}
PLAN = [
    Planned((-0.5, 1.0, 0.0), 0.3),
    Planned((0.5, -1.0, 0.5), 0.7),
    Planned((-1.0, 0.0, 1.6), limits=("constraint.0", "constraint.1")),
    Planned((1.0, -1.6, 0.0), limits=("constraint.1",)),
]


def drawn_multipliers(state, random):
    for excess in state.excesses:
        table = excess.blank()
        table.write(0, random.uniform(0, 0.1, (len(table), table.size)))
        yield Multipliers(excess.constraint, table)


def weighted_excesses(team, state, multipliers):
    pairs = zip(state.excesses, multipliers, strict=True)
    parts = (np.vdot(c.table.read(rows), m.table.read(rows)) for c, m in pairs for rows in c.table.blocks())
    return team.sum(float(sum(parts)))


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("conductivity", ["k", "k * (1 + 0.3 * T^2)"])
def test_the_remainders_are_of_second_order(run, team, groups, conductivity):
    case = loaded(PLATE, {"equation.conductivity": conductivity})
    problem = Problem(team, case)
    functional = Scenarios(problem, run.folder, min(groups, team.size)).functional(PLAN)
    controls, random = functional.controls, np.random.default_rng(team.rank)
    u, direction = random.uniform(0.5, 1, (2, controls.size))
    state = functional.simulate(u)
    multipliers = list(drawn_multipliers(state, random))
    assert len(multipliers) == 5  # two bounds of the minimax, and three limits

    def parts(h):
        """The multipliers of the minimax take the place of its bound."""
        state, objective = functional.measure(u + h * direction)
        smooth = objective - sum(excess.constraint.weight * excess.bound for excess in state.excesses)
        return np.array([smooth, 0]) + weighted_excesses(team, state, multipliers)

    gradients = (
        functional.differentiate(state, multipliers).gradient,
        functional.constraint_gradient(state, multipliers),
    )
    slopes = np.array([controls.dot(gradient, direction) for gradient in gradients])
    first = parts(0)
    remainders = np.abs([parts(h) - first - h * slopes for h in (4e-3, 2e-3)])
    orders = np.log2(remainders[0] / (remainders[1] + 1e-300) + 1e-300)
    assert orders[0] == approx(2, abs=0.05)
    if conductivity == "k":  # the excesses are affine
        assert remainders[0, 1] < 1e-9 * abs(slopes[1])
    else:
        assert orders[1] == approx(2, abs=0.05)

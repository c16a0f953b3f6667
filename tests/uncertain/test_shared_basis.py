"""The scenarios of a linear case on one basis. These are consistency checks: the full model gives what is expected."""

import numpy as np
import pytest
from runner import loaded
from support import box

from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Planned, Scenarios
from hpcocp.discrete.shared import prices
from hpcocp.discrete.shared.model import SharedModel
from hpcocp.discrete.shared.sweeps import ProjectedSweeps
from hpcocp.goals.multipliers import Multipliers
from hpcocp.hessians.table import linearisations

HEATER = {"type": "source", "varies": "time", "lower": 0, "upper": 30, "start": 5, "cost": 1e-4}
PLATE = {
    "parameters": {"h": 2.0, "k": 1.0, "air": 0.2},
    "uncertain": {"h": {"range": [1, 3]}, "k": {"range": [0.7, 1.3]}},
    "mesh": box(20, 20, regions={"left": "x < 0.5", "right": "x > 0.5", "coil": "(x < 0.3) * (y < 0.3)"}),
    "time": {"end": 1, "steps": 10, "scheme": "euler"},
    "equation": {"conductivity": {"left": "k", "right": "0.5 * (1 + y)"}, "initial": "air"},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": "air * (1 + t)"}],
    "control": [HEATER | {"name": "coil", "on": "coil"}, HEATER | {"name": "floor", "type": "flux", "on": "ymin"}],
    "objective": [{"on": "ymax", "target": "2 * t"}],
    "constraint": [{"type": "maximum", "limit": 2.5}],
    "output": {"every": 0, "probes": {"corner": [1, 1]}},
}
HELD = {"on": "xmin", "type": "dirichlet", "value": "air + y * t"}
VARIANTS = {
    "sdirk2, with the air uncertain": {"time.scheme": "sdirk2", "uncertain.air": {"sigma": 0.1}},
    "pg, with Dirichlet data": {"time.scheme": "pg", "boundary": [*PLATE["boundary"], HELD]},
    "a Dirichlet control with knots, at the end": {
        "time.scheme": "sdirk42",
        "control.floor.type": "dirichlet",
        "control.floor.knots": [0, 0.35, 1],
        "objective": [{"type": "terminal", "target": "x"}],
    },
    "a parameter control, and a transfer in time": {
        "control": [*PLATE["control"], {"name": "air", "type": "parameter", "varies": "none", "cost": 1}],
        "boundary.0.transfer": "h * (1 + t)",
        "time.scheme": "cn1",
    },
    "stationary and anisotropic": {
        "time": None,
        "equation": {"conductivity": [["k", 0.2], [0.2, "1 + k / 2"]]},
        "boundary.0.ambient": "air",
        "control.coil.varies": "none",
        "control.floor.varies": "none",
        "objective.0.target": 1,
    },
    "graded steps, a contact, and a control of the initial state": {
        "time.grading": "s^2",
        "interface": [{"between": ["left", "right"], "transfer": "10 * h"}],
        "control": [*PLATE["control"], {"name": "warm", "type": "initial", "varies": "none", "shape": "y", "cost": 1}],
    },
    "goals that are formulas": {
        "objective": [{"type": "integral", "of": "(T - 1)^4"}],
        "constraint": [{"type": "rate", "of": "T^2", "limit": 3}],
    },
}


@pytest.fixture
def always(monkeypatch):
    """These meshes are far too small for a basis to pay."""
    monkeypatch.setattr(prices, "most_vectors", lambda *_: 400)


def varied(changes):
    whole = {key: value for key, value in changes.items() if "." not in key}
    return loaded(PLATE | whole, {key: value for key, value in changes.items() if "." in key})


def derivatives(reduced, u, v):
    """The objective, the excesses, a Lagrangian's gradient, and the Hessian times v."""
    state = reduced.simulate(u)
    multipliers = []
    for excess in state.excesses:
        table = excess.blank()
        table.write(0, np.full((len(table), table.size), 1e-3))
        multipliers.append(Multipliers(excess.constraint, table))
    at = reduced.differentiate(state, multipliers)
    gathered = lambda part: np.concatenate(reduced.team.comm.allgather(np.ravel(part)))
    excesses = np.concatenate([excess.read(slice(0, len(excess.table))).ravel() for excess in state.excesses])
    return [np.array(at.objective), *map(gathered, (excesses, at.gradient, reduced.misfit_hessian(state)(v)))]


@pytest.mark.parametrize("variant", VARIANTS)
def test_projected_scenarios_are_the_full_ones(run, team, always, variant):
    """Neither the control nor the points are those that the basis was built from. Several ranks split the mesh."""
    problem = Problem(team, varied(VARIANTS[variant]))
    scenarios = Scenarios(problem, run.folder, groups=1)
    point = np.array([0.8, -0.9, 1.5])[: len(scenarios.distribution)]
    plan = [Planned(tuple(point), 0.4), Planned(tuple(-point), 0.6), Planned(tuple(point), limits=("constraint.0",))]
    v = np.cos(np.arange(problem.controls.size))
    u = problem.start() + 2 * v
    expected = derivatives(scenarios.functional(plan), u, v)
    scenarios.release()
    scenarios.share_a_basis(lambda each: each.start(), optimising=True)
    reduced = scenarios.functional(plan)
    assert all(isinstance(own._sweeps, ProjectedSweeps) for own in reduced.own.values())
    for found, full in zip(derivatives(reduced, u, v), expected, strict=True):
        assert np.abs(found - full).max() <= 1e-4 * np.abs(full).max()


@pytest.mark.parametrize("shared", [False, True])
def test_the_joint_legs_have_the_scenarios_hessian_and_rows(run, team, always, shared):
    """They are held against the sweeps' product, and against the excesses' change. The problem is linear."""
    problem = Problem(team, varied({"time.steps": 220, "mesh.cells": [10, 10]}))
    scenarios = Scenarios(problem, run.folder)
    if shared:
        scenarios.share_a_basis(lambda each: each.start(), optimising=True)
    plan = [Planned((1, -1), 0.4), Planned((-1, 0.5), 0.6), Planned((0.3, 1), limits=("constraint.0",))]
    reduced, controls = scenarios.functional(plan), problem.controls
    state = reduced.simulate(problem.start())
    linearisation = linearisations(reduced).at(state)
    assert len(linearisation.hessian.legs) == 3
    step = 1 + np.cos(np.arange(440))
    v = step[: controls.size]
    product = run.gathered(reduced.misfit_hessian(state)(v) * controls.weights)
    assert linearisation.hessian @ step == pytest.approx(product, abs=1e-5 * product.max())
    (before,), (after,) = state.excesses, reduced.simulate(problem.start() + v).excesses
    entries = np.arange(before.constraint.size)
    wanted = {(0, node): entries for node in (20, 120, 220)} if len(entries) else {}
    points = linearisation.hessian.points(step)
    rows = list(linearisation.rows(wanted))
    assert len(rows) == len(wanted)
    for _, node, leg, matrix in rows:
        assert matrix @ points[leg] == pytest.approx(after.table[node] - before.table[node], abs=1e-4)


def figures(result):
    summary = result.summary
    return [
        summary["objective"],
        summary["constraints"][0]["worst_margin"] + 2.5,
        summary["uncertain"]["probes"]["corner"]["max"],
    ]


@pytest.fixture
def in_full(run):
    result = run.solve(PLATE)
    assert result.summary["uncertain"]["basis"] is None  # it does not pay
    assert result.summary["constraints"][0]["price"] > 0
    return figures(result)


def test_a_basis_that_is_too_small_is_found_out(run, in_full, monkeypatch):
    """First it is sound, then it has to grow, and then it cannot. The optimum is that of the full model each time."""
    monkeypatch.setattr(prices, "most_vectors", lambda *_: 400)
    sound = run.solve(PLATE)
    assert figures(sound) == pytest.approx(in_full, rel=1e-4)
    assert sound.summary["uncertain"]["basis"]["error"] < 1

    build = SharedModel.build

    def build_poorly(model, controls_on):
        aim, model.aim = model.aim, np.inf
        with monkeypatch.context() as patch:
            patch.setattr("hpcocp.discrete.shared.model._BLOCK", 2)
            build(model, controls_on)
        model.aim, model.basis.latest = aim, len(model.basis)  # nor does any run doubt it
        sizes.append(len(model.basis))
        return True

    sizes = []
    monkeypatch.setattr(SharedModel, "build", build_poorly)
    grown = run.solve(PLATE)
    assert figures(grown) == pytest.approx(in_full, rel=1e-4)
    assert grown.summary["uncertain"]["basis"]["vectors"] > sizes[0]

    monkeypatch.setattr(SharedModel, "improve", lambda *_: False)
    given_up = run.solve(PLATE)
    assert figures(given_up) == pytest.approx(in_full, rel=1e-4)
    assert given_up.summary["uncertain"]["basis"] is None


@pytest.mark.parametrize(
    "changes",
    [
        {"equation.source": "exp(-30 * (x - k / 2)^2)"},
        {"equation.conductivity": "exp(k * x)"},
        {"equation.conductivity": "k + T / 10"},
    ],
    ids=["a source whose place is uncertain", "a conductivity whose shape is", "a nonlinear model"],
)
def test_what_shares_no_shapes_takes_the_full_model(run, team, always, changes):
    scenarios = Scenarios(Problem(team, varied(changes)), run.folder)
    scenarios.share_a_basis(lambda each: each.start(), optimising=True)
    assert scenarios.sharing.model is None


def test_a_simulation_has_the_same_bands(run, monkeypatch):
    case = PLATE | {"uncertain": {"h": {"sigma": 0.2}, "air": {"sigma": 0.1}}}
    full = run.simulate(case).summary["uncertain"]
    monkeypatch.setattr(prices, "most_vectors", lambda *_: 400)
    projected = run.simulate(case).summary["uncertain"]
    assert projected["basis"]["error"] < 1
    for name in ("mean", "sigma"):
        assert projected["probes"]["corner"][name] == pytest.approx(full["probes"]["corner"][name], rel=1e-3)

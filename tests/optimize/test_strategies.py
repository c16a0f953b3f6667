"""Which of newton's strategies runs, and in how many sweeps."""

import math
import typing
from functools import partial
from unittest.mock import patch

import pytest
from pytest import approx
from support import box, job

import hpcocp
from hpcocp.case.schema.tables import Solver
from hpcocp.hessians.krylov_newton import KrylovNewton
from hpcocp.optimize.accounts import Accounts
from hpcocp.optimize.selector import strategies

SMALL = {"mesh.cells": [16, 8, 4], "time.steps": 32, "output.every": 0}
SMALL_OPTIMUM = 0.01994903  # of jobs/heaters.toml at this size, by an independent solver


@pytest.mark.three_ranks
@pytest.mark.parametrize("cost", [1e-6, 1e-9])
def test_few_actuators_take_few_sweeps(run, cost):
    """The optimum is an independent solver's."""
    summary = run.solve(job("heaters"), SMALL | {"parameters.alpha": cost}).summary
    assert summary["sweeps"] <= 6
    assert cost < 1e-6 or summary["objective"] == approx(SMALL_OPTIMUM, rel=1e-6)


@pytest.mark.parametrize("velocity", [0, 0.3])
def test_many_steps_take_no_more_sweeps_and_hardly_more_solves_for_the_model(run, velocity):
    summary = run.solve(job("heaters"), SMALL | {"time.steps": 1500, "equation.velocity": [velocity, 0, 0]}).summary
    assert summary["sweeps"] == 3 and summary["solves"] <= 2 * 1500 + 100


@pytest.mark.parametrize(
    ("name", "overrides", "sweeps"),
    [
        ("distributed", {}, 20),
        ("distributed", {"parameters.alpha": 1e-6}, 40),
        ("distributed", {"equation.velocity": [8, 3], "time.scheme": "g1", "time.grading": "s^1.5"}, 20),
        ("distributed", {"time.scheme": "pg", "control.source.varies": "space"}, 20),
        ("roast", {}, 24),
    ],
)
def test_controls_in_space_take_few_sweeps(run, name, overrides, sweeps):
    """A consistency check of two methods, and a count."""
    overrides = {"mesh.cells": [12, 12], "time.steps": 12, "output.every": 0} | overrides
    fast, plain = (run.solve(job(name), overrides | {"solver.method": m}).summary for m in ("newton", "quasi-newton"))
    assert fast["objective"] == approx(plain["objective"], rel=1e-7) and fast["sweeps"] <= sweeps


def test_the_sweeps_for_a_flux_do_not_grow_with_the_mesh(run):
    overrides = {"time.steps": 32, "control.flame.cost": 1e-3, "output.every": 0}
    coarse, fine = (run.solve(job("roast"), overrides | {"mesh.cells": [n, n]}).summary["sweeps"] for n in (24, 96))
    assert fine <= coarse + 4


def test_a_bounded_flux_at_a_tiny_cost_converges_on_the_slow_modes(run):
    case = {
        "mesh": box(12, 12),
        "time": {"end": 1, "steps": 12},
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": 0}],
        "control": [{"name": "u", "type": "flux", "on": "xmax", "varies": "space-time", "cost": 1e-6, "lower": 0}],
        "objective": [{"target": "10*t * x*(1 - x) * y*(1 - y)"}],
    }
    assert run.solve(case).summary["sweeps"] <= 12


def taken(summary):
    return [strategy["name"] for strategy in summary["strategies"] if strategy["iterations"]]


def parameter(name, varies="time", **more):
    return {"name": name, "type": "parameter", "varies": varies, "cost": 1e-4, **more}


PLATE = {
    "parameters": {"air": 0},
    "mesh": box(6, 4),
    "time": {"end": 1, "steps": 16},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": 5, "ambient": "air"}],
    "objective": [{"target": "sin(6*t) * x"}],
}
BOUNDED = {"lower": -1, "upper": 1}
PIPE = {"name": "p", "path": [[0, 0.4, 0.5], [1, 0.6, 0.5]], "diameter": 0.1, "transfer": 30, "flow": 1, "capacity": 9}


@pytest.mark.parametrize(
    ("overrides", "strategy"),
    [
        ({"control": [parameter("air", **BOUNDED)]}, "krylov"),
        ({"control": [parameter("air")], "time.scheme": "sdirk2", "boundary.0.transfer": "5 + t"}, "krylov"),
        ({"control": [parameter("air", **BOUNDED) | {"type": "dirichlet", "on": "xmin", "name": "wall"}]}, "krylov"),
        (
            {
                "control": [parameter("air"), parameter("goal", "none")],
                "parameters.goal": 0,
                "objective.0.target": "goal + t",
            },
            "krylov",
        ),
        (
            {"control": [parameter("air")], "mesh": box(3, 3, 3), "boundary": [], "pipe": [PIPE | {"inlet": "air"}]},
            "krylov",
        ),
        ({"control": [parameter("air"), parameter("q", "space-time", cost=1e-2) | {"type": "source"}]}, "modes"),
    ],
)
def test_what_enters_only_loads_takes_a_small_model(run, overrides, strategy):
    """A consistency check against TAO's Newton on the full model, and a count."""
    fast, plain = (run.solve(PLATE, overrides | {"solver.strategy": name}).summary for name in ("auto", "tao"))
    assert (taken(fast), taken(plain)) == ([strategy], ["tao"])
    assert fast["objective"] == approx(plain["objective"], rel=1e-7)
    assert fast["sweeps"] <= (6 if strategy == "krylov" else 20) < plain["sweeps"]


@pytest.mark.parametrize(("cost", "sweeps"), [(1e-3, 24), (1e-6, 110)])
def test_a_stationary_control_in_space_takes_few_sweeps_on_any_mesh(run, cost, sweeps):
    """A consistency check against the limited-memory method, and a count."""
    overrides = {"control.source.cost": cost, "control.flux.cost": 10 * cost, "output.every": 0}
    for cells in ([64, 32], [16, 8]):
        found = run.solve(job("stationary-patch"), overrides | {"mesh.cells": cells}).summary
        assert taken(found) == ["lanczos"] and found["sweeps"] <= sweeps
    plain = run.solve(job("stationary-patch"), overrides | {"mesh.cells": cells, "solver.method": "quasi-newton"})
    assert found["objective"] == approx(plain.summary["objective"], rel=1e-5)


@pytest.mark.parametrize("bounds", [{}, {"lower": -2, "upper": 2}])
def test_without_a_model_the_steps_learn_the_hessian(run, bounds):
    """A consistency check against the limited-memory method, and a count."""
    wall = {"name": "wall", "type": "dirichlet", "on": "ymin", "varies": "space-time", "cost": 1e-4} | bounds
    fast, plain = (
        run.solve(PLATE, {"control": [wall], "solver.method": m}).summary for m in ("newton", "quasi-newton")
    )
    assert taken(fast) == ["lanczos"] and fast["sweeps"] < plain["sweeps"]
    assert fast["objective"] == approx(plain["objective"], rel=1e-7)


@pytest.mark.parametrize(("cost", "strategy"), [(1e-5, "modes"), (10, "lanczos")])
def test_a_model_is_built_only_where_it_is_predicted_to_pay(run, cost, strategy):
    """A large cost is nearly the whole Hessian."""
    overrides = {"mesh.cells": [32, 32], "time.steps": 8, "time.scheme": "euler", "control.flame.varies": "space"}
    overrides |= {"control.flame.cost": cost, "control.flame.upper": 2, "output.every": 0}
    with patch("hpcocp.optimize.selector.Accounts", partial(Accounts, negligible=0)):  # as on a large mesh
        summary = run.solve(job("roast"), overrides).summary
    assert taken(summary) == [strategy]
    assert ("would take the work of" in summary["strategies"][1]["reason"]) == (strategy != "modes")


def test_a_model_that_spends_more_than_it_gains_is_dropped(run):
    """Its steps are cut to a hundredth. The optimum is an independent solver's."""
    propose = KrylovNewton.propose

    def timid(model, at, accuracy):
        return at.u + (propose(model, at, accuracy)[0] - at.u) / 100, math.inf

    with patch.multiple(KrylovNewton, propose=timid, good_contraction=math.inf):
        summary = run.solve(job("heaters"), SMALL).summary
    assert taken(summary)[:2] == ["krylov", "modes"] and "spent more" in summary["strategies"][1]["reason"]
    assert summary["objective"] == approx(SMALL_OPTIMUM, rel=1e-6)


def test_a_start_that_is_optimal_is_judged_by_its_true_gradient(run):
    """Closed form: the state is at its target without any control."""
    summary = run.solve(PLATE, {"control": [parameter("air")], "objective.0.target": 0}).summary
    assert (summary["iterations"], summary["sweeps"], summary["objective"]) == (0, 2, 0)


def test_the_summary_says_why_a_strategy_was_left_out(run):
    overrides = {"control": [parameter("air", lower=0.1)], "boundary.0.transfer": "air", "boundary.0.ambient": 1}
    summary = run.solve(PLATE, overrides | {"parameters.air": 1}).summary
    assert "boundary.0.transfer multiplies" in summary["strategies"][0]["reason"]
    assert sum(strategy["iterations"] for strategy in summary["strategies"]) == summary["iterations"]
    with_tao = run.solve(PLATE, overrides | {"parameters.air": 1, "solver.strategy": "tao"}).summary
    assert with_tao["objective"] == approx(summary["objective"], rel=1e-5)  # a consistency check


def test_a_strategy_that_does_not_apply_is_refused_before_old_results_go(run):
    small = {"mesh.cells": [4, 4], "time.steps": 4}
    run.solve(job("roast"), small, output="out")
    words = run.refusal(job("roast"), small | {"solver.strategy": "krylov"}, output="out", overwrite=True)
    assert "krylov cannot be used, as the control flame varies in space" in words
    assert hpcocp.Result("out").summary["status"] == "converged"
    assert "newton alone" in run.refusal(job("roast"), {"solver.strategy": "tao", "solver.method": "quasi-newton"})


def test_a_case_can_name_every_strategy():
    names = typing.get_args(Solver.model_fields["strategy"].annotation)
    assert names == ("auto", *strategies())

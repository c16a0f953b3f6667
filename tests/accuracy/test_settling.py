"""When a slow search may end, as what is left to gain is well below the error of its grids."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from support import box, job

import hpcocp
from hpcocp.case.readout import Readout
from hpcocp.cli.overview import result_table
from hpcocp.studies import optimisation
from hpcocp.studies.settling import Settling, may_settle

# A tiny cost makes this slow, and the target lies beyond the mesh.
SLOW = {
    "mesh": box(24),
    "boundary": [{"on": "xmin", "type": "dirichlet", "value": 0}],
    "control": [{"name": "u", "type": "source", "varies": "space", "cost": 1e-6}],
    "objective": [{"target": "1 + sin(20*x)"}],
    "solver": {"strategy": "quasi-newton"},
    "output": {"accuracy": True, "every": 0},
}


def test_a_slow_search_stops_near_the_optimum_and_says_so(run, monkeypatch):
    """A consistency check, against Newton's exact optimum and the errors of a plain replay."""
    monkeypatch.setattr(optimisation, "Settling", partial(Settling, sweeps_to_go=0))  # a small case counts as slow
    exact = run.solve(SLOW, {"solver": {"tolerance": 1e-9}}).summary
    result = run.solve(SLOW)
    summary, settled = result.summary, result.summary["settled"]
    assert exact["settled"] is None and summary["optimality"] > 1e-6
    assert 0 <= summary["objective"] - exact["objective"] <= settled["left"] <= settled["error"] / 10
    replayed = run.simulate(result.folder / "best.toml").summary
    assert summary["accuracy"]["objective"] == approx(replayed["accuracy"]["objective"], rel=1e-3)
    assert settled["error"] == approx(replayed["accuracy"]["objective"], rel=0.2)
    assert "stopped early" in result_table(result, Readout(SLOW))
    assert run.solve(SLOW, output=result.folder, resume=True).summary == summary
    named = {"solver.tolerance": 1e-12, "solver.iterations": summary["iterations"] + 10}
    assert run.solve(SLOW, named, "not converged", output=result.folder, resume=True).summary["settled"] is None


def test_a_named_tolerance_and_unjudged_grids_forbid_it():
    def allowed(overrides):
        return may_settle(hpcocp.load_case(SLOW, overrides).tables)

    assert allowed({}) and allowed({"output.accuracy": False, "time": {"end": 1}})
    assert not allowed({"solver.tolerance": 1e-6}) and not allowed({"output.accuracy": False})
    assert not may_settle(hpcocp.load_case(job("spray")).tables)


def settles(gap=1e-5, gain=1e-7, pace=0.999, feasible=True, beaten=False, costless=False):
    """Judges 30 iterations on open grids, each with this `gain`, that leave the share `pace` of the optimality."""
    rows = [[k, 1 - gain * k, 1e-3 * pace**k, 10 * k, 0] for k in range(31)]
    current = SimpleNamespace(u=np.ones(1), terms={"": 1}, state=SimpleNamespace(feasible=feasible), estimated=False)
    progress = SimpleNamespace(current=current, gap=gap, beaten=beaten, distance=rows[-1][2] / 1e-6, budget=470)
    progress.reduced = SimpleNamespace(nonlinearity="it radiates", controls=SimpleNamespace(costless=costless))
    return Settling(SimpleNamespace(case=hpcocp.load_case(SLOW, {"accuracy": {}})), None).has_settled(progress, rows)


@pytest.mark.parametrize(
    "doubt", [{"gap": 1e-3}, {"gain": 1e-4}, {"pace": 0.85}, {"feasible": False}, {"beaten": True}]
)
def test_any_doubt_lets_the_search_go_on(doubt):
    """Idle steps prove nothing while the gap is wide, nor does a narrow gap while the steps gain."""
    assert settles() and not settles(**doubt)


@pytest.mark.parametrize("doubt", [{"gap": 2e-3}, {"gain": 1e-3}, {"feasible": False}, {"beaten": True}])
def test_a_search_without_a_cost_needs_no_pace_but_both_witnesses(doubt):
    quick = {"gap": 5e-4, "gain": 2e-4, "pace": 0.85, "costless": True}
    assert settles(**quick) and not settles(**quick | doubt)

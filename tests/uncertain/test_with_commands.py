"""What each command makes of uncertain data. A block has c T' = q - h T, so it ends at q (1 - exp(-h / c)) / h."""

import numpy as np
import pytest
from pytest import approx
from runner import loaded
from support import box

import hpcocp
from hpcocp.commands.check import check_case
from hpcocp.commands.converge import converge
from hpcocp.commands.export import export
from hpcocp.commands.report import write_report
from hpcocp.commands.solve import solve
from hpcocp.errors import Interrupted
from hpcocp.runtime.team import Silence, Team
from hpcocp.studies.run import Options

BLOCK = {
    "parameters": {"h": 1, "c": 1},
    "uncertain": {"h": {"sigma": 0.1}},
    "mesh": box(2),
    "time": {"end": 1, "steps": 6},
    "equation": {"capacity": "c", "reaction": "h"},
    "control": [{"name": "q", "type": "source", "varies": "none", "lower": 0, "upper": 9}],
    "objective": [{"type": "terminal", "target": 1}],
    "constraint": [{"type": "maximum", "limit": 0.9}],
    "output": {"probes": {"p": [0.5]}, "every": 0},
}


def at_end(h):
    return -np.expm1(-h) / h


def mean_misfit(q):
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    return weights @ (q * at_end(1 + 0.1 * nodes) - 1) ** 2 / 2 / weights.sum()


def test_check_tells_the_parameters_and_tests_the_derivatives_of_the_mean(team):
    facts = check_case(team, loaded(BLOCK), derivatives=True)
    assert facts["uncertain"] == {"h": {"mean": 1, "sigma": 0.1}}
    assert facts["derivatives"]["q"] == approx({"gradient_order": 2, "hessian_error": 0}, abs=0.01)


def test_check_finds_a_capacity_that_is_negative_somewhere_at_one_end(team):
    case = loaded(BLOCK, {"uncertain.c.range": [0.4, 2], "equation.capacity": "c - x"} | {"parameters.c": 1.5})
    with pytest.raises(hpcocp.InputError, match=r"at .*c = 0\.4.*equation\.capacity") as caught:
        check_case(team, case, derivatives=False)
    assert len(caught.value.problems) == 1


def test_a_reduced_objective_is_the_mean(run):
    with run.reduced(BLOCK) as reduced:
        u = np.full(len(reduced.start), 1.5)
        assert reduced.value(u) == approx(mean_misfit(1.5), rel=0.01)
        slope, bend = (mean_misfit(1.6) - mean_misfit(1.4)) / 0.2, 2 * mean_misfit(1e6) / 1e12
        assert run.gathered(reduced.gradient(u)) == approx([slope], rel=0.01)
        assert run.gathered(reduced.hessian(u, u / 1.5)) == approx([bend], rel=0.01)


def test_the_best_case_replays_with_its_chance_and_a_certain_run_leaves_no_bands(run):
    solved = run.solve(BLOCK, {"output.accuracy": True}, output="out")
    summary = solved.summary
    q = summary["controls"]["q"]["value"]
    assert q == approx(0.9 / at_end(1 - 0.1645), rel=5e-3)
    assert abs(summary["objective"] - mean_misfit(q)) < 2 * summary["accuracy"]["objective"] < 0.02 * mean_misfit(q)
    assert solved.table("bands")["p.high"][-1] == approx(q * at_end(1 - 0.196), rel=3e-3)
    replayed = run.simulate(solved.folder / "best.toml").summary
    assert replayed["objective"] == approx(summary["objective"], rel=2e-3)
    assert replayed["constraints"][0]["chance"] == approx(summary["constraints"][0]["chance"], abs=0.005)
    again = run.simulate(BLOCK, {"control.q.start": {"file": str(solved.folder / "summary.json")}})
    assert again.summary["probes"] == approx(summary["probes"])
    certain = run.solve({key: BLOCK[key] for key in BLOCK if key != "uncertain"}, output="out", overwrite=True)
    assert certain.summary["uncertain"] is None
    assert not (certain.folder / "bands.csv").exists()


def test_converge_refuses_and_export_takes_the_nominal_values(run, team):
    with pytest.raises(hpcocp.InputError, match="uncertain: converge"):
        converge(team, loaded(BLOCK), Options("out"), "time", 2)
    export(team, loaded(BLOCK, {"control.q.varies": "time"}), run.folder / "model.npz", 1e-6, overwrite=False)
    assert run.on_root(lambda: np.linalg.eigvals(np.load("model.npz")["A"]).max()) == approx(-1)
    assert "nominal values" in team.warnings[0]


class StopAt(Silence):
    def __init__(self, words):
        self._words = words

    def note(self, text):
        self.stop_requested |= text.startswith(self._words)


@pytest.mark.parametrize("words", ["for the uncertain data", "uncertain data:"])
def test_a_run_on_open_steps_reports_and_resumes_after_a_stop(run, words):
    case = BLOCK | {"time": {"end": 1}}
    team = Team(run.comm, StopAt(words))
    with pytest.raises(Interrupted), team.scope():
        solve(team, loaded(case), Options("out"))
    assert "stopped before its end" in run.on_root(lambda: write_report(run.folder / "out").read_text())
    resumed = run.solve(case, output="out", resume=True).summary
    assert resumed["controls"]["q"]["value"] == approx(0.9 / at_end(1 - 0.1645), rel=5e-3)


def test_a_search_without_iterations_is_judged_but_not_converged(run):
    case = BLOCK | {"solver": {"iterations": 1}, "equation": {"capacity": "c + T^2", "reaction": "h + 3 * T^2"}}
    summary = run.solve(case, status="not converged").summary
    assert "solver.iterations" in summary["reason"] and 0 <= summary["constraints"][0]["chance"] <= 1

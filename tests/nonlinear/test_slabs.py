"""Drawn problems of each kind, judged by SciPy on the independent solver. And the judge is tried on false verdicts."""

import pytest
from runner import loaded

import hpcocp
from nonlinear.draw import draw
from nonlinear.judge import judge

SEEDS = {"radiation": 60, "kinetics": 116, "melting": 77, "least time": 108, "minimax": 19}


def solved(run, case):
    return hpcocp.solve(loaded(case), run.comm, output=run.folder / "out")


@pytest.mark.parametrize("kind", SEEDS)
def test_a_drawn_problem_ends_at_its_optimum(run, kind):
    slab = draw(SEEDS[kind])
    assert judge(slab, solved(run, slab.case())).kind == "optimal"


@pytest.mark.one_rank
@pytest.mark.parametrize("seed", [1002, 1005], ids=["a minimax at 0", "a current at 0"])
def test_a_degenerate_minimum_converges_once_no_step_helps(run, seed):
    slab = draw(seed)
    assert judge(slab, solved(run, slab.case())).kind == "optimal"


@pytest.mark.parametrize("start", [0, 0.01], ids=["its start", "where its price has brought it"])
def test_a_current_that_helps_only_at_first_leaves_zero(run, start):
    slab = draw(2124)
    case = hpcocp.load_case(slab.case(), {"control.current.start": start})
    assert judge(slab, solved(run, case)).kind in ("optimal", "local optimum")


@pytest.mark.parametrize("seed", [20, 2234], ids=["plain", "beside a spread"])
def test_limits_that_scipy_cannot_meet_are_infeasible(run, seed):
    slab = draw(seed)
    assert judge(slab, solved(run, slab.case())).kind == "infeasible"


@pytest.mark.one_rank
@pytest.mark.parametrize(
    ("changes", "status", "kind"),
    [
        ({"solver.iterations": 0}, "infeasible", "not infeasible"),
        ({"control.ambient.lower": 500}, "converged", "no optimum"),
        ({"constraint": []}, "converged", "beyond a limit"),
        ({"equation.conductivity": 3.9}, "converged", "wrong values"),
    ],
)
def test_the_judge_finds_a_false_verdict(run, changes, status, kind):
    slab = draw(SEEDS["radiation"])
    result = solved(run, hpcocp.load_case(slab.case(), changes))
    result.summary["status"] = status
    assert judge(slab, result).kind == kind

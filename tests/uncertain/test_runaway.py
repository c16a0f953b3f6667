"""Plans that are safe against a reaction that runs away.

A lump with the source q exp(T - 20) loses h (T - 20). It has a stationary state only for q < h / e, and stays below a
limit of 20 + d for q < d exp(-d) h. At d = 0.8 that is only 2 % less.
"""

import numpy as np
import pytest
from pytest import approx
from runner import loaded
from scipy.stats import norm

from hpcocp.commands.solve import solve
from hpcocp.errors import Interrupted
from hpcocp.output.stated_chances import StatedChances
from hpcocp.runtime.team import Silence, Team
from hpcocp.studies.run import Options
from hpcocp.studies.uncertain.findings import _stand_in
from hpcocp.studies.uncertain.responses import LimitResponse, Response

SAFE = 0.8 * np.exp(-0.8)  # q / h at the limit


def cooled_lump(q, limit=20.8):
    """As little cooling h as possible is wanted. Its start lies near the runaway, and its default within it."""
    return {
        "parameters": {"h": 1, "q": 1},
        "uncertain": {"q": q},
        "mesh": {"box": [[0], [0.1]], "cells": [1]},
        "equation": {"conductivity": 1e6, "source": "10 * q * exp(T - 20)"},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": 20}],
        "control": [{"name": "h", "type": "parameter", "varies": "none", "lower": 1, "start": 3, "price": 1}],
        "constraint": [{"type": "maximum", "limit": limit}],
        "output": {"accuracy": False},
    }


@pytest.mark.one_rank
def test_the_plan_moves_to_safety_though_no_start_has_a_solution_in_its_worst_case(run):
    summary = run.solve(cooled_lump({"sigma": 0.1}, limit=20.5)).summary
    safe = 0.5 * np.exp(-0.5)
    assert 0.95 <= norm.cdf(safe * summary["controls"]["h"]["value"], 1, 0.1) <= 0.967
    assert summary["uncertain"]["nominal_optimum"]["mean"] == approx(1 / safe, rel=2e-3)


@pytest.mark.one_rank
def test_a_search_that_is_stopped_on_its_way_to_safety_resumes(run):
    class AtFirstScenarios(Silence):
        has_begun = False

        def note(self, text):
            self.has_begun |= "worst case" in text

        def iteration(self, row):
            self.stop_requested = self.has_begun

    case = cooled_lump({"range": [0.7, 1.3]}, limit=20.5)
    team = Team(run.comm, AtFirstScenarios())
    with pytest.raises(Interrupted), team.scope():
        solve(team, loaded(case), Options(run.folder / "stopped"))
    summary = run.solve(case, output=run.folder / "stopped", resume=True).summary
    safe = 0.5 * np.exp(-0.5)
    assert summary["controls"]["h"]["value"] == approx(1.3 / safe, rel=1e-3)
    assert summary["uncertain"]["nominal_optimum"]["mean"] == approx(1 / safe, rel=2e-3)


def test_a_nominal_optimum_that_runs_away_has_no_mean(run):
    case = cooled_lump({"range": [0.9, 1.1]}) | {"objective": [{"target": 20, "weight": 1e-6}]}
    summary = run.solve(case).summary
    assert summary["controls"]["h"]["value"] == approx(1.1 / SAFE, rel=1e-3)
    assert summary["uncertain"]["nominal_optimum"]["mean"] is None
    assert "the nominal optimum has none" in StatedChances(summary, None).cost()


def test_a_run_without_a_solution_is_the_worse_the_further_it_is():
    sound = [Response({}, {"hot": LimitResponse(np.array([[excess]]), excess, 1)}, {}) for excess in (-2.0, 0.5)]
    near, far = (_stand_in(sound, np.array([1 + d, d])).limits["hot"].excesses.max() for d in (0.1, 1))
    assert 0.5 < near < far

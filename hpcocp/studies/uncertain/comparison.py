"""What is kept of the optimum for the nominal values, from which the cost of safety is measured."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Scenarios
from hpcocp.expr.arrays import Array
from hpcocp.output.controls import FoundControls
from hpcocp.output.files.tables import table_text
from hpcocp.studies.replay import carried
from hpcocp.studies.run import NOMINAL_CONTROL, Run
from hpcocp.studies.uncertain import figures
from hpcocp.studies.uncertain.findings import Findings
from hpcocp.studies.uncertain.limits import ALLOWED
from hpcocp.studies.uncertain.means import MeanRule
from hpcocp.studies.uncertain.responses import Model
from hpcocp.studies.uncertain.survey import Demands, Survey

Limits = dict[str, dict[str, Any]]  # how each fares, by its name

_OF_A_LIMIT = ("satisfied", "chance", "chance_everywhere", "chance_error", "confidence", "worst_margin")


def keep_controls(run: Run, problem: Problem, u: Array) -> dict[str, float]:
    """Writes the controls that vary in time alone, and gives those that are one number."""
    found = FoundControls(problem.controls.blocks, problem.controls.unpack(u))
    columns = found.step_columns(partial(problem.clock.true_times, numbers=found.numbers))
    if len(columns) > 1:
        run.team.on_root(lambda: run.folder.write(NOMINAL_CONTROL, table_text(columns)))
    return found.numbers


def of_limits(findings: Findings) -> Limits:
    entries = {}
    for key, limit in findings.limits.items():
        whole = figures.of_limit(findings.distribution, limit)
        entry = entries[key.removeprefix("constraint.")] = {name: whole[name] for name in _OF_A_LIMIT}
        if (findings.points[findings.has_broken_down] == limit.worst_run()[0]).all(axis=1).any():
            entry["worst_margin"] = None  # the model has no solution there
    return entries


def _worst_points(findings: Findings) -> dict[str, Array]:
    return {key: limit.worst_run()[0] for key, limit in findings.limits.items()}


class Replays:
    """Runs the nominal optimum `u` of a problem again, where the solve has learnt more than its first `survey` knew."""

    def __init__(self, problem: Problem, u: Array, survey: Survey | None) -> None:
        self._problem, self._team = problem, problem.team
        self._values = problem.controls.unpack(u)
        self._survey = survey
        self._worst: dict[str, Array] = {}

    def _model(self, scenarios: Scenarios) -> Model:
        values = scenarios.nominal.controls.unpack(carried(self._problem, self._values, scenarios.nominal))
        return Model(scenarios, lambda problem: problem.controls.pack(values))

    def limits(self, scenarios: Scenarios, last: Survey, stated: Limits) -> Limits:
        """Mends what is `stated` by the worst cases of the `last` survey, and by the grids of these scenarios."""
        team = self._team
        survey, self._survey = self._survey, None
        if survey:
            runs = survey.runs
            if survey.is_surprised(np.array(list(team.on_root(lambda: _worst_points(last.findings)).values()))):
                survey.refine(Demands(), whole=False)
            stated = team.on_root(lambda: of_limits(survey.findings)) if survey.runs > runs else stated
            self._worst = team.on_root(lambda: _worst_points(survey.findings))
        if scenarios.nominal is self._problem or not self._worst:
            return stated
        points = np.unique(
            [*self._worst.values(), *team.on_root(lambda: _worst_points(last.findings)).values()], axis=0
        )
        responses = self._model(scenarios).responses(points)

        def on_these_grids() -> Limits:
            limits = {}
            for name, entry in stated.items():
                limit = last.findings.limits[key := f"constraint.{name}"]
                runs = [run and run.limits[key] for run in itertools.compress(responses, limit.region.holds(points))]
                solved = [run for run in runs if run]
                margin = -max(float(run.excesses.max()) for run in solved) if len(solved) == len(runs) else None
                # If it was said to hold and does not, its chance is not known.
                if not entry["satisfied"] or all(run and run.violation <= ALLOWED for run in runs):
                    limits[name] = entry | {"worst_margin": margin}
            return limits

        return team.on_root(on_these_grids)

    def surveyed_mean(self, scenarios: Scenarios) -> float | None:
        """Gives the objective's mean from a short survey, or None if a run has no solution."""
        survey = Survey(scenarios.nominal, self._model(scenarios))
        survey.refine(Demands(fewest_runs=0, most_runs=10, of_extremes=0, plain_runs=30), whole=True)
        findings = survey.findings
        return self._team.on_root(lambda: None if findings.has_broken_down.any() else findings.mean_terms[0].sum())

    def mean(self, scenarios: Scenarios, rule: MeanRule) -> float | None:
        """Gives the objective's mean by this rule, or None if a scenario has no solution."""
        responses = self._model(scenarios).responses(rule.points)

        def mean() -> float | None:
            totals = [sum(response.terms.values()) for response in responses if response]
            return float(rule.shares @ totals) if len(totals) == len(responses) else None

        return self._team.on_root(mean)

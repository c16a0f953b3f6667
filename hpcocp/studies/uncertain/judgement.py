"""A control's last survey, as the run's results."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hpcocp.diagnostics import Code
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Scenarios, refusing_together
from hpcocp.expr.arrays import Array
from hpcocp.output.files.tables import table_text
from hpcocp.output.recorders.margins import Margins
from hpcocp.output.recorders.recorder import Recorder
from hpcocp.studies.accuracy.scenarios import Deciding
from hpcocp.studies.replay import first_controls
from hpcocp.studies.run import BANDS, WORST_CASES, Run
from hpcocp.studies.uncertain import figures
from hpcocp.studies.uncertain.confirmation import is_confirmed
from hpcocp.studies.uncertain.deciding import deciding_values
from hpcocp.studies.uncertain.responses import Model
from hpcocp.studies.uncertain.survey import Demands, Survey
from hpcocp.studies.uncertain.worst import Measured, worst_cases


class Judgement:
    """All ranks have its figures: the `summary` of the entry `uncertain`, and what the `limits` gain, by key."""

    def __init__(self, run: Run, survey: Survey) -> None:
        self._run = run
        survey.refine(Demands(), whole=True)
        self.summary, self.limits, self._bands = run.team.on_root(lambda: self._figures(survey))
        if unsolved := self.summary["no_solution"]:
            run.team.warn(
                Code.TOLERANCE_MISSED,
                f"uncertain: the model has no solution in {len(unsolved)} of {survey.runs} runs, as at "
                f"{survey.findings.distribution.text(unsolved[0])}. Those count as breaking every limit, and means and "
                "bands have the nearest run in their place. If nothing runs away there, take more time.steps.",
            )
        elif unmet := self.summary["unmet"]:
            run.team.warn(
                Code.TOLERANCE_MISSED,
                f"uncertain: {', '.join(unmet)}: the dependence on the parameters is so abrupt that {survey.runs} runs "
                "tell it only roughly. The summary has the errors. Narrow the distributions, or leave fewer uncertain.",
            )

    @staticmethod
    def _figures(survey: Survey) -> tuple[dict[str, Any], dict[str, Any], dict[str, Array]]:
        findings = survey.findings
        distribution = findings.distribution
        probes, bands = figures.of_probes(findings)
        summary: dict[str, Any] = {"parameters": figures.parameters(distribution), "probes": probes}
        summary |= {"objective": figures.of_objective(findings), "runs": survey.runs, "unmet": survey.unmet}
        summary["no_solution"] = [distribution.values(point) for point in findings.points[findings.has_broken_down]]
        summary["deciding"] = [run for run in deciding_values(findings) if run["values"] not in summary["no_solution"]]
        among = dict(zip(distribution.names, (distribution.root @ distribution.root).tolist(), strict=True))
        summary["correlations"] = {name: dict(zip(among, row, strict=True)) for name, row in among.items()}
        limits = {key: figures.of_limit(distribution, limit) for key, limit in findings.limits.items()}
        return summary, limits, bands

    def _worst_cases(self, nominal: Recorder, deciding: Sequence[Deciding]) -> Measured:
        """A worst case that is not among the `deciding` runs has the nominal values, or no solution."""
        runs: dict[str, Margins | None] = {
            key: None if limit["worst"] in self.summary["no_solution"] else nominal.margins
            for key, limit in self.limits.items()
        }
        return worst_cases(runs | {key: run.results.recorder.margins for run in deciding for key in run.limits})

    def write(self, nominal: Recorder, nominal_terms: dict[str, float], deciding: Sequence[Deciding]) -> None:
        """Adds to the run's figures, which are the nominal ones, and writes the bands and the worst cases."""
        run = self._run
        worst = self._worst_cases(nominal, deciding)
        limits = {key: limit | worst.entries[key] for key, limit in self.limits.items()}
        run.figures["uncertain"] = self.summary
        if objective := self.summary["objective"]:
            objective["nominal"] = sum(nominal_terms.values())
        for constraint in run.figures["constraints"]:
            # A limit on the controls alone is the same for all data.
            certain = {"chance": float(constraint["satisfied"]), "worst": None}
            constraint |= limits.get(f"constraint.{constraint['name']}", certain)
        bands = {"t": np.asarray(nominal.times), **self._bands}
        for name, columns in {BANDS: bands, WORST_CASES: worst.columns}.items():
            if len(columns) > 1:
                run.team.on_root(partial(run.folder.write, name, table_text(columns)))


def of_starts(run: Run, problem: Problem) -> Judgement:
    """Judges a simulation. Its controls' starts are data, so they follow the parameters too."""
    with refusing_together(problem):
        scenarios = Scenarios(problem, run.scratch)
        scenarios.share_a_basis(first_controls, optimising=False)
        saved = run.survey_runs(problem, first_controls(problem))
        while True:
            survey = Survey(problem, Model(scenarios, first_controls, saved))
            survey.refine(Demands(), whole=True)
            if is_confirmed(scenarios, survey):
                break
        judgement = Judgement(run, survey)
    judgement.summary |= {"groups": scenarios.groups.count, "basis": scenarios.sharing.summary}
    return judgement

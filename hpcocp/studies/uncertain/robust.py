"""One control for all that the data may be: solve for a few scenarios, survey the result, add its worst, and so on."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.diagnostics import Code
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Planned, Scenarios, refusing_together
from hpcocp.discrete.shared.model import ControlsOn
from hpcocp.errors import Breakdown, counted
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import try_measure
from hpcocp.goals.multipliers import Multipliers
from hpcocp.stepping.solution import Path, Solution
from hpcocp.store.restart import RestartPoint
from hpcocp.store.trajectory import Scratch
from hpcocp.studies.iterates import saved_control
from hpcocp.studies.optimisation import Optimisation
from hpcocp.studies.run import SCENARIOS, Run
from hpcocp.studies.uncertain import comparison
from hpcocp.studies.uncertain.confirmation import is_confirmed
from hpcocp.studies.uncertain.judgement import Judgement
from hpcocp.studies.uncertain.means import first_rule
from hpcocp.studies.uncertain.plan import Plan
from hpcocp.studies.uncertain.responses import Model
from hpcocp.studies.uncertain.survey import Demands, Survey
from hpcocp.studies.warm_start import WarmStart

_UNTESTED = "is_untested"  # marks figures of the nominal optimum that come from its first, rough survey alone


def _gradient_on(
    scenarios: Scenarios, plan: Plan, multipliers: Sequence[Multipliers], finer: Problem, u: Array
) -> Array:
    """Gives the Lagrangian's gradient on shorter steps. The multipliers stay at their times."""
    scenarios = scenarios.on(finer)
    functional = scenarios.functional(plan.scenarios)
    scratch = Scratch(finer.team, scenarios.scratch)
    carried = []
    for given, limit in zip(multipliers, functional.state_constraints, strict=False):
        table = scratch.table(len(limit.times), limit.size)
        for node, t in enumerate(given.constraint.times):
            table[int(np.abs(limit.times - t).argmin())] = given.table[node]
        carried.append(Multipliers(limit, table, given.allowance))
    gradient = functional.differentiate(functional.simulate(u), carried).gradient
    scenarios.release()
    return gradient


class RobustSearch:
    """It serves all rounds of a run, so that finer grids begin with the scenarios of the coarser ones.

    After `solve`, `optimisation` is the last one, and `judgement` the last that was made of a control.
    """

    def __init__(self, run: Run, most_rounds: int = 15, first_looseness: float = 3) -> None:
        self._run = run
        self._team = run.team
        self._most_rounds = most_rounds
        self._first_looseness = first_looseness  # the survey of the nominal optimum only chooses the first scenarios
        self._plan: Plan | None = None
        self._of_nominal: dict[str, Any] = {}  # how the optimum for the nominal values fares
        self._replays: comparison.Replays | None = None  # a resumed run has none
        self.optimisation: Optimisation | None = None
        self.judgement: Judgement | None = None
        self.error_of_rule = 0.0  # by which the scenarios' mean of the objective may miss the true one

    def solve(self, problem: Problem, point: RestartPoint | None, start: WarmStart | None, rough: bool) -> Solution:
        """Gives the solution at the nominal values. The run's figures have the mean of the objective.

        If it may be `rough`, it keeps the scenarios that it has and judges nothing, since finer grids will follow.
        """
        self._problem = problem
        self.optimisation = None
        self._scenarios = Scenarios(problem, self._run.scratch)
        self.is_judged = not (rough and self.judgement)
        with refusing_together(problem):
            if point and SCENARIOS in point.record:
                self._plan = Plan.of(point.record[SCENARIOS])
                self._of_nominal = point.record[SCENARIOS]["nominal"]
            if not self._plan or not (point or "mean" in self._of_nominal):  # that needs the nominal optimum as start
                start, point = self._begin(point, start), None
            elif self.is_judged and point:
                self._share_a_basis(saved_control(problem.controls, self._run.restarts, point))
            elif self.is_judged and start:
                self._share_a_basis(start.u)
            assert self._plan
            optimisation = self._optimised(self._plan, point, start, rough=not self.is_judged)
            if self.is_judged:
                optimisation = self._made_safe(self._plan, optimisation)
        self._scenarios.release()
        assert optimisation.found
        return self._nominal_solution(optimisation.found.u)

    def _made_safe(self, plan: Plan, optimisation: Optimisation) -> Optimisation:
        """Adds the worst cases of each optimum and solves again, until a survey finds none."""
        while True:
            start = optimisation.continuation
            survey = self._survey(start.u)
            following = self._revised(plan, optimisation, survey)
            following = following if following and following.rounds <= self._most_rounds else None
            if not following:
                survey.refine(Demands(), whole=True)
            held = [scenario.point for scenario in plan.scenarios if scenario.limits]
            is_due = not following or self._team.any(survey.model.has_doubted)
            if is_due and not is_confirmed(self._scenarios, survey, held):
                following = following or plan
            if not following:
                break
            self._plan = plan = following
            optimisation = self._optimised(plan, None, start)
        self._scenarios.release()
        self.judgement = Judgement(self._run, survey)
        self._test_nominal_optimum(plan, survey)
        self._conclude(plan, optimisation, self.judgement)
        return optimisation

    def _begin(self, point: RestartPoint | None, start: WarmStart | None) -> WarmStart:
        """Finds the optimum for the nominal values, which is the start, and what the safety's cost is measured from."""
        run, problem = self._run, self._problem
        self._team.listener.note("uncertain data: first the optimum for the nominal values")
        self.optimisation = nominal = Optimisation(run, problem, run.restarts, point, start=start, rough=True)
        nominal.search()
        found = nominal.continuation
        self._share_a_basis(found.u)
        self._of_nominal |= {"status": nominal.status, "objective": run.figures["objective"]}
        self._of_nominal["controls"] = comparison.keep_controls(run, problem, found.u)
        distribution = self._scenarios.distribution
        has_mean = problem.objectives or any(constraint.weight for constraint in problem.state_constraints)
        plan = Plan(first_rule(distribution) if has_mean else None)
        survey = None
        if not all(constraint.weight for constraint in problem.state_constraints):
            survey = self._survey(found.u)
            survey.refine(Demands().loosened(self._first_looseness), whole=False)
            plan = self._team.on_root(partial(plan.for_limits, survey.findings, {})) or plan
            self._of_nominal["constraints"] = self._team.on_root(lambda: comparison.of_limits(survey.findings))
            self._of_nominal[_UNTESTED] = True
        self._replays = comparison.Replays(problem, found.u, survey)
        self._plan = plan
        return found

    def _test_nominal_optimum(self, plan: Plan, last: Survey) -> None:
        """Its figures come from the first grids, the first rule, and a rough survey that may have missed the worst."""
        stated, replays, scenarios = self._of_nominal, self._replays, self._scenarios
        is_untested = stated.pop(_UNTESTED, False)
        if replays and "constraints" in stated:
            stated["constraints"] = replays.limits(scenarios, last, stated["constraints"])
        elif is_untested:  # runs have shown which limits it breaks, but not that the others hold
            stated["constraints"] = {
                name: each for name, each in stated["constraints"].items() if not each["satisfied"]
            }
        if not (replays and plan.mean):
            return
        # Over decades, a rule that suits one control may miss the layer at a range's end that another one has.
        if self._team.on_root(lambda: bool(last.findings.decades(whole=True))):
            stated["mean"] = replays.surveyed_mean(scenarios)
        elif not np.array_equal(plan.mean.points, first_rule(scenarios.distribution).points):
            stated["mean"] = replays.mean(scenarios, plan.mean)

    def _optimised(
        self, plan: Plan, point: RestartPoint | None, start: WarmStart | None, rough: bool = False
    ) -> Optimisation:
        scenarios = plan.scenarios
        worst = counted(sum(not scenario.share for scenario in scenarios), "worst case")
        self._team.listener.note(f"uncertain data: {counted(len(scenarios), 'scenario')}, with {worst}")
        self._team.diagnostics = [each for each in self._team.diagnostics if each.code != Code.CONTROL_ALTERNATES]
        try:
            optimisation = self._searched(plan, scenarios, point, start, rough)
        except Breakdown:
            if point:  # it may be of scenarios that were drawn in
                u = saved_control(self._problem.controls, self._run.restarts, point)
                scales = {key: point.record[key] for key in ("gradient_scale", "sizes", "smoothness", "calming")}
                start = WarmStart(self._problem, u, scales=scales)
            if not start:
                raise
            if "mean" not in self._of_nominal:
                begun = point and self.optimisation
                self._of_nominal["mean"] = begun.first_objective if begun else self._mean_under(scenarios, start.u)
            if not (from_safer := self._from_a_safer_start(plan, start, rough)):
                raise
            optimisation = from_safer
        if "mean" not in self._of_nominal:
            self._of_nominal["mean"] = optimisation.first_objective
        return optimisation

    def _searched(
        self, plan: Plan, scenarios: list[Planned], point: RestartPoint | None, start: WarmStart | None, rough: bool
    ) -> Optimisation:
        run = self._run
        functional = self._scenarios.functional(scenarios)
        noted = {SCENARIOS: plan.record | {"nominal": self._of_nominal}}
        self.optimisation = optimisation = Optimisation(
            run, self._problem, run.restarts, point, start=start, rough=rough, scenarios=functional, noted=noted
        )
        multipliers = optimisation.search().multipliers
        if optimisation.found and optimisation.status == "converged":
            gradient_on = partial(_gradient_on, self._scenarios, plan, multipliers)
            optimisation.found = replace(optimisation.found, gradient_on=gradient_on)
        return optimisation

    def _mean_under(self, scenarios: list[Planned], u: Array) -> float | None:
        """Gives the objective's mean, or None if one of the mean's own scenarios has no solution."""
        measured = try_measure(self._scenarios.functional([each for each in scenarios if each.share]), u)
        return measured[1] if measured else None

    def _from_a_safer_start(
        self, plan: Plan, start: WarmStart, rough: bool, most: int = 12, ahead: float = 1.5
    ) -> Optimisation | None:
        """Solves though the `start` runs away in a scenario, or gives None if the `most` attempts fail.

        The scenarios are drawn in to a share of their distance from the nominal values, until it does not. The optimum
        for those keeps their limits, so the way to it leads to safety. The next attempt starts further along that way,
        `ahead` of a straight line's need. If no limit holds the control back, it goes towards the default one.
        """
        reached, share, slope = 0.0, 0.5, np.zeros_like(start.u)
        for _ in range(most if plan.limits else 0):
            nearer = [each._replace(point=tuple(share * z for z in each.point)) for each in plan.scenarios]
            u = self._problem.controls.clip(start.u + ahead * (share - reached) * slope)
            try:
                optimisation = self._searched(plan, nearer, None, replace(start, u=u), rough or share < 1)
            except Breakdown:
                share = (reached + share) / 2
                continue
            if share == 1:
                return optimisation
            slope = (optimisation.continuation.u - start.u) / (share - reached)
            start, reached, share = optimisation.continuation, share, 1
        default = self._problem.start(default=True)
        for u in ((start.u + default) / 2, default):
            with suppress(Breakdown):
                return self._searched(plan, plan.scenarios, None, replace(start, u=u), rough)
        return None

    def _everywhere(self, u: Array) -> ControlsOn:
        values = self._problem.controls.unpack(u)
        return lambda problem: problem.controls.pack(values)

    def _share_a_basis(self, u: Array) -> None:
        self._scenarios.share_a_basis(self._everywhere(u), optimising=True)

    def _survey(self, u: Array) -> Survey:
        saved = self._run.survey_runs(self._problem, u)
        model = Model(self._scenarios, self._everywhere(u), saved)
        plan = self._plan or Plan(None)
        return Survey(self._problem, model, plan.rounds, [each.point for each in plan.scenarios if each.limits])

    def _revised(self, plan: Plan, optimisation: Optimisation, survey: Survey) -> Plan | None:
        """Gives the next plan, or None if this one has served, or cannot be met."""
        team, tables = self._team, self._problem.case.tables
        if optimisation.status == "infeasible":
            confidences = {key: table.confidence for key, table in keyed("constraint", tables.constraint)}
            return plan.narrowed(self._scenarios.distribution, confidences)
        if optimisation.status != "converged":
            return None
        survey.mean_of_rule = of_rule = self._run.figures["objective"]
        survey.refine(Demands(), whole=False)
        if following := team.on_root(lambda: plan.for_limits(survey.findings, optimisation.prices)):
            return following
        survey.refine(Demands(), whole=True)

        def revised() -> Plan | None:
            findings = survey.findings
            tolerance = 0.4 * findings.objective_tolerance
            return plan.for_limits(findings, optimisation.prices) or plan.for_mean(findings, of_rule, tolerance)

        return team.on_root(revised)

    def _conclude(self, plan: Plan, optimisation: Optimisation, judgement: Judgement) -> None:
        distribution = self._scenarios.distribution
        judgement.summary["scenarios"] = [
            {
                "values": distribution.values(np.array(scenario.point)),
                "share": scenario.share,
                "constraints": [key.removeprefix("constraint.") for key in scenario.limits],
            }
            for scenario in plan.scenarios
        ]
        judgement.summary |= {"rounds": plan.rounds, "nominal_optimum": self._of_nominal}
        judgement.summary |= {"groups": self._scenarios.groups.count, "basis": self._scenarios.sharing.summary}
        if objective := judgement.summary["objective"]:
            self.error_of_rule = abs(objective["mean"] - self._run.figures["objective"]) + objective["error"]
        broken = [key for key, limit in judgement.limits.items() if not limit["satisfied"]]
        if broken and optimisation.status == "converged":
            optimisation.status = "not converged"
            self._run.figures["reason"] = (
                f"{', '.join(broken)}: {plan.rounds} rounds of worst cases have not made it safe. Narrow the "
                "distributions, or leave fewer uncertain."
            )

    def _nominal_solution(self, u: Array) -> Solution:
        reduced = self._problem.reduced(self._run.scratch, constrained=True)
        state, self.nominal_terms = reduced.itemise(u)
        whole = cache(lambda: reduced.solution(state, reduced.differentiate(state)))
        tables, scheme = self._problem.case.tables, self._problem.scheme
        if tables.output.every or tables.exact.adjoint or tables.exact.control:
            return whole()

        def adjoint(index: int) -> Array:
            """No result shows it, so its sweep waits until it is read."""
            path = whole().adjoint
            assert path
            return path.read(index)

        return replace(reduced.solution(state), adjoint=Path(scheme.load_times, adjoint, scheme.nodes[-1]))

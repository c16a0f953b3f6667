"""The solve command."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from hpcocp.case.case import Case
from hpcocp.case.rules.accuracy import refuse_sheath_targets_on_open_steps
from hpcocp.discrete.march import March
from hpcocp.discrete.methods import method_to_solve
from hpcocp.discrete.problem import Problem
from hpcocp.errors import Interrupted, TooFewSteps
from hpcocp.expr.arrays import Array
from hpcocp.output.result import Result
from hpcocp.output.results import Results
from hpcocp.runtime.team import Team
from hpcocp.stepping.solution import Solution
from hpcocp.store.restart import RestartPoint
from hpcocp.store.trajectory import Recording
from hpcocp.studies.accuracy.cycles import follow_cycles
from hpcocp.studies.accuracy.judged import Care
from hpcocp.studies.accuracy.rounds import Round
from hpcocp.studies.accuracy.scenarios import Deciding
from hpcocp.studies.accuracy.worth import counting
from hpcocp.studies.optimisation import Optimisation
from hpcocp.studies.replay import carried
from hpcocp.studies.run import Options, Run, running
from hpcocp.studies.run_rounds import Rounds
from hpcocp.studies.warm_start import WarmStart

if TYPE_CHECKING:
    from hpcocp.studies.uncertain.robust import RobustSearch


def solve(team: Team, case: Case, options: Options) -> Result:
    with running(team, case, "solve", options) as run:
        method_to_solve(case)
        refuse_sheath_targets_on_open_steps(case)
        point = run.resume_from(run.restarts)
        if result := run.finished_before():
            return result
        rounds = Rounds(run, point, partial(_Optimum, run, _robust_search(run)), _follow_tuned_loops)
        optimum = rounds.outcome()
        with optimum.saving_if_interrupted():
            optimum.finish()
        for constraint in run.figures["constraints"]:
            constraint["price"] = optimum.prices.get(f"constraint.{constraint['name']}")
        return rounds.conclude(optimum.status)


def _robust_search(run: Run) -> "RobustSearch | None":
    if not run.case.uncertain:
        return None
    from hpcocp.studies.uncertain.robust import RobustSearch  # slow to import

    return RobustSearch(run)


class _Optimum:
    """One round's optimisation, from the case's starts, a restart point, or the `start` that the last one has left.

    A `robust` search finds one control for all uncertain data. The state and the `terms` are still the nominal ones.
    """

    states: Recording | None = None  # beside an optimisation, one more sweep is nothing

    def __init__(
        self,
        run: Run,
        robust: "RobustSearch | None",
        problem: Problem,
        point: RestartPoint | None,
        start: WarmStart | None,
        care: Care,
    ) -> None:
        self._run = run
        self.problem = problem
        robust = None if care is Care.NOMINAL else robust
        rough = care is not Care.FULL
        optimisation = None
        try:
            if robust:
                self._solution = robust.solve(problem, point, start, rough)
            else:
                optimisation = Optimisation(run, problem, run.restarts, point, start=start, rough=rough)
                self._solution = optimisation.solve()
        except Interrupted:
            stopped = robust.optimisation if robust else optimisation
            if stopped and (best := stopped.best) is not None:
                self._write_best(best, stopped.smoothness)
            raise
        optimisation = robust.optimisation if robust else optimisation
        assert optimisation
        self.u = problem.controls.pack(self._solution.controls)
        self.terms = robust.nominal_terms if robust else run.figures["objective_terms"]
        self._optimisation = optimisation
        self.status = optimisation.status
        self.prices = optimisation.prices
        self.worth = counting(run.case.tables, self.terms, optimisation.prices_in_time)
        self.found = optimisation.found
        self.is_rough = optimisation.is_rough
        self.has_iterations_left = optimisation.has_iterations_left
        self._judgement = robust.judgement if robust else None  # of an earlier round, if this one is unsurveyed
        self.is_unsurveyed = bool(run.case.uncertain) and not (robust and robust.is_judged)
        self.error_of_rule = robust.error_of_rule if robust else 0.0

    def finish(self) -> None:
        self._run.figures |= self.results.finish()
        if self._judgement:
            self._judgement.write(self.results.recorder, self.terms, self.scenarios)
        self._run.figures["ratings"] = self._optimisation.ratings(self._solution.controls)

    @cached_property
    def scenarios(self) -> list[Deciding]:
        deciding = self._judgement.summary["deciding"] if self._judgement else ()
        return [Deciding(self.problem, entry, self.controls_on, self._run.scratch) for entry in deciding]

    def controls_on(self, problem: Problem) -> Array:
        return carried(self.problem, self._solution.controls, problem)

    @contextmanager
    def saving_if_interrupted(self) -> Iterator[None]:
        """The restart point is written already."""
        try:
            yield
        except Interrupted:
            self._write_best(self.u, self._solution.smoothness)
            raise

    def _write_best(self, u: Array, smoothness: dict[str, float]) -> None:
        problem = self.problem
        unswept = March(problem, u, self._run.scratch).path
        solution = Solution(unswept, None, None, problem.controls.unpack(u), None, smoothness=smoothness)
        with suppress(TooFewSteps):  # such controls would not replay
            problem.results(solution, None).write_best(self._run.folder)

    @cached_property
    def results(self) -> Results:
        if self.problem.stepper.lean:
            return self._with_stress()
        results = self.problem.results(self._solution, self._run.folder)
        results.replay()
        return results

    def _with_stress(self) -> Results:
        """The optimiser has not needed the stress, so one more sweep finds it."""
        problem = self.problem.on(self.problem.discretisation, lean=False)
        march = March(problem, self.u, self._run.scratch)
        results = problem.results(replace(self._solution, state=march.path), self._run.folder)
        march.run(results.recorder.record)
        return results


def _follow_tuned_loops(optimum: _Optimum) -> Round | None:
    """Tuned gains may have made a loop oscillate, which the steps have hidden from the optimiser."""
    return follow_cycles(optimum.problem, optimum.controls_on)

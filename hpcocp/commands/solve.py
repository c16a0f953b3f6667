"""The solve command."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from hpcocp.case.case import Case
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
from hpcocp.studies.accuracy.rounds import Round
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
        point = run.resume_from(run.restarts)
        if result := run.finished_before():
            return result
        rounds, optimum = _in_rounds(run, point)
        with optimum.saving_if_interrupted():
            optimum.finish()
        for constraint in run.figures["constraints"]:
            constraint["price"] = optimum.prices.get(f"constraint.{constraint['name']}")
        return rounds.conclude(optimum.status)


def _in_rounds(run: Run, point: RestartPoint | None) -> tuple[Rounds["_Optimum"], "_Optimum"]:
    """Open grids are chosen for the nominal values first, as a round of scenarios takes many times as long."""
    nominal = partial(_Optimum, run)
    if not run.case.uncertain:
        rounds = Rounds(run, point, nominal, _follow_tuned_loops)
        return rounds, rounds.outcome()
    from hpcocp.studies.uncertain.robust import SCENARIOS, RobustSearch  # slow to import

    robust = partial(_RobustOptimum, RobustSearch(run), run)
    tables = run.case.tables
    if not (tables.has_open_mesh or tables.has_open_steps) or (point and SCENARIOS in point.record):
        rounds = Rounds[_Optimum](run, point, robust, _follow_tuned_loops)
        return rounds, rounds.outcome()
    rounds = Rounds(run, point, nominal, _follow_tuned_loops)
    rounds.outcome()
    return rounds, rounds.then(robust, "for the uncertain data: ")


class _Optimum:
    """One round's optimisation, from the case's starts, a restart point, or the `start` that the last one has left."""

    states: Recording | None = None  # beside an optimisation, one more sweep is nothing

    def __init__(
        self, run: Run, problem: Problem, point: RestartPoint | None, start: WarmStart | None, rough: bool
    ) -> None:
        self._run = run
        self.problem = problem
        optimisation = Optimisation(run, problem, run.restarts, point, start=start, rough=rough)
        try:
            self._solution = optimisation.solve()
        except Interrupted:
            if (best := optimisation.best) is not None:
                self._write_best(best, optimisation.smoothness)
            raise
        self._take(optimisation, run.figures["objective_terms"])

    def _take(self, optimisation: Optimisation, terms: dict[str, float]) -> None:
        self.u = self.problem.controls.pack(self._solution.controls)
        self.terms = terms
        self.status = optimisation.status
        self.prices = optimisation.prices
        self.found = optimisation.found
        self.is_rough = optimisation.is_rough
        self.has_iterations_left = optimisation.has_iterations_left

    def finish(self) -> None:
        self._run.figures |= self.results.finish()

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


class _RobustOptimum(_Optimum):
    """One round's search for a control that suits all data. Its state and its `terms` are those of the nominal ones."""

    def __init__(
        self,
        search: "RobustSearch",
        run: Run,
        problem: Problem,
        point: RestartPoint | None,
        start: WarmStart | None,
        rough: bool,
    ) -> None:
        self._run = run
        self.problem = problem
        try:
            self._solution = search.solve(problem, point, start)
        except Interrupted:
            if search.optimisation and (best := search.optimisation.best) is not None:
                self._write_best(best, {})
            raise
        assert search.optimisation
        self._take(search.optimisation, search.nominal_terms)
        self.judgement = search.judgement

    def finish(self) -> None:
        super().finish()
        self.judgement.write(self.results.recorder.times, self.terms)


def _follow_tuned_loops(optimum: _Optimum) -> Round | None:
    """Tuned gains may have made a loop oscillate, which the steps have hidden from the optimiser."""
    return follow_cycles(optimum.problem, optimum.controls_on)

"""One optimisation, from its start or a restart point to a solution, with every iteration committed to disk."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcocp.discrete.methods import Method, method_to_solve
from hpcocp.discrete.problem import Problem
from hpcocp.errors import Breakdown, Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional import scaling
from hpcocp.functional.reduced import Iterate, ReducedFunctional, is_quadratic, iterate_at
from hpcocp.functional.scenarios import ScenarioFunctional
from hpcocp.functional.swept import SweptFunctional
from hpcocp.hessians.entry import NewtonModel
from hpcocp.optimize import selector, tao
from hpcocp.optimize.probing import Probing
from hpcocp.optimize.progress import Infeasible, Progress
from hpcocp.optimize.selector import Strategy
from hpcocp.optimize.verdict import GAP, SETTLED, Judge, reference_of
from hpcocp.output.controls import BEST
from hpcocp.runtime.policy import ITERATIVE_TOLERANCE
from hpcocp.stepping.solution import Solution
from hpcocp.store.restart import RestartPoint, Restarts, Stored
from hpcocp.studies import calibration, iterates
from hpcocp.studies.accuracy.quantities import Prices
from hpcocp.studies.calming import Calming
from hpcocp.studies.history import History
from hpcocp.studies.last_program import LastProgram, Ratings, ratings
from hpcocp.studies.replay import first_controls
from hpcocp.studies.run import Run
from hpcocp.studies.settling import Settling, is_roughly_done, may_settle
from hpcocp.studies.warm_start import WarmStart

_SOLVES_BETWEEN = (ITERATIVE_TOLERANCE, 1e-7)  # a linear problem's gradient is as exact as its solves
_ROUGH = 1e-3  # the optimality and the gap that will do on grids that are not the last
_ASKED_FOR = "solver.method asks for it"


class Optimisation:
    """Solves, and again while calming or a smoothness asks for it. `prices` are the constraints' at the optimum.

    If it may be `rough`, it stops well short of the case's tolerance, and `is_rough` then tells whether it did.
    With `scenarios` it minimises their mean, and not the problem's objective. Restart points hold what is `noted`.
    """

    def __init__(
        self,
        run: Run,
        problem: Problem,
        restarts: Restarts,
        point: RestartPoint | None,
        quiet: bool = False,
        start: WarmStart | None = None,
        rough: bool = False,
        scenarios: ScenarioFunctional | None = None,
        noted: Mapping[str, Any] | None = None,
    ) -> None:
        self._run = run
        self._problem = problem
        self._point = point
        self._team = problem.team
        self._reduced = scenarios or problem.reduced(run.scratch, constrained=True)
        self._noted = noted or {}
        record = point.record if point else start.scales if start else {}
        self._history = History(run, problem, restarts, record, quiet)
        self._settings = tao.with_options(problem.case.tables.solver)
        self._tolerance = self._settings.tolerance
        # A quadratic problem takes as few steps to any tolerance, and a smoothness is chosen by its exact optimum.
        is_slow = self._reduced.nonlinearity or self._reduced.state_constraints
        fits_smoothness = any(control.smoothness == "auto" for control in problem.case.tables.control)
        self.is_rough = bool(rough and is_slow and not fits_smoothness)
        if self.is_rough:
            self._settings = self._settings.model_copy(update={"tolerance": max(self._tolerance, _ROUGH)})
        self._resumed = iterates.load(self._reduced, restarts, point) if point else None
        self._warm = start
        self._start = start.u if start else None if point else first_controls(problem)
        self._latest: Progress | None = None
        self._last_program: LastProgram | None = None  # once the search has converged, for the ratings
        self.found: WarmStart | None = None  # the result, for another round to begin with
        self.has_iterations_left = True
        self._first_model: NewtonModel | None = None  # that has estimated the first gradient, for the first loop
        self.status = "not converged"
        self.prices: dict[str, float] = {}
        self.prices_in_time: Prices = {}
        self._sizes: dict[str, float] = record.get("sizes", {})  # of `scaling.py`
        self.smoothness: dict[str, float] = record.get("smoothness", {})  # where it is "auto"
        self._calming = Calming(problem, run.scratch, record.get("calming"))
        # A study of convergence needs exact optima.
        settles = may_settle(problem.case.tables) and not (quiet or scenarios)
        self._settling = Settling(problem, run.scratch) if settles else None

    def solve(self) -> Solution:
        """Searches, and gives the result with its state and its adjoint."""
        method = method_to_solve(self._problem.case)
        if method.direct:
            self._open(method)
            self._history.strategies[:] = [{"name": self._settings.method, "iterations": 0, "reason": _ASKED_FOR}]
            return self._solve_directly(method)
        found = self.search()
        reduced = self._reduced
        assert isinstance(reduced, SweptFunctional)
        result = reduced.settle(found)
        uncertainty = None
        is_told = self.status == "converged" and not (self._history.quiet or self.is_rough)
        if is_told and self._problem.case.tables.measurement:
            uncertainty = calibration.estimate(reduced, result)
        return replace(reduced.solution(result.state, result), uncertainty=uncertainty, smoothness=self.smoothness)

    def _open(self, method: Method) -> Strategy | None:
        """Gives the first strategy, and clears the folder for the run."""
        # A refusal must cost no old results.
        strategy = selector.first_strategy(self._reduced, self._settings) if method.selects else None
        if self._reduced.control_constraints and self._start is not None:
            self._reduced.control_constraints.refuse_contradictions(self._start)
        self._run.begin(BEST)
        for key in ("reason", "calmest"):  # of an earlier round
            self._run.figures.pop(key, None)
        self._history.begin()
        return strategy

    def search(self) -> Iterate:
        """Gives the optimum, or the best iterate. The method must be one that iterates."""
        settings = self._settings
        method = method_to_solve(self._problem.case)
        strategy = self._open(method)
        if settings.method == "newton" and is_quadratic(self._reduced):
            self._reduced.request_accuracy(float(np.clip(settings.tolerance / 10, *_SOLVES_BETWEEN)))
        progress = self._resume() if self._point else self._begin(strategy)
        stalled = self._iterate(method, progress)
        if self.smoothness:
            progress, stalled = self._fit_smoothness(method, progress, stalled)
        return self._conclude(*self._calm(method, progress, stalled))

    def ratings(self, controls: Mapping[str, Array]) -> Ratings:
        """Gives each actuator's peak in these `controls`, and the least that would do."""
        if self.status != "converged":
            return {}
        blocks = self._reduced.controls.blocks
        return ratings(self._problem.case, blocks, controls, self._last_program, len(self._history.rows))

    def _calmest(self, progress: Progress) -> Iterate | None:
        """Gives the calmest of the controls that are as good as the optimum, if that is another."""
        tables = self._problem.case.tables
        is_told = progress.converged and not (self._history.quiet or self.is_rough or tables.measurement)
        has_fields = any(block.vertices for block in self._reduced.controls.blocks)
        if not is_told or has_fields or tables.solver.method != "newton":
            return None
        program = LastProgram(progress, self._calming)
        if tables.output.accuracy and isinstance(self._reduced, SweptFunctional):
            self._last_program = program
        error_at = partial(self._settling.priced_error, prices=self.prices) if self._settling else None
        if not (found := program.calmest(progress, error_at)):
            return None
        self._run.figures["calmest"] = {"loss": found.loss, "allowed": found.allowed}
        optimum = progress.current
        return self._reduced.differentiate(found.state, optimum.multipliers, optimum.control_multipliers)

    def _result(self, progress: Progress) -> Iterate:
        """A restart point holds the calmest controls beside the optimum, from which a resumed run finds them again."""
        calmest = self._calmest(progress)
        if calmest or (self._point and iterates.has(self._point, iterates.CALMEST)):
            record, arrays = self._to_save(progress)
            arrays |= iterates.of_controls(self._reduced.controls, calmest.u, iterates.CALMEST) if calmest else {}
            self._history.save(record, arrays)
        return calmest or progress.current

    @property
    def continuation(self) -> WarmStart:
        """The result as the start of a search under other constraints on the same grids, with the jumps' prices."""
        assert self.found
        scales = self.found.scales | {"calming": self._calming.record}
        return WarmStart(self._problem, self.found.u, scales=scales)

    @property
    def first_objective(self) -> float:
        return self._history.rows[0][1]

    @property
    def best(self) -> Array | None:
        """The best controls so far, if any are known."""
        if self._latest:
            return self._latest.best.u
        return self._resumed[0].u if self._resumed else start.u if (start := self._warm or self.found) else None

    def _iterate(self, method: Method, progress: Progress) -> Stalled:
        """Runs one TaoSolve, and gives the reason that holds if the progress has not converged."""
        probed = self._reduced.nonlinearity and not self._calming.record
        across = not (self._warm and self._warm.is_infeasible)
        return tao.Host(
            self._reduced,
            progress,
            begin=lambda: self._loop(method, progress),
            objective=lambda at: sum(self._calming.unpriced(at).values()),
            probing=Probing(first_controls(self._problem), self._problem.case.placing, across) if probed else None,
        ).run()

    def _loop(self, method: Method, progress: Progress) -> tao.Loop:
        if self._calming.record:  # not every method and strategy can handle the jumps' price
            named = selector.strategies().get(self._settings.strategy)
            strategy = named.name if named and not named.obstacle(self._reduced) else "auto"
            progress.settings = self._settings.model_copy(update={"method": "newton", "strategy": strategy})
        elif not method.selects:
            assert method.loop
            progress.begin(self._settings.method, _ASKED_FOR)
            return method.loop(self._reduced, progress)
        model, self._first_model = self._first_model, None
        return selector.Selector(self._reduced, progress, model)

    def _calm(self, method: Method, progress: Progress, stalled: Stalled) -> tuple[Progress, Stalled]:
        """Solves again from the last optimum, for as long as that has a sawtooth to lose."""
        while progress.budget > 0:
            solved = progress.converged or progress.paused
            if at := self._calming.next_start(progress.current, solved):
                self._derive_functional()
                start = self._reduced.differentiate(at.state, at.multipliers, at.control_multipliers)
                progress = self._progress(progress.judge.reference, start)
                progress.begin("calming", self._calming.reason)
                progress.commit(start)  # it may be the result already, which a restart point must hold
            elif progress.paused:
                progress.paused = False
            else:
                break
            stalled = self._iterate(method, progress)
        return progress, stalled

    def _derive_functional(self) -> None:
        """Goes on with the functional that has the current metric, smoothness and jump costs."""
        controls = self._reduced.controls.smoothed(self.smoothness, self._calming.jump_costs)
        self._reduced = self._reduced.with_controls(scaling.scaled(controls, self._sizes) if self._sizes else controls)

    def _fit_smoothness(self, method: Method, progress: Progress, stalled: Stalled) -> tuple[Progress, Stalled]:
        """Solves again and again, each time from the last optimum."""
        assert isinstance(self._reduced, SweptFunctional)
        first = self.smoothness
        factors = calibration.smoothness_factors(calibration.readings_of(self._reduced))
        next(factors)
        with suppress(StopIteration):
            while progress.budget > 0:
                chi_squared = calibration.chi_squared(progress.current.terms)
                factor = factors.send(chi_squared)
                news = f"chi^2 is {chi_squared:.4g}; next the smoothness is {factor:.3g} times the first"
                self._team.listener.note(news)
                self.smoothness = {name: factor * value for name, value in first.items()}
                self._derive_functional()
                progress = self._progress(progress.judge.reference, self._reduced.differentiate(progress.current.state))
                stalled = self._iterate(method, progress)
        return progress, stalled

    def _conclude(self, progress: Progress, stalled: Stalled) -> Iterate:
        settling = self._settling
        settled = settling.why(progress.current.u) if settling and progress.converged else None
        if progress.converged:
            self.status = "converged"
            self.prices = _prices(self._reduced, progress.current)
            self.prices_in_time = _prices_in_time(progress.current)
        else:
            self._run.figures["reason"] = str(stalled)
            if isinstance(stalled, Infeasible):
                self.status = "infeasible"
            # Of two controls with the least violation, the later has the better objective.
            as_good = progress.current.state.violation <= (1 + SETTLED) * progress.best.state.violation
            if not (self.status == "infeasible" and as_good):
                progress.replace(progress.best)
        optimum = progress.current
        self.is_rough &= progress.optimality > self._tolerance or progress.gap > GAP or not progress.converged
        self.is_rough &= self.status != "infeasible" and not settled  # no tolerance has a part in those
        self.has_iterations_left = progress.converged or progress.budget > 0
        result = self._result(progress)
        # The multipliers of an unfinished search may be those of the violation, which are no prices.
        are_prices = progress.converged and isinstance(self._reduced, SweptFunctional)  # and they are the problem's
        duals = (result.multipliers, result.control_multipliers) if are_prices else ((), None)
        scales = {"gradient_scale": progress.judge.reference, "sizes": self._sizes, "smoothness": self.smoothness}
        estimate = settling.estimate_at(result.u) if settling else None
        # Finer grids start from the optimum, which the multipliers belong to. A survey must see the result.
        u = optimum.u if are_prices else result.u
        self.found = WarmStart(self._problem, u, *duals, scales, self.status == "infeasible", estimate)
        self._latest = self._warm = None  # their iterates are large
        terms = self._calming.unpriced(result)
        self._history.note(sum(terms.values()), progress.optimality, objective_terms=terms)
        self._calming.warn(result.u)
        self._run.figures["gap"] = progress.gap if result.state.feasible else None
        if settling:
            self._run.figures["settled"] = settled
        return result

    def _solve_directly(self, method: Method) -> Solution:
        assert method.direct
        problem = self._problem
        controls = problem.controls
        outcome = method.direct(problem.case, problem.stepper.model.setting, problem.scheme, self._reduced)
        self.found = WarmStart(problem, controls.pack(outcome.solution.controls))
        arrays = iterates.of_controls(controls, self.found.u)
        self._history.commit(outcome.terms, outcome.optimality, {}, arrays)
        gap = outcome.gain / (sum(map(abs, outcome.terms.values())) or 1)
        self._run.figures |= {"unknowns": outcome.unknowns, "gap": gap}
        if outcome.optimality <= self._settings.tolerance and gap <= GAP:
            self.status = "converged"
        else:
            self._run.figures["reason"] = "round-off is in the way. Use fewer cells, or raise solver.tolerance."
        return outcome.solution

    def _reference(self, start: Array, strategy: Strategy | None = None) -> tuple[float, Iterate]:
        """Gives the gradient's size at the default start, so a good start tightens no test, and the first iterate."""
        reduced = self._reduced
        default = self._problem.start(default=True)
        default = default if self._team.any(not np.array_equal(start, default)) else start
        rescaled = reduced.controls.costless or self._problem.case.tables.measurement
        if strategy and default is start and (differentiate := strategy.chosen(reduced)[0].differentiate):
            first = differentiate(reduced, reduced.simulate(default), (), None)
        elif strategy and default is start and not rescaled:
            self._first_model, first = selector.first_iterate(strategy, reduced, reduced.simulate(default))
        else:
            try:
                first = iterate_at(reduced, default)
            except Breakdown:  # a reaction may run away without the cooling that the start gives
                if default is start:
                    raise
                first = iterate_at(reduced, default := start)
        if rescaled:
            self._sizes = scaling.measure(reduced, first)
            self.smoothness = calibration.first_smoothness(self._problem, self._sizes)
            self._derive_functional()
            reduced = self._reduced
        if self.smoothness:
            first = reduced.differentiate(first.state)
        reference = reference_of(reduced, first)
        if default is not start:
            del first, default  # a control in space and time is large
            first = iterate_at(reduced, start)
        return reference or reference_of(reduced, first), first

    def _progress(self, reference: float, first: Iterate, is_resumed: bool = False) -> Progress:
        judge = Judge(self._reduced, reference, self._history.rows[0][1] if self._history.rows else first.objective)
        done = max(len(self._history.rows) - 1, 0)
        last = self._latest
        self._latest = Progress(
            self._reduced, judge, first, self._settings, done, self._record, self._history.strategies
        )
        if last:  # a linearisation holds no regularisation, which is all that has changed
            self._latest.model, self._latest.modelled_at = last.model, last.modelled_at
        self._latest.allowed_gap = _ROUGH if self.is_rough else GAP
        since = 0 if is_resumed else done  # the few steps after a resume are no witness
        self._latest.has_settled = lambda progress: self._has_settled(progress, self._history.rows[since:])
        return self._latest

    def _has_settled(self, progress: Progress, rows: Sequence[Sequence[float]]) -> bool:
        if self.is_rough and is_roughly_done(progress, rows):
            return True
        return bool(self._settling and self._settling.has_settled(progress, rows))

    def _begin(self, strategy: Strategy | None) -> Progress:
        assert self._start is not None
        if warm := self._warm:
            self._derive_functional()
            state = self._reduced.simulate(warm.u)
            if strategy and warm.scales["gradient_scale"] and is_quadratic(self._reduced) and not self._sizes:
                self._first_model, first = selector.first_iterate(strategy, self._reduced, state)
            else:
                first = self._reduced.differentiate(state, warm.multipliers, warm.control_multipliers)
            reference = warm.scales["gradient_scale"] or reference_of(self._reduced, first)
        else:
            reference, first = self._reference(self._start, strategy)
        self._start = None
        progress = self._progress(reference, first)
        self._record(progress)
        return progress

    def _resume(self) -> Progress:
        assert self._point and self._resumed
        self._team.listener.note(f"Resuming after iteration {len(self._history.rows) - 1}.")
        self._history.note(*self._history.rows[-1][1:3])
        self._derive_functional()
        if (reference := self._point.record.get("gradient_scale")) is None:
            reference, _ = self._reference(first_controls(self._problem))
        *best, current = (
            self._reduced.differentiate(self._reduced.simulate(saved.u), saved.multipliers, saved.control_multipliers)
            for saved in self._resumed
        )
        progress = self._progress(reference, best[0] if best else current, is_resumed=True)
        progress.replace(current, self._resumed[-1].learnt)
        self._resumed = None
        return progress

    def _to_save(self, progress: Progress) -> tuple[dict[str, Any], dict[str, Stored]]:
        record, arrays = iterates.to_save(self._reduced, progress)
        record |= {"sizes": self._sizes, "smoothness": self.smoothness, "calming": self._calming.record, **self._noted}
        return record, arrays

    def _record(self, progress: Progress) -> None:
        self._history.commit(self._calming.unpriced(progress.current), progress.optimality, *self._to_save(progress))
        objectives = [row[1] for row in self._history.rows[progress.done :]]
        if progress.budget > 0 and not progress.converged:
            progress.paused |= self._calming.is_overdue(progress.current, objectives)


def _prices(reduced: ReducedFunctional, at: Iterate) -> dict[str, float]:
    """Sums the multipliers of each constraint."""
    prices = {constraint.case_key: 0.0 for constraint in reduced.state_constraints}
    for given in at.multipliers:
        prices[given.constraint.case_key] += given.price
    if rows := at.state.control_excesses:
        multipliers = 0 * rows.excesses if at.control_multipliers is None else at.control_multipliers
        prices |= {key: float(part.sum()) for key, part in rows.by_key(multipliers).items()}
    return prices


def _prices_in_time(at: Iterate, slight: float = 1e-6) -> Prices:
    """Leaves out the times that have a `slight` share of a limit's price, and a minimax or a spread objective."""
    rows: dict[str, list[Array]] = {}
    for given in at.multipliers:
        if given.price > 0 and not given.constraint.weight:
            table = np.column_stack([given.constraint.times, given.by_time])
            rows.setdefault(given.constraint.case_key, []).append(table[given.by_time > slight * given.price])
    return {key: np.vstack(of_scenarios) for key, of_scenarios in rows.items()}

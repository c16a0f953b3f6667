"""The simulate command: one forward sweep that feeds the results as it goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcocp.case.case import Case
from hpcocp.diagnostics import Code
from hpcocp.discrete.march import March
from hpcocp.discrete.problem import Problem
from hpcocp.errors import Interrupted
from hpcocp.expr.arrays import Array
from hpcocp.functional.structure import terms_of
from hpcocp.output.files import xdmf
from hpcocp.output.result import Result
from hpcocp.runtime.team import Team
from hpcocp.stepping.solution import Solution, stepwise_path
from hpcocp.store import upgrade
from hpcocp.store.raw import partial
from hpcocp.store.restart import RestartPoint, Stored
from hpcocp.store.trajectory import Recording, Scratch
from hpcocp.studies.accuracy.judged import Care
from hpcocp.studies.accuracy.quantities import Prices
from hpcocp.studies.accuracy.scenarios import Deciding
from hpcocp.studies.replay import first_controls
from hpcocp.studies.run import Options, Run, running
from hpcocp.studies.run_rounds import Rounds
from hpcocp.studies.warm_start import WarmStart


def simulate(team: Team, case: Case, options: Options) -> Result:
    with running(team, replace(case, simulated=True), "simulate", options) as run:
        point = run.resume_from(run.restarts)
        if result := run.finished_before():
            return result
        deciding: list[dict[str, Any]] = []
        rounds = Rounds(run, point, lambda problem, point, _, care: _Simulation(run, problem, point, care, deciding))
        rounds.outcome().finish()
        return rounds.conclude("simulated")


@dataclass
class _Simulation:
    """One round's sweep, from the start or a restart point to the last step."""

    run: Run
    problem: Problem
    point: RestartPoint | None
    care: Care
    deciding: list[dict[str, Any]]  # the scenarios of the run's last survey, which a rough round makes do with
    seconds_between_saves: float = 2.0  # at least
    share_for_saves: float = 0.03  # of its time, at most
    # Nothing is optimised.
    found: WarmStart | None = None
    is_rough: bool = False
    has_iterations_left: bool = True
    error_of_rule: float = 0.0
    worth: Prices = field(default_factory=dict)

    def __post_init__(self) -> None:
        run = self.run
        problem = self.problem
        self.u = first_controls(problem)
        self._team = run.team
        self._march = march = March(problem, self.u, run.scratch)
        self._objectives = [objective.bind(march.recurrence.u) for objective in problem.objectives]
        self._values = np.zeros(len(self._objectives))  # this rank's part
        self._due = time.monotonic() + self.seconds_between_saves
        self._recorded = {k: v for k, v in run.other_keys.items() if k.startswith(("output.", "exact."))}
        self._recorded.pop("output.accuracy", None)
        point = self.point if self.point and self._fits(self.point) else None
        run.begin()
        stepwise = stepwise_path(problem.scheme, march.levels.__getitem__) if problem.scheme.staggered else None
        solution = Solution(march.path, stepwise, None, problem.controls.unpack(self.u), None)
        self.results = problem.results(solution, run.folder, self._offsets(point), taking=march.recurrence)
        self.states: Recording | None = None
        if (grid := problem.case.tables.time) and grid.has_tolerance and not point:
            self.states = Scratch(run.team, run.scratch).trajectory(problem.space.size).record()
        if point:
            self._restore(point)
        else:
            self._save()
        with self.saving_if_interrupted():
            march.run(self._visit)
        terms = terms_of(problem.applied_controls, self.u, self._objectives, self._team.sum(self._values))
        self.terms = self.results.recorder.bound_terms() | terms
        is_last = self.care is Care.FULL or (self.care is Care.ROUGH and not self.deciding)
        self.is_unsurveyed = bool(run.case.uncertain) and not is_last
        self._judgement = None
        if run.case.uncertain and is_last:
            from hpcocp.studies.uncertain.judgement import of_starts  # slow to import

            with self.saving_if_interrupted():
                self._judgement = of_starts(run, problem)
            self.deciding[:] = self._judgement.summary["deciding"]
            if objective := self._judgement.summary["objective"]:
                self.error_of_rule = objective["error"]

    @cached_property
    def scenarios(self) -> list[Deciding]:
        return [Deciding(self.problem, entry, first_controls, self.run.scratch) for entry in self.deciding]

    @contextmanager
    def saving_if_interrupted(self) -> Iterator[None]:
        try:
            yield
        except Interrupted:
            self._save()
            raise

    def finish(self) -> None:
        """Writes the results. Under uncertain data the objective is its mean, as for a solve."""
        with self.saving_if_interrupted():
            self.run.figures |= self.results.finish()
        terms = self.terms
        if self._judgement:
            self._judgement.write(self.results.recorder, terms, self.scenarios)
            terms = objective["terms"] if (objective := self._judgement.summary["objective"]) else terms
        self.run.figures |= {"objective": sum(terms.values()), "objective_terms": terms}

    def _fits(self, point: RestartPoint) -> bool:
        """What was recorded up to the point cannot be recorded again in another way."""
        unfinished = partial(self.run.folder.path / xdmf.HDF5)
        state = point.arrays["state"]
        has_fields = (state["rows"], state["columns"]) == (len(self._saved_rows(point)), self.problem.space.total)
        if (solid := self.problem.stepper.stress_history) and "solid" in point.arrays:
            has_fields &= point.arrays["solid"]["columns"] == solid.space.total
        reason = None
        if point.record["recorded"] != self._recorded:
            reason = "[output] or [exact] has changed"
        elif self.problem.stepper.stress_history and "solid" not in point.arrays:
            reason = "the restart point lacks the body's strains"
        elif not has_fields:
            reason = "the restart point has other nodes or fields than this version gives the case"
        if reason:
            self._team.warn(Code.RESTARTED, f"{reason}, so the simulation starts again from its first step.")
            return False
        return "offsets" not in point.arrays or self._team.on_root(unfinished.is_file)

    def _offsets(self, point: RestartPoint | None) -> Array | None:
        if point is None or "offsets" not in point.arrays:
            return None
        offsets = np.empty((point.arrays["offsets"]["rows"], point.arrays["offsets"]["columns"]))
        self.run.restarts.load(point, {"offsets": Stored(offsets)})
        return offsets.astype(np.int64)

    def _stored(self, level: Array, values: Array) -> dict[str, Stored]:
        space = self.problem.space
        tables = {name: Stored(table.reshape(1, -1)) for name, table in self.results.recorder.tables.items()}
        layout = self.problem.stepper.layout
        if solid := self.problem.stepper.stress_history:
            tables["solid"] = Stored(solid.vectors_in(level), solid.space.slabs)
        if layout.scalars:
            tables["controllers"] = Stored(level[None, -layout.scalars :])
        return tables | {"state": Stored(layout.fields(level), space.slabs), "objectives": Stored(values[None, :])}

    def _saved_rows(self, point: RestartPoint) -> list[int]:
        return upgrade.fields_of_level(self.problem.stepper.layout.names, point.arrays["state"]["rows"])

    def _restore(self, point: RestartPoint) -> None:
        step = self._march.step = point.record["step"]
        level = self._march.levels.pop(0).copy()
        stored = self._stored(level, self._values)
        blocks, slabs = stored["state"]
        rows = self._saved_rows(point)
        saved = np.empty((len(rows), self.problem.space.size))
        stored["state"] = Stored(saved, slabs)
        self.run.restarts.load(point, {name: stored[name] for name in stored if name in point.arrays})
        for row, values in zip(rows, saved, strict=True):
            blocks[row] = values
        self._values *= self._team.rank == 0
        self._march.levels[step] = level
        self._team.listener.note(f"Resuming after step {step}.")

    def _save(self) -> None:
        started = time.monotonic()
        step = self._march.step
        arrays = self._stored(self._march.levels[step], self._team.sum(self._values))
        if writer := self.results.writer:
            writer.flush()
            arrays["offsets"] = Stored(writer.offsets.astype(float))
        self.run.save(self.run.restarts, self.problem, {"step": step, "recorded": self._recorded}, arrays)
        now = time.monotonic()
        self._due = now + max(self.seconds_between_saves, (now - started) / self.share_for_saves)

    def _visit(self, m: int) -> None:
        march = self._march
        levels = (march.levels[m], march.levels[m + 1])
        self._values += [objective.value(m, levels) for objective in self._objectives]
        if self.states:
            self.states.write(m + 1, self.problem.stepper.layout.state(levels[1]))
        if m < march.path.pieces:
            self.results.recorder.record(m)
        if self._team.any(time.monotonic() > self._due):
            self._save()

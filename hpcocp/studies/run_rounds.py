"""The rounds of a run: how each problem is taken on, and the rules that solve and simulate share."""

import gc
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from hpcocp.case.case import Case
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.discrete.degree import highest_degree
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.methods import method_for
from hpcocp.discrete.problem import Body, Problem
from hpcocp.errors import InputError, Interrupted, RunError, TooCoarse, TooFewSteps, blame, quoted
from hpcocp.mesh.adapt import write_mesh
from hpcocp.mesh.sources.made import MadeMesh
from hpcocp.output.result import Result
from hpcocp.runtime.team import Resource
from hpcocp.store.restart import RestartPoint
from hpcocp.store.trajectory import Scratch
from hpcocp.studies import needs
from hpcocp.studies.accuracy.choice import Choice
from hpcocp.studies.accuracy.control_steps import ControlSteps
from hpcocp.studies.accuracy.corners import follow_recipes
from hpcocp.studies.accuracy.cycles import follow_cycles
from hpcocp.studies.accuracy.judged import Care, Judged
from hpcocp.studies.accuracy.remedies import Remedies
from hpcocp.studies.accuracy.rounds import Round, Rule, in_rounds
from hpcocp.studies.accuracy.safeguarding import Safeguarding
from hpcocp.studies.accuracy.scenarios import warn_of
from hpcocp.studies.accuracy.splitting import split_long_steps
from hpcocp.studies.accuracy.time_grid import first_steps
from hpcocp.studies.replay import first_controls, stored_run
from hpcocp.studies.run import Run
from hpcocp.studies.warm_start import WarmStart


def take_on(run: Run, case: Case, planned: Round, body: Body | None = None) -> Problem:
    """Makes a round's problem and tells of it. It stops early if the memory or the disk will not do."""
    note = run.team.listener.note
    optimising = not case.simulated
    for key, heading in () if run.figures else case.time_columns.items():  # once, before the first grids
        note(f"{key}: its time is the column {quoted(heading)}")
    problem = Problem(run.team, case, planned.discretisation, body, lean=optimising)
    if optimising and case.unknowns:
        method_for(case, problem.stepper.model)  # for its refusal
    if (safeguards := planned.discretisation.safeguards) and safeguards.entries and not problem.safeguards.entries:
        note("The safeguards were found for other grids, so they are left out.")
    run.figures |= problem.summary()
    note(planned.reason + problem.describe())
    run.require(needs.estimate(problem, optimising))
    return problem


def _body_of(case: Case) -> dict[str, Any]:
    """Gives the keys of [mesh] that are not about its fineness."""
    return {key: value for key, value in case.tables.mesh if key not in ("cells", "size", "refine", "degree")}


class Worked(Judged, Protocol):
    """What a command's work on one problem has led to."""

    def saving_if_interrupted(self) -> AbstractContextManager[None]:
        """Writes what a run must leave if it is stopped within the block."""


T = TypeVar("T", bound=Worked)
# It gets the restart point in the first round alone, and a start in the later ones.
Work = Callable[[Problem, RestartPoint | None, WarmStart | None, Care], T]


class _Held(NamedTuple):
    """What is there at some moment: the team's resources, its warnings, and what a body keeps."""

    resources: list[Resource]
    diagnostics: list[Diagnostic]
    keeping: dict[Hashable, Any]


class Rounds(Generic[T]):
    """Works on a run's case until its steps are sound, its state keeps its range, and its open grids are accurate.

    It holds one round at a time. The next problem is made and gets its start while the last outcome still stands, so
    grids that cannot be had lose nothing. Then all of the last round is released, and the work begins.
    """

    def __init__(self, run: Run, point: RestartPoint | None, work: Work[T], *rules: Rule[T]) -> None:
        self._run = run
        self._team = team = run.team
        self._point = point
        self._work = work
        self._rules = rules
        self._choice = Choice(run, point.record if point else {})
        self._remedies = Remedies(run.case, run.meshes.new)
        Scratch(team, run.scratch)  # the folder must outlast the rounds
        self._of_run = self._of_body = _Held(team.owned(), list(team.diagnostics), {})
        self._outdated: list[Resource] = []
        self._problem: Problem | None = None
        self._start: WarmStart | None = None
        self._latest: T | None = None

    def outcome(self, most_splits: int = 8) -> T:
        """Gives the outcome of the last round."""
        self._enter_first()
        while True:
            assert self._problem
            planned = Round(self._problem.discretisation)
            try:
                in_rounds(self._team, planned, self._attempt, *self._rules, self._soundness(), most_splits=most_splits)
                if not self._enter_next():
                    assert self._latest
                    return self._latest
            except (TooCoarse, TooFewSteps) as refusal:
                self._enter(self._remedies.after(refusal, self._problem.discretisation))
            except Interrupted:
                with self._latest.saving_if_interrupted() if self._latest else nullcontext():
                    raise

    def conclude(self, status: str) -> Result:
        """Ends the run, once its figures hold the last outcome's."""
        assert self._latest
        warn_of(self._latest.scenarios)
        return self._run.conclude(self._choice.conclude(self._run.figures, status))

    def _soundness(self) -> Rule[T]:
        """Gives the rule that splits long steps and finds safeguards, for the nominal values and then the scenarios."""
        of_nominal = Safeguarding(self._run.scratch, optimising=not self._run.case.simulated)
        of_scenarios = Safeguarding(self._run.scratch, optimising=True, may_limit=False)

        def rounds(outcome: T) -> Iterator[Round | None]:
            yield follow_recipes(outcome) or split_long_steps(outcome) or of_nominal(outcome)
            for scenario in outcome.scenarios:
                if following := split_long_steps(scenario) or of_scenarios(scenario):
                    yield following._replace(reason=f"at {scenario.name}, {following.reason}")

        return lambda outcome: next(filter(None, rounds(outcome)), None)

    def _attempt(self, planned: Round, before: T | None) -> T:
        assert self._problem
        if planned.discretisation is not self._problem.discretisation:
            self._enter(planned, within_a_round=True)
        self._latest = None
        self._team.release(*self._outdated)
        self._outdated = []
        if before is None and self._run.of_rounds:
            gc.collect()  # the arrays of the last round lie in cycles
        self._run.of_rounds = self._choice.record
        point, self._point = self._point, None
        self._latest = self._work(self._problem, point, self._start, self._choice.care)
        self._start = self._latest.found
        return self._latest

    def _enter_first(self) -> None:
        """Its steps suit the controls' starts. They are not sought again if a restart point has them."""
        run = self._run
        if self._point:
            problem = self._enter(
                Round(Discretisation.of_point(run.team, run.case, self._point.record, run.folder.path))
            )
        else:
            problem = self._enter_first_mesh()
            if run.case.tables.has_open_steps:
                grids = ControlSteps().at_first(problem, first_steps(problem, first_controls))
                if not grids.has_nodes_of(problem.discretisation):
                    problem = self._enter(Round(grids, "the first choice of steps: "))
        if finer := follow_cycles(problem, first_controls):
            self._enter(finer)
            self._point = None

    def _enter_first_mesh(self) -> Problem:
        run = self._run
        tables = run.case.tables
        grids = replace(Discretisation.of(run.team, run.case), safeguards=tables.safeguards)
        if tables.has_open_mesh and (earlier := self._of_earlier_run(grids)):
            grids = earlier
        elif tables.mesh.is_drawing:
            with run.team.scope():
                grids = self._remedies.made(Round(grids), self._written)
        problem = self._enter(Round(grids))
        most = tables.accuracy and tables.accuracy.unknowns
        if most and problem.space.total > most and grids.degree > 1 and not tables.mesh.given("degree"):
            problem = self._enter(Round(replace(problem.discretisation, degree=1), "within accuracy.unknowns: "))
        if most and problem.space.total > most:
            raise InputError(
                f"accuracy.unknowns: is {most:,}, but the first mesh has {problem.space.total:,} already. Raise it, or "
                "start from a coarser mesh."
            )
        return problem

    def _of_earlier_run(self, grids: Discretisation) -> Discretisation | None:
        """Gives the mesh on which a control in space was found, if it is of this body. A coarser one may lose it."""
        run = self._run
        for path in dict.fromkeys(run.case.earlier.values()):
            with blame(str(path)), run.team.scope(), run.team.quietly():
                old, _ = stored_run(run.team, path, stopped=True)
                if _body_of(old.case) == _body_of(run.case) and isinstance(old.discretisation.source, MadeMesh):
                    write_mesh(old.mesh, grids.source, copy := run.meshes.new())
                    degree = min(max(old.space.degree, grids.degree), highest_degree(run.case))
                    return replace(grids, source=MadeMesh(copy, grids.source), refinements=0, degree=degree)
        return None

    def _written(self, planned: Round) -> Discretisation:
        """Writes a drawing's first mesh. Companions and a resumed run need the same one, and Gmsh takes its time."""
        run = self._run
        grids = planned.discretisation
        mesh = Body(run.team, run.case, grids).mesh
        if isinstance(grids.source, MadeMesh):
            return grids
        write_mesh(mesh, grids.source, path := run.meshes.new())
        return replace(grids, source=MadeMesh(path, grids.source), refinements=0)

    def _enter_next(self) -> bool:
        """Tells whether the choice of grids asks for another round. If its grids cannot be had, the choice gives up."""
        outcome = self._latest
        assert outcome
        if (following := self._choice(outcome)) is None:
            return False
        is_same_mesh = following.discretisation.has_space_of(outcome.problem.discretisation)
        figures, diagnostics = dict(self._run.figures), list(self._team.diagnostics)
        try:
            with self._team.scope(keep=True):
                self._enter(
                    following,
                    most_unknowns=None if is_same_mesh else self._choice.next_grids.most_unknowns(outcome.problem),
                )
            return True
        except (InputError, RunError) as error:
            self._run.figures, self._team.diagnostics = figures, diagnostics
            if following := self._choice.give_up(outcome, error):
                self._enter(following)
            return following is not None

    def _enter(self, planned: Round, within_a_round: bool = False, most_unknowns: int | None = None) -> Problem:
        """Makes the problem to work on next, and carries the start to it. What came before is then outdated."""
        team = self._team
        old = self._problem
        outdated: list[Resource] = []

        def make(planned: Round) -> Problem:
            body = old.body if old and planned.discretisation.has_space_of(old.discretisation) else None
            held = self._of_body if body else self._of_run
            outdated[:] = team.owned(but=held.resources)
            if body:
                body.keeping.clear()
                body.keeping.update(held.keeping)
            if not within_a_round:
                team.diagnostics = [each for each in team.diagnostics if each in held.diagnostics or self._lasts(each)]
            return take_on(self._run, self._run.case, planned, body)

        problem = self._remedies.made(planned, make)
        if most_unknowns and problem.space.total > most_unknowns:
            raise RunError(self._choice.next_grids.too_large(most_unknowns))
        with team.scope():
            self._start = self._start and self._start.on(problem, self._run.scratch)
        if old is None or problem.body is not old.body:
            self._of_body = _Held(team.owned(but=outdated), list(team.diagnostics), dict(problem.body.keeping))
        self._outdated = outdated
        self._problem = problem
        return problem

    def _lasts(self, warning: Diagnostic) -> bool:
        """Tells whether a warning of one round is true of the later ones. The others are given again if they are."""
        is_of_given_steps = warning.code == Code.STEPS_SPLIT and not self._run.case.tables.has_open_steps
        return is_of_given_steps or warning.code == Code.RESTARTED

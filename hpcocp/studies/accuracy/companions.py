"""Companions: replays of a run's controls on other grids, whose differences from the run tell its errors.

If a companion's figure has the share q of the run's error, then by Richardson's rule

    true - run = (companion - run) / (1 - q).

The factors here are about 1.2 times that for a smooth solution. They so cover one with corners or kinks too, which
converges more slowly.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcocp.case.case import Case
from hpcocp.case.schema.safeguards import ANY_GRIDS, Safeguards
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.methods import METHODS
from hpcocp.discrete.problem import Body, Problem
from hpcocp.errors import InputError, RunError
from hpcocp.expr.arrays import Array
from hpcocp.physics.checks.maximum_principle import SIDES
from hpcocp.physics.mechanics.spaces import displacement_degree
from hpcocp.physics.term import STATE
from hpcocp.runtime import machine
from hpcocp.studies import needs
from hpcocp.studies.accuracy.bubbles.replay import BubbleReplay, escapes_bubbles
from hpcocp.studies.accuracy.degrees import needs_halved_edges, with_finer_displacement
from hpcocp.studies.accuracy.figures import Figures, Replay, Watcher
from hpcocp.studies.accuracy.neighbours import aligned, has_staircase, parent
from hpcocp.studies.accuracy.rounds import Outcome, Round, in_rounds
from hpcocp.studies.accuracy.splitting import finer_steps
from hpcocp.studies.accuracy.staircases import shifts
from hpcocp.studies.accuracy.tolerances import unnoticed
from hpcocp.studies.accuracy.unseen.loads import Resolution
from hpcocp.studies.accuracy.unseen.watcher import Unseen, initial_range
from hpcocp.studies.accuracy.watchers import ShiftedIntegrals, SideBySide
from hpcocp.studies.replay import carried, first_controls


class Difference(NamedTuple):
    """One part of the error, as true - run = factor * (finer - coarser)."""

    coarser: Figures
    finer: Figures
    factor: float


class Differences(NamedTuple):
    """What a way to estimate gives. `way` names it, and `companion` is the replay that is finer in space, if any.

    The error in space has a second part `of_solid`, if the first leaves out that of the displacement's elements.
    Its part `unseen` is what the companion misses too. Each of the `staircases` may add as much as the larger of its
    differences, with either sign.
    """

    way: str
    in_space: Difference | None
    in_time: Difference | None
    companion: Replay | None = None
    of_solid: Difference | None = None
    unseen: Difference | None = None
    staircases: Sequence[Sequence[Difference]] = ()


@dataclass(frozen=True)
class Settings:
    """The factors of Richardson's rule, and what decides between the ways."""

    # From the degrees p = 1, 2 and 3. q is 0.1 or less if the solution is smooth, and (p / (p + 1))^(8/3) at a corner.
    next_degree: tuple[float, ...] = (1.25, 1.5, 1.9)
    halved_edges: float = 1.55  # q = 1/4
    halved_steps: float = 1.5  # q = 1/4
    halved_euler_steps: float = 2.3  # q = 1/2
    doubled_edges: float = 1.3  # times the rule's own factor
    bubbles: float = 1.35  # they find about 0.9 of what the next degree does
    previous_degree: float = 0.3  # the share that a degree leaves at a corner. Elsewhere it leaves far less
    previous_displacement: float = 1.0  # a smoothed stress at a probe may be no better than that of linear elements
    unseen: float = 1.1  # of what a companion misses too. Its own factor has covered some of that
    solves: float = 1e-7  # the tolerance of iterative solves,
    large_solves: float = 1e-5  # and that where a finer companion is not cheap
    cheap: float = 5e6  # solves times unknowns: up to this work, a finer companion takes a few seconds at most
    bearable: float = 3e7  # up to this, it is better than the previous degree, which only bounds the error
    unbearable: float = 3e8  # beyond this it takes minutes, and many times the run
    finer_bytes: tuple[float, ...] = (500, 1200, 2500)  # to set it up, for each unknown, by dimension
    bubble_bytes: tuple[float, ...] = (500, 1500, 4500)  # for each of the run's
    set_up: float = 40  # the work of its assembly and factorisation, in solves
    newton: float = 4  # and of a nonlinear stage
    fewest_cells: int = 6  # along each axis of a box that has a coarser companion
    most_splits: int = 4  # of steps that have no solution


class _Unsuited(RunError):
    """A companion's mesh has turned out not to show the run's error."""


def _with(case: Case, **changes: dict[str, Any]) -> Case:
    """Gives the case with other values for some keys of the tables that it has."""
    tables = {name: table.model_copy(update=changes[name]) for name, table in case.tables if table and name in changes}
    return replace(case, tables=case.tables.model_copy(update=tables))


def _for_replays(case: Case) -> Case:
    """A replay writes no fields and measures no exact errors. Its controls are the values that were found."""
    return _with(case, output={"every": 0}, exact={"state": None}, time={"loads": "nodal"})


class Companions:
    """The replays for one run.

    They leave the state's largest errors in time in `everywhere`, if time.tolerance bounds those. `least_integrals`
    are the changes of the integral objectives under an error of the state that counts as none. `watcher` has
    followed what the last companion in space misses.
    """

    def __init__(self, outcome: Outcome, scratch: Path | None, settings: Settings | None = None) -> None:
        self.problem = problem = outcome.problem
        self.recorder = outcome.results.recorder
        self._u = outcome.u
        self._states = outcome.states
        self._scratch = scratch
        self.everywhere: Array | None = None
        self.watcher: Unseen | None = None
        self.least_integrals: dict[str, float] = {}
        self._settings = settings or Settings()
        self._team = problem.team
        self._case = _for_replays(problem.case)
        self.run = Figures.of(problem, self.recorder, outcome.terms)
        self._unnoticed = unnoticed(problem.case.tables, STATE, self.run.range_of(STATE))

    def ways(self, keep: bool) -> Iterator[Callable[[], Differences]]:
        """Yields the ways to estimate, the best first. Each may fail with an InputError or a RunError.

        With `keep` they are finer in space, and their replay stays alive with its levels on disk.
        """
        problem, settings = self.problem, self._settings
        work = 0.0 if keep else self._work_of_finer
        if work > settings.cheap and self._parent:
            yield self._doubled_edges
        is_linear = problem.space.degree == 1
        is_sharp = is_linear and not self._case.tables.mechanics
        if work > (settings.cheap if is_sharp else settings.bearable) and not self._needs_other_cells:
            yield self._bubbles if is_linear else self._previous_degree
        if work > settings.unbearable:
            yield self._too_dear
            return
        if not self._is_rough:
            yield partial(self._next_degree, keep)
        yield partial(self._halved_edges, keep)

    def _finer_unknowns(self, degree: int) -> float:
        """Predicts the nodes that the finer companion has for a field of this degree in the run."""
        space = self.problem.space
        finer = 2 * degree if self._is_rough else degree + 1
        return float(space.total * (finer / space.degree) ** space.mesh.dimension)

    def _require(self, unknowns: float, each: tuple[float, ...]) -> None:
        """Refuses a companion before anything is built for it."""
        memory = unknowns * each[self.problem.mesh.dimension - 1] / self._team.size
        machine.require_memory(self._team, memory, "a companion", "Use more nodes")

    @cached_property
    def _work_of_finer(self) -> float:
        """Predicts the work of the finer companion, in linear solves times unknowns. It is alike on all machines."""
        problem = self.problem
        settings = self._settings
        dimension, degree = problem.mesh.dimension, problem.space.degree
        unknowns = self._finer_unknowns
        stages = problem.stepper.steps * len(problem.scheme.stages)
        work = unknowns(degree) * (settings.set_up + stages * (settings.newton if problem.stepper.implicit else 1))
        if mechanics := problem.case.tables.mechanics:
            solves = problem.stepper.steps if problem.probes.names or problem.state_constraints else 1
            work += dimension**2 * unknowns(displacement_degree(mechanics, degree)) * (settings.set_up + solves)
        return work

    # A replay.

    def replay(
        self,
        case: Case,
        grids: Discretisation,
        body: Body | None = None,
        keep: bool = False,
        side_by_side: bool = False,
        kind: type[Replay] = Replay,
        missed_by: Resolution | None = None,
    ) -> Replay:
        """Replays the run's controls. It splits the steps that have no solution, and refuses what lacks memory.

        It may follow what is `missed_by` some elements, for `_unseen`.
        """

        def attempt(planned: Round, before: Replay | None) -> Replay:
            problem = Problem(self._team, case, planned.discretisation, on)
            needed = needs.estimate(problem, optimising=False)
            machine.require_memory(self._team, needed.memory, needed.cause, needed.remedy)
            if not problem.scheme.stationary:  # a step solves for a change, and a stationary problem for the whole
                problem.stepper.solvers.tolerance = settings.large_solves if is_large else settings.solves
            u = self._controls_on(problem)
            shifted = ShiftedIntegrals(problem, u, self._unnoticed)
            beside = [SideBySide(self.problem, self._u, problem, self._states)] if side_by_side else []
            watchers: list[Watcher] = [shifted, *beside]
            if missed_by:
                self.watcher = Unseen(problem, u, missed_by)
                watchers.append(self.watcher)
            replay = kind(problem, u, self._scratch, self._stressed(problem), keep, watchers)
            self.least_integrals = shifted.changes()
            for watcher in beside:
                self.everywhere = self._factor_in_time * watcher.differences
            return replay

        settings = self._settings
        is_large = not (keep or side_by_side) and self._work_of_finer > settings.cheap
        on = body or Body(self._team, case, grids)
        return in_rounds(self._team, Round(grids), attempt, most_splits=0 if keep else settings.most_splits)

    def _controls_on(self, problem: Problem) -> Array:
        if problem.case.simulated:
            return first_controls(problem)
        return carried(self.problem, self.problem.controls.unpack(self._u), problem)

    def _stressed(self, problem: Problem) -> Array:
        """An elastic body is needed where the run has its extremes, or at all of the run's time nodes for a probe."""
        nodes = self.run.nodes
        if not problem.probes.names:
            nodes = nodes[[np.nanargmax(extreme.heights) for extreme in self.run.extremes.values()]]
            nodes = np.intersect1d(nodes, self.run.nodes[self.recorder.stressed])
        return np.isin(problem.scheme.nodes, nodes)

    def figures(self, replay: Replay, beyond: Array | float = 0.0) -> Figures:
        """Gives a replay's figures as they are to be compared with the run's.

        It has no safeguards of its own, so its state is cut off at the range of the data, or so far `beyond` each side.
        A smooth control's own term is the run's where the steps differ, as it is constant in each of the run's.
        """
        problem = self.problem
        keeps_times = len(replay.figures.nodes) == len(self.run.nodes)
        figures = replay.figures if keeps_times else replay.figures.rounded()
        terms = dict(figures.terms)
        for block, value in zip(problem.controls.blocks, self._regularisation, strict=True):
            key = f"control.{block.name}"
            terms[key] = self.run.terms[key] + (terms[key] - value if keeps_times or not block.smoothness else 0)
        return self._clipped(replay, replace(figures, terms=terms), beyond)

    def _clipped(self, replay: Replay, figures: Figures, beyond: Array | float) -> Figures:
        problem = self.problem
        if problem.stepper.model.second_order:
            return figures
        tables = replay.results.recorder.tables  # its initial and Dirichlet values may peak between the run's nodes
        initial = tables["reached"][: 0 if problem.scheme.stationary else 1]
        of_data = self.recorder.excursion.of_data
        if np.isinf(of_data).any():  # a bound that the run stays clear of is found only by a state that passes it
            of_data = np.where(np.isinf(of_data), replay.results.recorder.excursion.of_data, of_data)
        bounds = np.vstack([of_data + beyond, initial, tables["imposed"]])
        return figures.clipped(problem, *SIDES * bounds.max(axis=0))

    def _unseen(self, replay: Replay) -> Difference:
        """Gives what the replay that has just ended misses. Its initial values may peak between its nodes."""
        assert self.watcher
        of_data = self.recorder.excursion.of_data
        beyond = np.maximum(initial_range(replay.problem) - of_data, 0)
        both = (replay.figures, self.watcher.completed(replay.figures))
        plain, completed = (self._clipped(replay, figures, beyond) for figures in both)
        return Difference(plain, completed, self._settings.unseen)

    def _overshoot(self, figures: Figures) -> Array:
        """Tells how far the state passes each side of the range of the data."""
        if self.problem.stepper.model.second_order:
            return np.zeros(2)
        return np.asarray(np.maximum(SIDES * figures.range_of(STATE) - self.recorder.excursion.of_data, 0))

    @cached_property
    def _regularisation(self) -> Array:
        return self.problem.controls.regularisation.values(self._u)

    @cached_property
    def base(self) -> Figures:
        """The figures that replays converge from: the run's, unless its method has steps that no replay takes."""
        tables = self.problem.case.tables
        if not (METHODS[tables.solver.method].direct or (tables.time and tables.time.loads == "exact")):
            return self.run
        with self.problem.body.on_trial():
            return self.figures(self.replay(self._case, self.problem.discretisation, self.problem.body))

    # In time.

    @property
    def _factor_in_time(self) -> float:
        settings = self._settings
        return settings.halved_euler_steps if self.problem.scheme.name == "euler" else settings.halved_steps

    def _in_time(self, coarser: Figures, grids: Discretisation, body: Body) -> Difference | None:
        if (time := self._case.tables.time) is None:
            return None
        side_by_side = time.has_tolerance and body is self.problem.body
        finer = self.replay(self._case, finer_steps(self.problem, grids), body, side_by_side=side_by_side)
        # An overshoot that shorter steps leave as it is, or make worse, is the mesh's error.
        return Difference(coarser, self.figures(finer, self._overshoot(coarser)), self._factor_in_time)

    @cached_property
    def in_time(self) -> Difference | None:
        """The error in time, from halved steps on the run's own mesh."""
        base = self.base
        with self.problem.body.on_trial():
            return self._in_time(base, self.problem.discretisation, self.problem.body)

    # In space.

    @cached_property
    def _is_rough(self) -> bool:
        """Tells if a higher degree would miss the error.

        At a melting front it would ring, and a field from another file is linear on the cells at any degree.
        """
        case = self._case
        melts = self.problem.stepper.model.setting.materials.melting
        has_other_file = any(field.file != case.tables.mesh.file for field in case.fields.values())
        return bool(melts) or has_other_file or needs_halved_edges(self.problem)

    @property
    def _overshoot_of_steps(self) -> Array:
        """The part of the run's overshoot that shorter steps would take back, and that no mesh is to blame for."""
        whole = self._overshoot(self.base)
        left = self._overshoot(self.in_time.finer) if self.in_time else whole
        return np.clip(self._factor_in_time * (whole - left), 0, whole)

    def _finer(self, way: str, case: Case, grids: Discretisation, factor: float, keep: bool) -> Differences:
        self._require(self._finer_unknowns(self.problem.space.degree), self._settings.finer_bytes)
        base, in_time = self.base, self.in_time
        with self._team.scope(keep):
            body = Body(self._team, case, grids)
            is_stepped = has_staircase(body.mesh, case)
            if is_stepped and grids.degree > self.problem.space.degree:
                raise _Unsuited
            staircases = self._staircases if is_stepped else ()
            replay = self.replay(case, grids, body, keep, missed_by=Resolution(grids.degree))
            in_space = Difference(base, self.figures(replay, self._overshoot_of_steps), factor)
            kept = replay if keep else None
            return Differences(way, in_space, in_time, kept, unseen=self._unseen(replay), staircases=staircases)

    @property
    def _unguarded(self) -> Discretisation:
        """Of the safeguards it keeps the damped steps alone, whose error is one of time."""
        guards = Safeguards.of({"grids": ANY_GRIDS, "damped": self.problem.safeguards.damped})
        return replace(self.problem.discretisation, safeguards=guards)

    def _next_degree(self, keep: bool) -> Differences:
        grids = aligned(self._unguarded, self._case)
        case = _with(_for_replays(with_finer_displacement(self.problem)), equation={"lumped": False})
        finer = replace(grids, degree=grids.degree + 1)
        return self._finer("next degree", case, finer, self._settings.next_degree[grids.degree - 1], keep)

    def _halved_edges(self, keep: bool) -> Differences:
        grids = aligned(self._with_safeguards.refined(), self._case)
        return self._finer("halved edges", self._case, grids, self._settings.halved_edges, keep)

    @cached_property
    def _staircases(self) -> list[list[Difference]]:
        """Two staircases may err alike by chance. So the cut cells go over to the other side, on the run's own mesh.

        What is missing from a region and what is too much then cannot cancel.
        """
        grids, base = self._with_safeguards, self.base
        edges: list[list[Difference]] = []
        for sides in shifts(self.problem.mesh, self._case):
            edges.append([])
            for regions, share in sides:
                with suppress(InputError), self._team.scope():  # the case may not fit such regions
                    replay = self.replay(self._case, grids, Body(self._team, self._case, grids, regions))
                    edges[-1].append(Difference(base, self.figures(replay, self._overshoot(base)), share))
        return edges

    @property
    def _with_safeguards(self) -> Discretisation:
        return replace(self.problem.discretisation, safeguards=self.problem.safeguards.changed(grids=ANY_GRIDS))

    @cached_property
    def _parent(self) -> tuple[Discretisation, float] | None:
        """A control in space would lose its shape on a coarser mesh."""
        is_in_space = any(block.vertices for block in self.problem.blocks)
        return None if is_in_space else parent(self._with_safeguards, self._settings.fewest_cells)

    def _doubled_edges(self) -> Differences:
        """Here the run is the finer of the two. The error of given steps is taken on the coarser mesh too.

        A stress converges at second order, and a staircase at first. One that the coarser mesh alone has would pass
        for the run's error.
        """
        assert self._parent
        grids, ratio = self._parent
        grids = aligned(grids, self._case)
        base = self.base
        is_stepped = has_staircase(self.problem.mesh, self._case)
        with self._team.scope():
            body = Body(self._team, self._case, grids)
            if not is_stepped and has_staircase(body.mesh, self._case):
                raise _Unsuited
            replay = self.replay(self._case, grids, body, missed_by=Resolution(grids.degree, ratio))
            coarser, unseen = self.figures(replay), self._unseen(replay)
            in_time = None if self._case.tables.has_open_steps else self._in_time(coarser, grids, body)
        order = 1 if is_stepped else 2 if grids.degree == 1 or self._case.tables.mechanics else 3
        factor = self._settings.doubled_edges / (ratio**order - 1)
        return Differences("doubled edges", Difference(coarser, base, factor), in_time or self.in_time, unseen=unseen)

    @property
    def _needs_other_cells(self) -> bool:
        """Tells if the run has an error that nothing shows but a finer companion."""
        return has_staircase(self.problem.mesh, self._case) or escapes_bubbles(self.problem)

    def _with_coarser_solid(self, case: Case) -> Case:
        mechanics = case.tables.mechanics
        degree = displacement_degree(mechanics, self.problem.space.degree) if mechanics else 1
        return _with(case, mechanics={"degree": max(degree - 1, 1)})

    def _bubbles(self) -> Differences:
        """They show the state's error. That of an elastic body is bounded by its displacement's previous degree."""
        body, settings = self.problem.body, self._settings
        self._require(body.space.total, settings.bubble_bytes)
        base, in_time = self.base, self.in_time
        case = self._with_coarser_solid(self._case)
        plain, of_solid = base, None
        if case.tables.mechanics:
            with body.on_trial(anew=True):
                plain = self.figures(self.replay(case, self._with_safeguards, body), self._overshoot(base))
            of_solid = Difference(plain, base, settings.previous_displacement)
        with body.on_trial(anew=bool(of_solid)):
            case = _with(case, equation={"lumped": False})
            replay = self.replay(case, self._unguarded, body, kind=BubbleReplay, missed_by=Resolution(2))
            in_space = Difference(plain, self.figures(replay, self._overshoot_of_steps), settings.bubbles)
            return Differences("bubbles", in_space, in_time, of_solid=of_solid, unseen=self._unseen(replay))

    def _previous_degree(self) -> Differences:
        """Here the run is the finer of the two."""
        base, in_time = self.base, self.in_time
        grids = replace(self._unguarded, degree=self.problem.space.degree - 1)
        with self._team.scope():
            replay = self.replay(self._with_coarser_solid(self._case), grids, missed_by=Resolution(grids.degree + 1))
            in_space = Difference(self.figures(replay), base, self._settings.previous_degree)
            return Differences("previous degree", in_space, in_time, unseen=self._unseen(replay))

    def _too_dear(self) -> Differences:
        raise RunError("this case needs a finer companion, which would take many times the run. Use `hpcocp verify`.")


def differences(companions: Companions, keep: bool) -> Differences:
    """Takes the first way that works. If none does, it raises the error of the first."""
    failures = []
    for way in companions.ways(keep):
        try:
            return way()
        except _Unsuited:
            continue
        except (InputError, RunError) as failure:
            failures.append(type(failure)(*failure.args))  # without its traceback, which holds the replay's memory
    raise failures[0]

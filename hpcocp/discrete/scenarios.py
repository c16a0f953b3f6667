"""The scenarios of an uncertain case, made discrete on the grids of its nominal problem by groups of ranks."""

import copy
import gc
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.case.load import in_scenario, scenario_of
from hpcocp.discrete.problem import Body, Problem
from hpcocp.discrete.scenario_needs import count_of_groups, make_room
from hpcocp.discrete.shared.model import ControlsOn
from hpcocp.discrete.shared.sharing import Sharing
from hpcocp.discrete.time_axis import TimeAxis
from hpcocp.errors import InputError, TooCoarse
from hpcocp.expr.arrays import Array
from hpcocp.functional.scenarios import Scenario, ScenarioFunctional, breaking_down_at
from hpcocp.functional.swept import SweptFunctional
from hpcocp.physics.setting import OfMesh
from hpcocp.runtime.groups import Groups
from hpcocp.runtime.team import Lifetime
from hpcocp.store.trajectory import Scratch


class Planned(NamedTuple):
    """A scenario at a point of the distribution. It has a `share` in the objective's mean, or holds some `limits`."""

    point: tuple[float, ...]
    share: float = 0.0
    limits: tuple[str, ...] = ()


def problem_at(
    nominal: Problem, values: Mapping[str, float], body: Body | None = None, lean: bool = True, alone: bool = False
) -> Problem:
    """Gives the scenario with these values, on the nominal problem's body or on a group's.

    It has nodes of its own where its data jump or peak between the nominal ones. Its controls have the nominal
    problem's values all the same, unless it stands `alone`. It has no limiter, which would hold its state within the
    range of the nominal data.
    """
    case = scenario_of(nominal.case, values)
    body = (body or nominal.body).for_scenario(case)
    grids = replace(nominal.discretisation, safeguards=nominal.safeguards.changed(lower=None, upper=None, limiter=0))
    coarser = None
    with in_scenario(nominal.case, values):
        axis = TimeAxis(case, body.space, grids.nodes, nominal=nominal.axis)
        if grids.nodes is not None and axis.nodes is not None and len(axis.nodes) > len(grids.nodes):
            grids, coarser = grids.with_more_nodes(axis.nodes), None if alone else nominal.scheme
        return Problem(body.space.team, case, grids, body, axis, lean, coarser)


def for_figures(problem: Problem, tolerance: float = 3e-8) -> Problem:
    """Lets a linear scenario's iterative solves stop early, as its run only gives figures to a few digits."""
    if problem.stepper.linear:
        problem.stepper.solvers.tolerance = tolerance
    return problem


class _TooCoarseApart(InputError):
    """A group has refused its own copy of the mesh for the scenario with these `values`."""

    values: Mapping[str, float]


@contextmanager
def refusing_together(nominal: Problem) -> Iterator[None]:
    """Turns a group's refusal of the mesh into that of all ranks, which names the cells that they can refine."""
    try:
        yield
    except _TooCoarseApart as refusal:
        with nominal.team.scope(), nominal.team.quietly():
            problem_at(nominal, refusal.values)
        raise


class Scenarios:
    """Makes the problems. It keeps those of its last `functional`, with their factorisations and reduced models."""

    def __init__(self, nominal: Problem, scratch: Path, groups: int | None = None) -> None:
        assert nominal.case.uncertain
        self.nominal = nominal
        self.distribution = nominal.case.uncertain
        self.scratch = scratch
        self.groups = Groups(nominal.team, groups or count_of_groups(nominal))
        self._body = nominal.body
        if self.groups.count > 1:
            with self.groups.apart():
                self._body = Body(self.groups.team, nominal.case, nominal.discretisation)
                if any(isinstance(key, OfMesh) for key in nominal.body.keeping):  # the scenarios are to find that made
                    Problem(self.groups.team, nominal.case, nominal.discretisation, self._body, lean=True)
        self._kept: dict[Planned, tuple[Scenario, int, Lifetime]] = {}  # each with its group
        self._placed: dict[Planned, int] = {}  # the groups that they have had, and keep
        self.sharing = Sharing(nominal, self.groups, self._body, scratch)
        nominal.team.own(self)

    def destroy(self) -> None:
        self.release()

    def share_a_basis(self, controls_on: ControlsOn, optimising: bool) -> None:
        """Projects the scenarios from now on, if that pays. Verdicts on them must then be confirmed."""
        self.sharing.begin(self.problem, controls_on, optimising)

    def name(self, point: Array) -> str:
        return self.distribution.text(self.distribution.values(point))

    def on(self, finer: Problem) -> "Scenarios":
        """Gives those on other steps of the same mesh. Each stays with its group, which has its multipliers."""
        other = copy.copy(self)
        other.nominal, other._kept, other._placed = finer, {}, dict(self._placed)
        return finer.team.own(other)

    def problem(self, point: Array, lean: bool = True) -> Problem:
        """Gives one on this rank's group."""
        values = self.distribution.values(point)
        try:
            with self.groups.team.quietly():
                return problem_at(self.nominal, values, self._body, lean)
        except TooCoarse as refusal:
            if self.groups.count == 1:
                raise
            apart = _TooCoarseApart(*refusal.problems, source=refusal.source)
            apart.values = values
            raise apart from None

    @contextmanager
    def on_trial(self, point: Array, lean: bool = True) -> Iterator[Problem]:
        """Gives one that ends with the block."""
        self._collect_garbage()
        with self.groups.team.scope(), self.groups.team.quietly():
            with breaking_down_at(self.name(point)):
                problem = self.problem(point, lean)
            with breaking_down_at(self.name(point), problem.coarser_steps):
                yield problem

    def _collect_garbage(self, large: int = 20_000) -> None:
        """The arrays of a problem that has ended lie in cycles, and Python's collector does not know their size."""
        if self._body.space.size > large:
            gc.collect()

    def _functional(self, planned: Planned, problem: Problem, is_sparing: bool) -> SweptFunctional:
        objectives = problem.objectives if planned.share else ()
        constraints = [c for c in problem.state_constraints if (c.weight and planned.share) or c.key in planned.limits]
        controls = problem.controls.unregularised()
        if projected := self.sharing.functional(problem, controls, objectives, constraints):
            return projected
        sweeps = problem.sweeps(self.scratch)
        sweeps.is_sparing = is_sparing
        return SweptFunctional(controls, sweeps, objectives, constraints)

    def release(self, but: Collection[Planned] = ()) -> None:
        """Frees the scenarios that it has kept."""
        for planned in [planned for planned in self._kept if planned not in but]:
            self.groups.team.end(self._kept.pop(planned)[2])

    def _least_busy(self, planned: Planned) -> int:
        """The scenarios of the mean and those of the limits cost differently, so each kind is spread evenly."""
        loads = np.zeros((2, self.groups.count))
        for other, (_, group, _) in self._kept.items():
            loads[int(bool(other.share) == bool(planned.share)), group] += 1
        return int(np.lexsort(loads)[0])

    def functional(self, plan: Sequence[Planned]) -> ScenarioFunctional:
        """Gives the functional of these scenarios. That of the last call must not be used any more."""
        groups, nominal = self.groups, self.nominal
        self.release(but=plan)
        new = [planned for planned in plan if planned not in self._kept]
        for planned in new:
            scenario = Scenario(self.name(np.array(planned.point)), planned.share, None)
            group = self._placed.setdefault(planned, self._least_busy(planned))
            self._kept[planned] = scenario, group, Lifetime(groups.team.lifetime)
        own = {job: planned for job, planned in enumerate(new) if self._kept[planned][1] == groups.index}
        self._collect_garbage()
        roomy = make_room(nominal, groups.count, len(own), len(plan))
        with groups.apart():
            for place, (_, planned) in enumerate(groups.in_turn(own)):
                scenario, _, lifetime = self._kept[planned]
                with groups.team.lasting(lifetime):
                    with self.sharing.building():
                        problem = self.problem(np.array(planned.point))
                    scenario.functional = self._functional(planned, problem, is_sparing=place >= roomy)
                    scenario.nominal_steps = problem.coarser_steps
        scenarios = [self._kept[planned][0] for planned in plan]
        scratch = Scratch(nominal.team, self.scratch)
        return ScenarioFunctional(nominal.controls, nominal.control_constraints, groups, scenarios, scratch)

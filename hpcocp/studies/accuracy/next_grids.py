"""The grids that should meet the tolerances, from the estimated errors of a round.

An excess is an error over its tolerance. Space and time share each tolerance, and whichever grid takes more than its
room is chosen anew; both at once, if both do. A grid that is given, or can do no more, leaves the other what it can.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcocp.case import limits
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError, RunError
from hpcocp.expr.arrays import Array
from hpcocp.runtime import machine
from hpcocp.studies.accuracy.control_steps import ControlSteps, split_to, stepwise
from hpcocp.studies.accuracy.estimate import Estimate
from hpcocp.studies.accuracy.freedom import Freedom
from hpcocp.studies.accuracy.judged import Judged
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind
from hpcocp.studies.accuracy.rounds import Round
from hpcocp.studies.accuracy.safeguarding import carried_safeguards
from hpcocp.studies.accuracy.scenarios import Estimators, name_of
from hpcocp.studies.accuracy.time_grid import as_fine_as, for_curves, kept_even, next_steps
from hpcocp.studies.run import Run

_BYTES_PER_UNKNOWN = {1: 4e3, 2: 15e3, 3: 50e3}  # of a round with its companion, by dimension
_WITH_MECHANICS = 4  # times that


@dataclass(frozen=True)
class Sharing:
    """How space and time share a tolerance, and when to stop trying."""

    in_time: tuple[float, float] = (0.4, 0.7)  # the room of the steps: what space leaves, within these bounds
    in_space: tuple[float, float] = (0.6, 0.9)  # and that of the mesh
    hopeless: float = 0.85  # a grid that stays as it is and takes more leaves no room worth having,
    well_chosen: float = 0.5  # and the other then takes this much
    aim: float = 0.6  # of their room: what new steps aim at, so that one round is enough
    gain: float = 10  # the factor by which a new mesh is taken to lower the error in space
    far_off: float = 10  # after such an excess the next round is hardly the last, so it may be rough
    patience: int = 4  # rounds in which a grid's excess does not fall
    fallen: float = 0.8  # to this share
    round_off: float = 1e-9  # of a field's magnitude: finer cells would add more round-off than such an error
    noise: float = 1e-6  # and an error as small as this that has grown is round-off too
    most_rounds: int = 30
    most_for_controls: int = 8  # rounds that only a stepwise control or a probe's curve asks for
    most_for_shapes: int = 1  # of those, in which a stepwise control is only drawn better and would gain nothing
    unmoved: float = 0.01  # of each control: controls that differ by less have the same errors
    same_scenario: float = 0.1  # of half a range or a sigma: and so have scenarios that differ by less


@dataclass
class Memory:
    """What restart points hold of the rounds before the current one."""

    asked: dict[str, Any]  # the keys of [accuracy]
    count: int = 0
    in_space: list[float] = field(default_factory=list)  # the excesses that led to a new mesh,
    in_time: list[float] = field(default_factory=list)  # and to new steps
    for_controls: int = 0
    may_be_rough: bool = True
    sightings: list[list[Any]] = field(default_factory=list)  # of quantities that may have no limit


def _excess_in_time(estimate: Estimate, but: Kind | None = None) -> float:
    """time.tolerance is for the steps alone, so it counts only where it is missed."""
    errors = (error for error in estimate.errors if error.quantity.kind is not Kind.EVERYWHERE or error.excess > 1)
    return max((error.excess_in_time for error in errors if error.quantity.kind is not but), default=0.0)


class NextGrids:
    """Predicts them. An obstacle tells why a grid stays as it is, though it is open and too coarse."""

    def __init__(self, run: Run, memory: Memory, sharing: Sharing) -> None:
        self._run = run
        self._team = run.team
        self._tables = run.case.tables
        self._memory = memory
        self._sharing = sharing
        self.gains: Array | None = None  # that shorter steps would bring the controls, in each step
        self.mesh_obstacle: str | None = None
        self.steps_obstacle: str | None = None

    def give_up(self, failure: Exception) -> None:
        self.mesh_obstacle = self.steps_obstacle = f"the next grids cannot be had ({str(failure).rstrip('.')})"

    def most_unknowns(self, problem: Problem) -> int:
        """Gives the size of the mesh at which to give up. The memory that this problem holds will be free again."""
        each = _BYTES_PER_UNKNOWN[problem.mesh.dimension] * (_WITH_MECHANICS if self._tables.mechanics else 1)
        accuracy = self._tables.accuracy
        return (accuracy and accuracy.unknowns) or problem.space.total + int(
            min(machine.free_memory(self._team) / each, limits.UNKNOWNS)
        )

    def __call__(self, outcome: Judged, estimator: Estimators, estimate: Estimate) -> Round | None:
        """If the next grids cannot be found, the result stands on those that it has."""
        try:
            return self._predicted(outcome, estimator, estimate)
        except (InputError, RunError) as failure:
            self.give_up(failure)
            return None

    def _predicted(self, outcome: Judged, estimator: Estimators, estimate: Estimate) -> Round | None:
        problem = outcome.problem
        memory = self._memory
        if not outcome.has_iterations_left:
            return None
        if memory.count >= self._sharing.most_rounds:
            self.mesh_obstacle = self.steps_obstacle = f"{memory.count} rounds have not reached it"
            return None
        finer = None if estimate.met else self._next_mesh(outcome, estimator, estimate)
        steps = None
        is_lost = self.mesh_obstacle and estimate.excess_in_space > 1  # shorter steps would only polish its error
        if self._tables.has_open_steps and not (self.steps_obstacle or is_lost):
            steps = self._next_steps(
                outcome, estimator, estimate, self._room_in_time(problem, estimate, finer is not None)
            )
        if not (finer or steps):
            return None
        # A survey of uncertain data costs more than another round, so it waits until the grids are known to do.
        memory.may_be_rough = estimate.excess > self._sharing.far_off or bool(outcome.scenarios)
        grids = replace(finer or problem.discretisation, nodes=(steps or problem.discretisation).nodes)
        grids = replace(grids, safeguards=carried_safeguards(problem, grids))
        if estimate.met:
            return Round(grids, "a control or a probe needs more steps: ")
        worst = max(estimate.errors, key=lambda error: error.excess)
        return Round(
            grids, f"the error of {name_of(estimate, worst)} is {worst.excess:,.1f} times its tolerance, so next: "
        )

    def _room(self, other: float, bounds: tuple[float, float] | None) -> float:
        """Gives the share of the tolerances that a grid may take beside the `other`'s excess.

        It lies within `bounds` if the other grid can make way.
        """
        if bounds:
            return float(np.clip(1 - other, *bounds))
        return 1 - other if other < self._sharing.hopeless else self._sharing.well_chosen

    def _is_stuck(self, before: list[float], excess: float) -> bool:
        patience = self._sharing.patience
        excesses = [*before, excess]
        return len(before) >= patience and min(excesses[-patience:]) > self._sharing.fallen * excesses[-patience - 1]

    def _is_round_off(self, estimate: Estimate, room: float, has_grown: bool) -> bool:
        """Tells if all errors in space that take more than their room are lost in the last digits of their fields."""
        share = self._sharing.noise if has_grown else self._sharing.round_off

        def magnitude(field: str) -> float:
            return max(np.nan_to_num(abs(each.value)) for each in estimate.errors if each.quantity.field == field)

        missed = (error for error in estimate.errors if error.excess_in_space > room)
        return all(np.abs(error.in_space).max() < share * magnitude(error.quantity.field) for error in missed)

    def _next_mesh(self, outcome: Judged, estimator: Estimators, estimate: Estimate) -> Discretisation | None:
        tables = self._tables
        before = self._memory.in_space
        excess = estimate.excess_in_space
        steps_make_way = tables.has_open_steps and not self.steps_obstacle
        room = self._room(_excess_in_time(estimate), self._sharing.in_space if steps_make_way else None)
        if not tables.has_open_mesh or self.mesh_obstacle or excess <= room:
            return None
        if self._is_round_off(estimate, room, has_grown=bool(before) and excess > before[-1]):
            self.mesh_obstacle = "on a finer mesh the round-off would be greater than that"
            return None
        if self._is_stuck(before, excess):
            self.mesh_obstacle = f"{self._sharing.patience} finer meshes in a row have not lowered the error"
            return None
        from hpcocp.studies.accuracy.space_grid import next_mesh  # slow to import, and a given mesh does without

        most = self.most_unknowns(outcome.problem)
        path = self._run.meshes.new()
        finer = next_mesh(*estimator.worst_in_space(estimate), room, most, path, before[-1] if before else np.inf)
        if finer is None:
            self.mesh_obstacle = self.too_large(most)
        else:
            before.append(excess)
            self._memory.in_time.clear()  # a finer mesh may show more of it
        return finer

    def too_large(self, most: int) -> str:
        if (accuracy := self._tables.accuracy) and accuracy.unknowns:
            return f"a finer mesh would have more than accuracy.unknowns = {most:,}"
        return f"a finer mesh would have more than the {most:,} unknowns that the memory allows"

    def _room_in_time(self, problem: Problem, estimate: Estimate, new_mesh: bool) -> float:
        """Beside an open mesh, the steps need only be within the error that it will still have."""
        sharing = self._sharing
        in_space = estimate.excess_in_space
        if not self._tables.has_open_mesh:
            return self._room(in_space, None)
        room = self._room(in_space, None if self.mesh_obstacle else sharing.in_time)
        if not new_mesh:
            return room
        growth = self.most_unknowns(problem) / problem.space.total
        left = in_space / min(sharing.gain, growth ** ((problem.space.degree + 1) / problem.mesh.dimension))
        return max(room, float(left))

    def _next_steps(
        self, outcome: Judged, estimator: Estimators, estimate: Estimate, room: float
    ) -> Discretisation | None:
        problem = outcome.problem
        sharing = self._sharing
        memory = self._memory
        grids = problem.discretisation
        parts, too_few = ControlSteps().parts(problem, outcome.u, estimate.tolerances.get(OBJECTIVE, 0.0))
        may_ask = memory.for_controls < sharing.most_for_controls and not self.mesh_obstacle
        # Such a control jumps anew at each node that is added, so its shape and the probes' curves are never done.
        may_draw = may_ask and not (stepwise(problem) and memory.for_controls >= sharing.most_for_shapes)
        too_few &= may_draw
        would_gain = any(error.quantity.kind is Kind.OPTIMUM and error.excess > 1 for error in estimate.errors)
        too_few |= would_gain and may_ask
        # The objective's error has no time of its own. It is mostly where the control needs more steps.
        but = Kind.OBJECTIVE if too_few else None
        excess = _excess_in_time(estimate, but)
        if excess > room and not estimate.met:
            if self._is_stuck(memory.in_time, excess):
                self.steps_obstacle = f"shorter steps have not lowered the error in {sharing.patience} rounds"
                return None
            if outcome.scenarios:
                short = (part for part in estimator.parts(estimate) if _excess_in_time(part[1], but=but) > room)
                grids = as_fine_as(grids, (next_steps(*part, sharing.aim * room) for part in short))
            else:
                grids = next_steps(outcome, estimate, sharing.aim * room)
            if grids.has_nodes_of(problem.discretisation):
                self.steps_obstacle = f"more than {grids.steps:,} steps would not help, or would be too many"
                return None
            memory.in_time.append(excess)
        assert grids.nodes is not None
        nodes = for_curves(problem, estimate, grids.nodes) if may_draw and room <= 1 else grids.nodes
        memory.for_controls += bool(too_few or len(nodes) > len(grids.nodes))
        if would_gain and may_ask:
            assert self.gains is not None
            nodes = Freedom().nodes(problem, nodes, self.gains / estimate.tolerances[OBJECTIVE])
        grids = replace(grids, nodes=nodes)
        if too_few or not grids.has_nodes_of(problem.discretisation):
            grids = split_to(grids, problem.scheme.nodes, parts)
        if not grids.has_nodes_of(problem.discretisation):
            return kept_even(problem, grids)
        if would_gain and not may_ask:
            self.steps_obstacle = f"the controls would still gain from shorter steps after {memory.count + 1} rounds"
        return None

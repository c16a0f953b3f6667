"""The rule that chooses the grids which a case leaves open, from the estimated errors of each round.

An excess is an error over its tolerance. Space and time share each tolerance, and whichever grid takes more than its
room is chosen anew; both at once, if both do. A grid that is given, or can do no more, leaves the other what it can.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from hpcocp.case import limits
from hpcocp.diagnostics import Code
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError, RunError, explained
from hpcocp.expr.arrays import Array
from hpcocp.runtime import machine
from hpcocp.studies.accuracy.control_steps import ControlSteps, split_to, stepwise
from hpcocp.studies.accuracy.estimate import Estimate
from hpcocp.studies.accuracy.freedom import Freedom, gains_by_step
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind, Quantity, QuantityError
from hpcocp.studies.accuracy.readings import doubts_of_fit
from hpcocp.studies.accuracy.rounds import Outcome, Round
from hpcocp.studies.accuracy.safeguarding import carried_safeguards, refuse_out_of_range
from hpcocp.studies.accuracy.scenarios import Deciding, Estimators, name_of, with_error_of_rule
from hpcocp.studies.accuracy.singular import Sighting, advice
from hpcocp.studies.accuracy.time_grid import as_fine_as, for_curves, kept_even, next_steps
from hpcocp.studies.run import SCENARIOS, Run
from hpcocp.studies.warm_start import WarmStart

INACCURATE = "inaccurate"  # the status of a run that has given up
_BYTES_PER_UNKNOWN = {1: 4e3, 2: 15e3, 3: 50e3}  # of a round with its companion, by dimension
_WITH_MECHANICS = 4  # times that


class Care(Enum):
    """How much a round's work must do. Finer grids are likely to follow all but the last kind."""

    NOMINAL = auto()  # it is rough, and leaves uncertain data at their nominal values, as scenarios take far longer
    ROUGH = auto()
    FULL = auto()


class Judged(Outcome, Protocol):
    """An outcome, with what an optimisation tells of how far it has gone."""

    is_rough: bool  # it has stopped short of the case's tolerance on purpose
    has_iterations_left: bool
    found: WarmStart | None  # the optimum with its multipliers, which the next round may start from
    is_unsurveyed: bool  # its data are uncertain, and it has not looked at all that they may be
    error_of_rule: float  # by which its scenarios or runs may miss the objective's mean

    @property
    def scenarios(self) -> Sequence[Deciding]: ...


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
class _Memory:
    """What restart points hold of the rounds before the current one."""

    asked: dict[str, Any]  # the keys of [accuracy]
    count: int = 0
    in_space: list[float] = field(default_factory=list)  # the excesses that led to a new mesh,
    in_time: list[float] = field(default_factory=list)  # and to new steps
    for_controls: int = 0
    may_be_rough: bool = True
    sightings: list[list[Any]] = field(default_factory=list)  # of quantities that may have no limit


class _Estimated(NamedTuple):
    """The grids and the controls of an outcome, and the values of its scenarios in their widths."""

    grids: Discretisation
    u: Array
    scenarios: Array

    @classmethod
    def of(cls, outcome: Judged) -> Self:
        uncertain = outcome.problem.case.uncertain
        values = np.array([list(scenario.values.values()) for scenario in outcome.scenarios])
        return cls(
            outcome.problem.discretisation,
            outcome.u,
            values / uncertain.widths if uncertain and len(values) else values,
        )


def _excess_in_time(estimate: Estimate, but: Kind | None = None) -> float:
    """time.tolerance is for the steps alone, so it counts only where it is missed."""
    errors = (error for error in estimate.errors if error.quantity.kind is not Kind.EVERYWHERE or error.excess > 1)
    return max((error.excess_in_time for error in errors if error.quantity.kind is not but), default=0.0)


def _not_to_be_had(failure: Exception) -> str:
    return f"the next grids cannot be had ({str(failure).rstrip('.')})"


class Choice:
    """The rule. A run that is resumed has the record of its restart `point`, which holds the rule's own `record`."""

    def __init__(self, run: Run, point: dict[str, Any], sharing: Sharing | None = None) -> None:
        stored = point.get("rounds")
        self._run = run
        self._team = run.team
        self._tables = tables = run.case.tables
        self._sharing = sharing or Sharing()
        self.has_open_grids = tables.has_open_mesh or tables.has_open_steps
        asked = {key: value for key, value in run.other_keys.items() if key.partition(".")[0] == "accuracy"}
        # Excesses under other tolerances say nothing of how far there is to go.
        self._memory = _Memory(**stored) if stored and stored["asked"] == asked else _Memory(asked)
        self._estimate: Estimate | None = None  # of the last round
        self._rough: _Estimated | None = None  # what it was made for, if the next round has the same grids
        self._is_nominal = bool(run.case.uncertain and self.has_open_grids and SCENARIOS not in point)
        self._error_of_rule = 0.0
        self._gains: Array | None = None  # that shorter steps would bring its controls, in each of its steps
        self._sweeps_apart = 0
        self._mesh_obstacle: str | None = None  # why the mesh stays as it is, though it is open and too coarse
        self._steps_obstacle: str | None = None

    @property
    def record(self) -> dict[str, Any]:
        return asdict(self._memory) if self.has_open_grids else {}

    @property
    def care(self) -> Care:
        """That of the next round."""
        if self._is_nominal:
            return Care.NOMINAL
        return Care.ROUGH if self.has_open_grids and self._memory.may_be_rough else Care.FULL

    def most_unknowns(self, problem: Problem) -> int:
        """Gives the size of the mesh at which to give up. The memory that this problem holds will be free again."""
        each = _BYTES_PER_UNKNOWN[problem.mesh.dimension] * (_WITH_MECHANICS if self._tables.mechanics else 1)
        accuracy = self._tables.accuracy
        return (accuracy and accuracy.unknowns) or problem.space.total + int(
            min(machine.free_memory(self._team) / each, limits.UNKNOWNS)
        )

    def give_up(self, outcome: Judged, failure: Exception) -> Round | None:
        """Hears that the grids which it has asked for cannot be had, and settles for those of the outcome."""
        self._mesh_obstacle = self._steps_obstacle = _not_to_be_had(failure)
        return self._finishing(outcome)

    def __call__(self, outcome: Judged) -> Round | None:
        rough, self._rough = self._rough, None
        self._error_of_rule = outcome.error_of_rule
        rough = rough if rough and self._has_controls_of(rough, outcome) else None
        if rough and self._has_scenarios_of(rough, outcome):
            following = None
        else:
            of_nominal = self._estimate if rough and not len(rough.scenarios) else None
            self._estimate = None
            _ = outcome.results, outcome.scenarios  # they are made on demand, and must outlast the trial
            with outcome.problem.body.on_trial():  # which ends the companions
                following = self._following(outcome, of_nominal)
        if following:
            assert self._estimate
            self._memory.count += 1
            self._memory.sightings = [list(sighting) for sighting in self._estimate.sightings]
            return following
        if not self._reason():  # a run that gives up writes its best result, with a warning
            refuse_out_of_range(outcome)
        return self._finishing(outcome)

    def _finishing(self, outcome: Judged) -> Round | None:
        """Rough work on the last grids goes on to the case's tolerance, and to all that its data may be."""
        if not (outcome.is_unsurveyed or (outcome.is_rough and outcome.has_iterations_left)):
            return None
        memory = self._memory
        memory.may_be_rough = False
        self._rough = _Estimated.of(outcome)
        if not self._is_nominal:
            return Round(outcome.problem.discretisation, "these grids are the last: ")
        self._is_nominal = False
        memory.in_space, memory.in_time = [], []  # the scenarios' errors have a way of their own to go
        memory.for_controls = min(memory.for_controls, self._sharing.most_for_shapes)
        return Round(outcome.problem.discretisation, "for the uncertain data: ")

    def _has_scenarios_of(self, rough: _Estimated, outcome: Judged) -> bool:
        return all(
            any(np.abs(values - other).max() <= self._sharing.same_scenario for other in rough.scenarios)
            for values in _Estimated.of(outcome).scenarios
        )

    def _has_controls_of(self, rough: _Estimated, outcome: Judged) -> bool:
        """Tells whether it differs from the rough outcome on the same grids by too little to have other errors."""
        before, grids = rough.grids, outcome.problem.discretisation
        if not (grids.has_space_of(before) and grids.has_nodes_of(before) and grids.safeguards == before.safeguards):
            return False
        controls = outcome.problem.controls
        both = controls.unpack(outcome.u - rough.u), controls.unpack(outcome.u)
        squares = [[block.integral(values[block.name] ** 2) for block in controls.blocks] for values in both]
        moved, sizes = self._team.sum(squares)
        return bool((moved <= self._sharing.unmoved**2 * sizes).all())

    # The estimate.

    @contextmanager
    def _counted_apart(self, is_apart: bool) -> Iterator[None]:
        """The run's counts are those of the work that has chosen its grids, and not of what only judges a given one."""
        team = self._team
        sweeps, solves = team.sweeps, team.solves
        try:
            yield
        finally:
            if is_apart:
                self._sweeps_apart += team.sweeps - sweeps
                team.sweeps, team.solves = sweeps, solves

    def _tried(self, work: Callable[[], Estimate], is_apart: bool) -> Estimate | None:
        """A companion that fails must not cost the result that it was to judge."""
        try:
            with self._counted_apart(is_apart):
                return work()
        except (InputError, RunError, MemoryError) as failure:
            if isinstance(failure, MemoryError) and self._team.size > 1:  # the other ranks know nothing of it
                raise
            cause = explained(failure) if isinstance(failure, MemoryError) else failure
            text = f"the errors could not be estimated, as a replay on other grids has failed: {cause}"
            self._team.warn(Code.NO_ESTIMATE, f"accuracy: {text}")
            self._mesh_obstacle = self._steps_obstacle = text
            return None

    def _with_gain(self, outcome: Judged, estimate: Estimate) -> Estimate:
        """Adds what shorter steps would gain. It is no error of these controls, and a calibration would gain noise."""
        tables = self._tables
        found = outcome.found
        if not (found and tables.has_open_steps and stepwise(outcome.problem)) or tables.measurement:
            return estimate
        is_nominal = self._is_nominal or not outcome.problem.case.uncertain
        has_multipliers = is_nominal and len(found.multipliers) == len(outcome.problem.state_constraints)
        if not (has_multipliers or found.gradient_on):  # it is no optimum
            return estimate
        if self._gains is None:
            self._gains = gains_by_step(found, self._run.scratch)
        quantity = Quantity(Kind.OPTIMUM, "the optimum", OBJECTIVE)
        tolerance, none = estimate.tolerances[OBJECTIVE], np.zeros(1)
        gain = QuantityError(quantity, tolerance, self._gains.sum(), none, none, sum(outcome.terms.values()))
        errors = [error for error in estimate.errors if error.quantity != quantity]
        return replace(estimate, errors=[*errors, gain]) if tolerance else estimate

    def _following(self, outcome: Judged, of_nominal: Estimate | None) -> Round | None:
        """The errors `of_nominal` values may be known from the last round."""
        tables = self._tables
        is_told = tables.output.accuracy
        if not tables.has_open_mesh and not tables.has_open_steps:
            refuse_out_of_range(outcome)  # before any work on its errors
            if not is_told:
                return None
            if outcome.found and (known := outcome.found.estimate):
                self._estimate = known
                self._sweeps_apart += known.sweeps
                return None
        sightings = [Sighting(*row) for row in self._memory.sightings]
        estimator = Estimators(
            outcome, outcome.scenarios, self._run.scratch, sightings, self._error_of_rule, of_nominal
        )
        self._gains = None
        if self.has_open_grids and tables.time:
            if (
                in_time := self._tried(lambda: self._with_gain(outcome, estimator.in_time()), not tables.has_open_steps)
            ) is None:
                return None
            # The companion in space costs most, and a mesh that is given needs it only in the last round.
            if not tables.has_open_mesh and ((following := self._next(outcome, estimator, in_time)) or not is_told):
                self._estimate = in_time
                return following
        estimate = self._tried(lambda: estimator.whole(keep=tables.has_open_mesh), is_apart=not tables.has_open_mesh)
        if estimate is None:
            return None
        estimate = self._with_gain(outcome, estimate)
        self._estimate = replace(estimate, companion=None, unseen=None)
        return self._next(outcome, estimator, estimate) if self.has_open_grids else None

    # The next grids.

    def _next(self, outcome: Judged, estimator: Estimators, estimate: Estimate) -> Round | None:
        """If the next grids cannot be found, the result stands on those that it has."""
        try:
            return self._predicted(outcome, estimator, estimate)
        except (InputError, RunError) as failure:
            self._mesh_obstacle = self._steps_obstacle = _not_to_be_had(failure)
            return None

    def _predicted(self, outcome: Judged, estimator: Estimators, estimate: Estimate) -> Round | None:
        problem = outcome.problem
        memory = self._memory
        if not outcome.has_iterations_left:
            return None
        if memory.count >= self._sharing.most_rounds:
            self._mesh_obstacle = self._steps_obstacle = f"{memory.count} rounds have not reached it"
            return None
        finer = None if estimate.met else self._next_mesh(outcome, estimator, estimate)
        steps = None
        is_lost = self._mesh_obstacle and estimate.excess_in_space > 1  # shorter steps would only polish its error
        if self._tables.has_open_steps and not (self._steps_obstacle or is_lost):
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
        steps_make_way = tables.has_open_steps and not self._steps_obstacle
        room = self._room(_excess_in_time(estimate), self._sharing.in_space if steps_make_way else None)
        if not tables.has_open_mesh or self._mesh_obstacle or excess <= room:
            return None
        if self._is_round_off(estimate, room, has_grown=bool(before) and excess > before[-1]):
            self._mesh_obstacle = "on a finer mesh the round-off would be greater than that"
            return None
        if self._is_stuck(before, excess):
            self._mesh_obstacle = f"{self._sharing.patience} finer meshes in a row have not lowered the error"
            return None
        from hpcocp.studies.accuracy.space_grid import next_mesh  # slow to import, and a given mesh does without

        most = self.most_unknowns(outcome.problem)
        path = self._run.meshes.new()
        finer = next_mesh(*estimator.worst_in_space(estimate), room, most, path, before[-1] if before else np.inf)
        if finer is None:
            self._mesh_obstacle = self.too_large(most)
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
        room = self._room(in_space, None if self._mesh_obstacle else sharing.in_time)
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
        may_ask = memory.for_controls < sharing.most_for_controls and not self._mesh_obstacle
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
                self._steps_obstacle = f"shorter steps have not lowered the error in {sharing.patience} rounds"
                return None
            if outcome.scenarios:
                short = (part for part in estimator.parts(estimate) if _excess_in_time(part[1], but=but) > room)
                grids = as_fine_as(grids, (next_steps(*part, sharing.aim * room) for part in short))
            else:
                grids = next_steps(outcome, estimate, sharing.aim * room)
            if grids.has_nodes_of(problem.discretisation):
                self._steps_obstacle = f"more than {grids.steps:,} steps would not help, or would be too many"
                return None
            memory.in_time.append(excess)
        assert grids.nodes is not None
        nodes = for_curves(problem, estimate, grids.nodes) if may_draw and room <= 1 else grids.nodes
        memory.for_controls += bool(too_few or len(nodes) > len(grids.nodes))
        if would_gain and may_ask:
            assert self._gains is not None
            nodes = Freedom().nodes(problem, nodes, self._gains / estimate.tolerances[OBJECTIVE])
        grids = replace(grids, nodes=nodes)
        if too_few or not grids.has_nodes_of(problem.discretisation):
            grids = split_to(grids, problem.scheme.nodes, parts)
        if not grids.has_nodes_of(problem.discretisation):
            return kept_even(problem, grids)
        if would_gain and not may_ask:
            self._steps_obstacle = f"the controls would still gain from shorter steps after {memory.count + 1} rounds"
        return None

    # The verdict.

    def _shortfall(self) -> str:
        """Says which quantity misses its tolerance most."""
        assert self._estimate
        worst = max(self._estimate.errors, key=lambda error: error.excess)
        if worst.quantity.kind is Kind.EVERYWHERE:
            return "time.tolerance: is not reached"
        return f"accuracy: the error of {name_of(self._estimate, worst)} is {worst.excess:,.1f} times its tolerance"

    def _reason(self) -> str | None:
        """Tells why the run gives up, if it does. Steps that fall short only warn, unless [accuracy] asks."""
        tables = self._tables
        obstacle = self._mesh_obstacle if tables.has_open_mesh else None
        obstacle = obstacle or (self._steps_obstacle if tables.accuracy else None)
        if obstacle is None or (self._estimate and self._estimate.met):
            return None
        if self._estimate is None:
            return f"accuracy: {obstacle}"
        return f"{self._shortfall()}, and {obstacle}. This is the best result."

    def conclude(self, figures: dict[str, Any], status: str) -> str:
        """Adds the errors to the summary's figures, and gives the run's status: that of its last round, or worse."""
        tables = self._tables
        if self._estimate and self._run.case.uncertain:
            self._estimate = with_error_of_rule(self._estimate, self._error_of_rule)
        estimate = self._estimate
        told = estimate if tables.output.accuracy else None
        for constraint in figures["constraints"]:
            constraint["error"] = told.of_constraint(constraint["name"]) if told else None
        if told:
            met = told.met if self.has_open_grids else None
            chosen = ["mesh"] * tables.has_open_mesh + ["steps"] * tables.has_open_steps
            of_choice = {"met": met, "chosen": chosen, "rounds": self._memory.count + 1, "sweeps": self._sweeps_apart}
            figures["accuracy"] = told.summary() | of_choice
        if not self._run.case.simulated:
            for text in doubts_of_fit(tables, figures["measurements"], estimate.errors if estimate else ()):
                self._team.warn(Code.POOR_FIT, text)
        for text in advice(self._team.units.length, estimate.singular) if estimate else ():
            self._team.warn(Code.NO_LIMIT, text)
        reason = self._reason()
        if estimate and self.has_open_grids and not estimate.met:
            self._team.warn(Code.TOLERANCE_MISSED, reason or self._advice(estimate))
        if reason is None or status not in ("converged", "simulated"):
            return status
        figures["reason"] = reason
        return INACCURATE

    def _advice(self, estimate: Estimate) -> str:
        tables = self._tables
        worst = max(estimate.errors, key=lambda error: error.excess)
        if worst.quantity.kind is Kind.OBJECTIVE and self._error_of_rule > worst.tolerance / 2:
            return f"{self._shortfall()}, as few scenarios stand for its mean. Narrow the distributions."
        in_space = worst.excess_in_space > worst.excess_in_time
        if in_space and not tables.has_open_mesh:
            remedy = "Add a table [accuracy]" if tables.mesh.file else "Leave out mesh.cells"
            return f"{self._shortfall()}, as the mesh that is given is too coarse. {remedy}, and hpcocp refines it."
        if not in_space and not tables.has_open_steps:
            return f"{self._shortfall()}, as the steps that are given are too long. Leave out time.steps."
        if self._steps_obstacle:
            return f"{self._shortfall()}, and {self._steps_obstacle}. Raise the tolerance, or smooth the data's jumps."
        return f"{self._shortfall()} on the grids of the last round."

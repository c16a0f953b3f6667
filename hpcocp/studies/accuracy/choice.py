"""The rule that chooses the grids which a case leaves open, from the estimated errors of each round."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hpcocp.diagnostics import Code
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.errors import InputError, RunError, explained
from hpcocp.expr.arrays import Array
from hpcocp.studies.accuracy.control_steps import stepwise
from hpcocp.studies.accuracy.estimate import Estimate
from hpcocp.studies.accuracy.freedom import gains_by_step
from hpcocp.studies.accuracy.judged import Care, Judged
from hpcocp.studies.accuracy.next_grids import Memory, NextGrids, Sharing
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind, Quantity, QuantityError
from hpcocp.studies.accuracy.readings import doubts_of_fit
from hpcocp.studies.accuracy.rounds import Round
from hpcocp.studies.accuracy.safeguarding import refuse_out_of_range
from hpcocp.studies.accuracy.scenarios import Estimators, name_of, with_error_of_rule
from hpcocp.studies.accuracy.singular import Sighting, advice
from hpcocp.studies.accuracy.worth import with_worth
from hpcocp.studies.run import SCENARIOS, Run

INACCURATE = "inaccurate"  # the status of a run that has given up


class _Estimated(NamedTuple):
    """The grids and the controls of an outcome, the values of its scenarios in their widths, and if limits count."""

    grids: Discretisation
    u: Array
    scenarios: Array
    has_worth: bool

    @classmethod
    def of(cls, outcome: Judged) -> Self:
        uncertain = outcome.problem.case.uncertain
        values = np.array([list(scenario.values.values()) for scenario in outcome.scenarios])
        return cls(
            outcome.problem.discretisation,
            outcome.u,
            values / uncertain.widths if uncertain and len(values) else values,
            bool(outcome.worth),
        )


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
        self._memory = Memory(**stored) if stored and stored["asked"] == asked else Memory(asked)
        self.next_grids = NextGrids(run, self._memory, self._sharing)
        self._estimate: Estimate | None = None  # of the last round
        self._rough: _Estimated | None = None  # what it was made for, if the next round has the same grids
        self._is_nominal = bool(run.case.uncertain and self.has_open_grids and SCENARIOS not in point)
        self._error_of_rule = 0.0
        self._sweeps_apart = 0

    @property
    def record(self) -> dict[str, Any]:
        return asdict(self._memory) if self.has_open_grids else {}

    @property
    def care(self) -> Care:
        """That of the next round."""
        if self._is_nominal:
            return Care.NOMINAL
        return Care.ROUGH if self.has_open_grids and self._memory.may_be_rough else Care.FULL

    def give_up(self, outcome: Judged, failure: Exception) -> Round | None:
        """Hears that the grids which it has asked for cannot be had, and settles for those of the outcome."""
        self.next_grids.give_up(failure)
        return self._finishing(outcome)

    def __call__(self, outcome: Judged) -> Round | None:
        rough, self._rough = self._rough, None
        self._error_of_rule = outcome.error_of_rule
        is_alike = rough and rough.has_worth == bool(outcome.worth) and self._has_controls_of(rough, outcome)
        rough = rough if is_alike else None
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
            self.next_grids.mesh_obstacle = self.next_grids.steps_obstacle = text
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
        if self.next_grids.gains is None:
            self.next_grids.gains = gains_by_step(found, self._run.scratch)
        quantity = Quantity(Kind.OPTIMUM, "the optimum", OBJECTIVE)
        tolerance, none = estimate.tolerances[OBJECTIVE], np.zeros(1)
        gain = QuantityError(quantity, tolerance, self.next_grids.gains.sum(), none, none, sum(outcome.terms.values()))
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
                self._estimate = with_worth(known, outcome.problem, outcome.terms, outcome.worth)
                self._sweeps_apart += known.sweeps
                return None
        sightings = [Sighting(*row) for row in self._memory.sightings]
        estimator = Estimators(
            outcome, outcome.scenarios, self._run.scratch, sightings, self._error_of_rule, of_nominal, outcome.worth
        )
        self.next_grids.gains = None
        if self.has_open_grids and tables.time:
            if (
                in_time := self._tried(lambda: self._with_gain(outcome, estimator.in_time()), not tables.has_open_steps)
            ) is None:
                return None
            # The companion in space costs most, and a mesh that is given needs it only in the last round.
            if not tables.has_open_mesh and (
                (following := self.next_grids(outcome, estimator, in_time)) or not is_told
            ):
                self._estimate = in_time
                return following
        estimate = self._tried(lambda: estimator.whole(keep=tables.has_open_mesh), is_apart=not tables.has_open_mesh)
        if estimate is None:
            return None
        estimate = self._with_gain(outcome, estimate)
        self._estimate = replace(estimate, companion=None, unseen=None)
        return self.next_grids(outcome, estimator, estimate) if self.has_open_grids else None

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
        obstacle = self.next_grids.mesh_obstacle if tables.has_open_mesh else None
        obstacle = obstacle or (self.next_grids.steps_obstacle if tables.accuracy else None)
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
        if obstacle := self.next_grids.steps_obstacle:
            return f"{self._shortfall()}, and {obstacle}. Raise the tolerance, or smooth the data's jumps."
        return f"{self._shortfall()} on the grids of the last round."

"""Takes what the results need from the state, one piece of its path at a time, so that a sweep can feed it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import MECHANICS_FIELDS
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula
from hpcocp.fem.space import Space
from hpcocp.goals.control_constraints import ControlExcesses
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.goals.tracking import Tracking
from hpcocp.mesh.mesh import Patch
from hpcocp.output.files.tables import side_by_side
from hpcocp.output.files.xdmf import FieldWriter
from hpcocp.output.recorders import errors
from hpcocp.output.recorders.energy import Energy
from hpcocp.output.recorders.excursions import Excursion, RangeWatch, out_of_range, range_remedy
from hpcocp.output.recorders.heaters import Heaters
from hpcocp.output.recorders.lifts import Lifts
from hpcocp.output.recorders.margins import Margins, broken_rules, shared_entries
from hpcocp.output.recorders.misfit import Misfit
from hpcocp.output.recorders.pipes import PipeRecords
from hpcocp.output.recorders.probes import Probes, ProbeValues
from hpcocp.output.recorders.ranges import FieldRanges, Ranges, Sets
from hpcocp.physics.checks.data_watch import DataWatch
from hpcocp.physics.checks.maximum_principle import SIDES
from hpcocp.physics.term import Point
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.solution import Solution


def frames(nodes: Array, every: int) -> Array:
    """Gives the time nodes whose fields are written. The last is always among them."""
    return np.unique(np.append(np.arange(0, len(nodes), every), len(nodes) - 1)) if every else np.zeros(0, int)


@dataclass(frozen=True)
class Watched:
    """A model, and what is read off its state."""

    space: Space
    recurrence: Recurrence
    probes: Probes
    sets: Mapping[str, Patch]
    objectives: Sequence[Tracking]
    state_constraints: Sequence[StateConstraint]
    control_excesses: ControlExcesses | None
    true_nodes: Array

    def true(self, times: Array) -> Array:
        """Converts the steps' own times to true times."""
        nodes = self.recurrence.stepper.scheme.nodes
        return times if np.array_equal(nodes, self.true_nodes) else np.interp(times, nodes, self.true_nodes)


def _error_meters(space: Space, exact: Formula | None, solution: Solution) -> dict[str, errors.FieldErrors]:
    if exact is None:
        return {}
    paths = {"state": solution.stepwise or solution.state}
    if solution.stepwise:
        paths["state_dual"] = solution.state
    return {name: errors.FieldErrors(space, space.mesh.everywhere, exact, path) for name, path in paths.items()}


class Recorder:
    """Feeds all recorders. Its `tables` are all that they remember, and are the same on every rank."""

    def __init__(self, case: CaseTables, watched: Watched, solution: Solution, writer: FieldWriter | None) -> None:
        self._case = case
        self._watched = watched
        self._recurrence = watched.recurrence
        self.inputs = watched.recurrence.u
        self._stepper = stepper = watched.recurrence.stepper
        self._path = solution.state
        self._writer = writer
        self._nodes = stepper.scheme.nodes
        self.times = watched.true_nodes
        self._first_node = np.searchsorted(self._path.piece_of(self._nodes), np.arange(self._path.pieces + 1))
        self._frame_of = {int(node): frame for frame, node in enumerate(frames(self._nodes, case.output.every))}
        # The fields of an elastic body take a solve, and are left out at the time nodes where nothing shows them.
        self.stressed = np.full(len(self._nodes), bool(watched.probes.names))
        self.stressed[[*self._frame_of, -1]] = True

        space = watched.space
        setting = stepper.model.setting
        self.probes = ProbeValues(watched.probes, stepper, self.times)
        self._ranges = Ranges(stepper)
        self.fields = FieldRanges(stepper)
        self._range_watch = RangeWatch(watched.recurrence, solution.state)
        self._sets = Sets(space, watched.sets, len(self._nodes))
        self.margins = Margins(watched.state_constraints, self._nodes, self.times, list(space.mesh.part.axes))
        self._lifts = Lifts(setting, stepper.first_levels, len(self._nodes))
        self._heaters = Heaters(watched.recurrence, self.times)
        self._watch = DataWatch(setting)
        self._pipes = PipeRecords(stepper.model)
        self._meters = _error_meters(space, case.exact.state, solution)
        self.misfits = [
            Misfit(space.team, objective.bind(self._recurrence.u), solution.state) for objective in watched.objectives
        ]
        self._of_objectives = self.misfits[: len(self.misfits) - len(case.measurement)]
        # A wave holds no heat, and a method with elements of its own in time has no steps to book.
        booked = case.equation.type == "heat" and not (solution.adjoint and case.solver.method == "space-time")
        self._energy = Energy(self._recurrence, self._path.pieces, self.times) if booked else None
        self.tables = self._all_tables()

    def _all_tables(self) -> dict[str, Array]:
        """Names the tables as restart points hold them. Those that not every case needs are there only if it does."""
        pieces = self._path.pieces
        tables = {**self._ranges.tables, **self.fields.tables, **self._range_watch.tables, **self.margins.tables}
        tables["probes"] = self.probes.table
        tables |= self._pipes.tables
        tables |= {f"distances.{index}": misfit.table for index, misfit in enumerate(self.misfits)}
        tables |= {f"errors.{name}": np.zeros((pieces, len(errors.KINDS))) for name in self._meters}
        if self._energy:
            tables["energy"] = self._energy.table
        if self._watch.table.size:
            tables["met"] = self._watch.table
        if self._heaters.table.size:
            tables["sheaths"] = self._heaters.table
        if self._watched.sets:
            tables["sets"] = self._sets.table
        if self._case.controller:
            tables["driven"] = np.zeros((pieces, len(self._case.controller)))
        if self._stepper.nodal.extrapolates:
            tables["lags"] = np.zeros(pieces)
        if self._stepper.model.setting.pours:
            tables |= {"lifts": self._lifts.table, "placed": self._lifts.placed}
        return tables

    def _points(self, piece: int) -> Iterator[tuple[int, Point]]:
        for node in range(self._first_node[piece], self._first_node[piece + 1]):
            yield node, Point(self._path.at(self._nodes[node], piece), self._recurrence.u, piece, self._nodes[node])

    def record(self, piece: int) -> None:
        self.record_figures(piece)
        for _, at in self._points(piece):
            self._watch.record(at)
            self._pipes.check(at)
        if "lags" in self.tables:
            levels = self._recurrence.activated(piece, self._path.read(piece)), self._path.read(piece + 1)
            lag = self._stepper.nodal.lag(piece, *levels, self._recurrence.u)
            self.tables["lags"][piece] = self._stepper.space.team.max(lag)
        for name, meter in self._meters.items():
            self.tables[f"errors.{name}"][piece] = meter.row(piece)

    def record_figures(self, piece: int) -> None:
        """Records what the `summary`, the `columns` and the `excursion` need, and no other check of the run."""
        for node, at in self._points(piece):
            self._record_node(node, at)
            if node == len(self._nodes) - 1:
                self._pipes.record_end(at)
        self._range_watch.record(piece)
        if self._watched.state_constraints:
            self.margins.record(piece, (self._path.read(piece), self._path.read(piece + 1)), self._recurrence.u)
        self._record_arrivals(piece)
        if loops := self._stepper.loops:
            self.tables["driven"][piece] = loops.states(self._path.read(piece + 1))[0]
        if self._energy:
            self._energy.record(piece, self._path.read(piece), self._path.read(piece + 1))
        for misfit in self.misfits:
            misfit.record(piece)

    def _fields(self, node: int, at: Point) -> dict[str, Array]:
        left_out = MECHANICS_FIELDS if self._stepper.model.elastic_solid and not self.stressed[node] else ()
        return {name: output.value(at) for name, output in self._stepper.outputs.items() if name not in left_out}

    def _record_node(self, node: int, at: Point) -> None:
        fields = self._fields(node, at)
        activation = self._stepper.model.setting.activation
        phase = activation.at(self._nodes[node])
        present = activation.of_all_nodes <= phase
        self._ranges.record(node, fields, present, self._heaters.outside_bores(at))
        self._ranges.record_between(node, self._heaters.record(node, at))
        self.fields.record(node, fields, present)
        ratio = fields.get("stress_ratio")
        self._lifts.record(node, fields["state"], lambda pour: np.zeros(0) if ratio is None else ratio[pour.nodes])
        self.probes.record(node, at, fields, phase)
        if self._stepper.space.degree > 1:
            self._ranges.record_between(node, self.probes.table[node, 0])
        if activation.count > 1:
            fields = {name: np.where(present, field, np.nan) for name, field in fields.items()}
            fields["present"] = present.astype(float)
        self._sets.record(node, fields["state"])
        if self._writer and node in self._frame_of:
            self._writer.write_all(self._frame_of[node], fields)

    def _record_arrivals(self, piece: int) -> None:
        def activated() -> Array:
            return self._recurrence.activated(piece, self._path.read(piece))

        self._lifts.record_arrivals(piece, activated)
        if arrival := self._stepper.arrivals.get(piece):
            level = activated()
            present = self._stepper.model.setting.activation.of_all_nodes <= arrival.phase
            self._ranges.record_arrival(piece, self._stepper.layout.state(level)[present])
            self.margins.record_arrival(piece, level, self._recurrence.u)

    def columns(self) -> dict[str, dict[str, Array]]:
        """Gives the columns of each table of the state, by its file's name."""
        tracking = side_by_side([misfit.columns() for misfit in self._of_objectives if not misfit.objective.terminal])
        return {
            "probes.csv": self.probes.columns(),
            "range.csv": {"t": self.times} | self._ranges.columns(self._true_range),
            "sets.csv": {"t": self.times} | self._sets.columns(),
            "tracking.csv": tracking | {"t": self._watched.true(tracking["t"])},
            "constraints.csv": self.margins.columns(),
        }

    def driven(self) -> dict[str, Array]:
        """Gives the controls that controllers drove, as (step, 1)."""
        return {table.drives: self.tables["driven"][:, [index]] for index, table in enumerate(self._case.controller)}

    def bound_terms(self) -> dict[str, float]:
        """Gives what minimax and spread add to the objective."""
        bounds = self.margins.bounds()
        weighted = (constraint for constraint in self._watched.state_constraints if constraint.weight)
        return {constraint.key: constraint.weight * bounds[constraint.key]["value"] for constraint in weighted}

    def _constraints(self) -> list[dict[str, Any]]:
        kinds: dict[str, str] = {key: table.type for key, table in keyed("constraint", self._case.constraint)}
        excesses = self._watched.control_excesses
        entries = self.margins.entries() | (shared_entries(excesses, kinds) if excesses else {})
        return [entries[key] for key in kinds]

    def errors(self) -> dict[str, Array]:
        return {name: errors.totals(self.tables[f"errors.{name}"]) for name in self._meters}

    @cached_property
    def excursion(self) -> Excursion:
        """How far the state leaves its range, once all pieces are recorded."""
        return self._range_watch.excursion()

    @property
    def _true_range(self) -> tuple[float, float]:
        """Gives the range of the data, if hpcocp chooses the mesh and the state has kept that range well enough.

        The little by which a node passes it after a sudden change is known to be false. To refine it away would take
        cells as thin as the first step's layer, all over the surface.
        """
        if not self._case.has_open_mesh or self._case.equation.type == "wave" or not self.excursion.is_slight():
            return -np.inf, np.inf
        low, high = SIDES * self.excursion.of_data
        return low, high

    def doubts(self) -> Iterator[Diagnostic]:
        for text in broken_rules(self._watched.control_excesses) if self._watched.control_excesses else ():
            yield Diagnostic(Code.RULE_BROKEN, text)
        if self._case.equation.type == "wave":
            return
        yield from self._pipes.doubts()
        for text in self._watch.warnings():
            yield Diagnostic(Code.BEYOND_TABLE, text)
        unit = self._stepper.space.team.units.state
        if fault := out_of_range(self._stepper.scheme, self.times, self.excursion, unit):
            yield Diagnostic(Code.OUT_OF_RANGE, f"{fault} {range_remedy(self._case, self._stepper.scheme)}")

    def summary(self) -> dict[str, Any]:
        return {
            "state": self._ranges.summary(self._true_range),
            "fields": self.fields.summary(),
            "probes": self.probes.at_end(),
            "peaks": self.probes.peaks(self._true_range),
            "energy": self._energy.summary() if self._energy else {},
            "distances": {misfit.objective.name: misfit.summary() for misfit in self._of_objectives},
            "lifts": self._lifts.summary(self.times),
            "heaters": self._heaters.summary(),
            "levels": self.margins.bounds(),
            "constraints": self._constraints(),
            "pipes": self._pipes.summary(),
        }

"""A case laid out in time: its nodes, its scheme, and its data as the steps take them."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcocp.case.case import Case, time_nodes, with_edges
from hpcocp.case.rules.moving_steps import is_event
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.roles import Marks, Role, marked, rewritten_by_marks
from hpcocp.case.schema.tables import CaseTables
from hpcocp.discrete.knots import acts_nonlinearly
from hpcocp.discrete.methods import METHODS, SEVERAL_STAGES
from hpcocp.discrete.starts import clipped_start, is_own_table, ramps_in, start_formula, survey_of
from hpcocp.errors import InputError, TooFewSteps
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula
from hpcocp.expr.signals import Resolved
from hpcocp.fem.space import Space
from hpcocp.physics.activation.clock import Clock, Numbers
from hpcocp.physics.events import Events
from hpcocp.runtime.machine import require_memory
from hpcocp.stepping.added_nodes import (
    Blurred,
    TimeNodes,
    add_nodes_of_data,
    blurred_steps,
    breaks_of,
    is_followed,
    missed_pulses,
    split,
)
from hpcocp.stepping.grid import make_scheme
from hpcocp.stepping.scheme import Scheme, midpoints
from hpcocp.stepping.survey import Survey
from hpcocp.stepping.wrappers.feedback import sample_times

_FEW_STEPS = 10_000  # their memory is not worth a thought
_STEP_BYTES = 200  # measured: for a step, and again for each of its stages
_SIGNAL_BYTES = 310  # and for each factor of the data that changes in time


def case_nodes(case: Case, doublings: int = 0) -> Array | None:
    """Gives the nodes that `[time]` asks for, with the edges of the phases among them."""
    if (time := case.tables.time) is None:
        return None
    nodes = time_nodes(time.model_copy(update={"steps": time.steps * 2**doublings}) if doublings else time)
    if case.tables.stage or case.corners:
        edges = Clock.of(case).nominal_edges
        nodes = edges if case.corners and len(nodes) < len(edges) else with_edges(nodes, edges)
    nodes[[0, -1]] = 0, time.end
    return nodes


def _scheme_name(tables: CaseTables) -> str | None:
    """Gives the scheme that replaces the table's, if there is one."""
    method = METHODS[tables.solver.method]
    is_open = tables.time and not tables.time.given("scheme")
    one_stage = tables.equation.type == "wave" or not method.takes(SEVERAL_STAGES)
    return method.scheme or ("cn1" if is_open and one_stage else None)


def _with_formulas(tables: CaseTables, formulas: dict[str, Formula]) -> CaseTables:
    """Puts formulas in the place of parameter controls, in the model's data."""

    def substituted(formula: Formula, marks: Marks) -> Formula:
        is_datum = any(isinstance(mark, Role) for mark in marks - {Role.SAMPLED})
        return formula.substitute(formulas) if is_datum else formula

    return rewritten_by_marks(tables, substituted) if formulas else tables


class TimeAxis:
    """The time nodes, the scheme and the data of a case.

    `nodes` are taken as they are. Without them, those that are `given` by the case, with its number of steps doubled so
    often, get more where its data or controls need them.
    A scenario adds to the nodes of its `nominal` axis those that its own data need.
    `tables` have the data in the steps' own time, except those of the keys whose terms call `events` themselves.
    """

    def __init__(
        self, case: Case, space: Space, nodes: Array | None, doublings: int = 0, nominal: "TimeAxis | None" = None
    ) -> None:
        self._case = case
        self._space = space
        self._name = _scheme_name(case.tables)
        self.clock = Clock.of(case)
        self._require_memory(nodes, doublings)
        self.given = case_nodes(case, doublings)
        self._starts = {c.name: start_formula(case, c, case.starts.get(c.name)) for c in case.tables.control}
        self._numbers = self._applied_numbers()
        self._applied = self._applied_starts()
        stepwise = (c for c in case.unknowns if c.in_time and not (c.knots or c.segments))
        self.tied_to_steps = [c for c in stepwise if c.name not in self._applied]  # their values are no data in time
        self._data = _with_formulas(case.tables, self._numbers)
        self.has_default_scheme = bool(case.tables.time and not case.tables.time.given("scheme") and not self._name)
        self.nodes = nodes
        if self.given is None:
            self._bins = 0
            self.events = Events(np.array([0.0, 1.0]), self.clock, ())
            self.tables = self._data
            return
        self._refuse_bounds_between_knots()
        self._survey = self._surveyed(self._data)
        self.nodes = self._with_added_nodes(self.given) if nodes is None else nodes
        if nominal:
            self.nodes = self._with_own_nodes(nominal)
        scheme = make_scheme(case.tables.time, self._name, self.nodes)
        if rough := {name: start for name, start in self._applied.items() if self._is_rough_parameter(name, scheme)}:
            # The mean of a parameter over a step would pass through squares and products.
            self._data = _with_formulas(self._data, rough)
            self._survey = self._surveyed(self._data)
        self._refuse_pulses_between_moving_nodes(scheme)
        self._bins = self._survey.bins(scheme.nodes)
        levels = scheme.level_times
        self._at_levels = Events(levels, self.clock, case.numbers)
        self.events = Events(split(levels, np.full(len(levels) - 1, max(self._bins, 1))), self.clock, case.numbers)
        self.tables = rewritten_by_marks(self._data, self._in_steps)

    def scheme(self, damped: Collection[int] = ()) -> Scheme:
        scheme = make_scheme(self._case.tables.time, self._name, self.nodes, damped)
        if scheme.stationary:
            return scheme
        if self.has_default_scheme:
            scheme = replace(scheme, breaks=self._survey.breaks(scheme.nodes) | self._jumps_of_recipes(Role.SAMPLED))
        sudden = [*self._jumps_of_controls(scheme), *self._jumps_of_recipes(Role.DIRICHLET)]
        return self._survey.with_windows(scheme, self._bins, sudden)

    def _require_memory(self, nodes: Array | None, doublings: int) -> None:
        """Every rank holds the scheme's tables and the samples of the data, for all steps."""
        tables = self._case.tables
        if (time := tables.time) is None:
            return
        counts = [int(time.end / controller.period) for controller in tables.controller if controller.period]
        counts.append(0 if time.steps == "auto" else time.steps * 2**doublings)
        steps = max(counts) if nodes is None else len(nodes) - 1
        if steps > _FEW_STEPS:
            stages = len(make_scheme(time, self._name, np.linspace(0, time.end, 4)).stages)
            signals = len(Survey(self._space, marked(tables), {}, False).signals)
            each = _STEP_BYTES * (1 + stages) + _SIGNAL_BYTES * signals
            require_memory(self._space.team, each * steps, f"{steps:,} time steps on each rank", "Use fewer time.steps")

    def _in_steps(self, formula: Formula, marks: Marks) -> Formula:
        if "t" not in formula.symbols or Role.WHOLE_TERM in marks or marks.isdisjoint(Role):
            return formula
        is_at_levels = Role.DIRICHLET in marks or Role.SAMPLED in marks
        return self._at_levels.with_shares(formula) if is_at_levels else self.events.mean(formula)

    # What the data are.

    def _applied_numbers(self) -> dict[str, Formula]:
        """Gives the parameter controls that are plain numbers to a simulation, unless they move its steps."""
        case = self._case
        names = case.numbers.keys() - case.moving_times - case.earlier.keys() if case.simulated else ()
        numbers = {
            c.name: clipped_start(c, self._starts[c.name]) for c in case.unknowns if c.name in names and not c.ratings
        }
        return {name: value for name, value in numbers.items() if value.is_number}

    def _applied_starts(self) -> dict[str, Formula]:
        """Gives the starts that are data in time: a simulation's, and those to which a controller adds."""
        case = self._case
        starts = {}
        for control in case.tables.control if self.given is not None else ():
            start = self._starts[control.name]
            is_stepwise = control.in_time and not (control.knots or control.segments)
            is_applied = control.name in case.driven or (case.simulated and control.name not in case.earlier)
            if is_stepwise and is_applied and not self._is_table_on_steps(control, start):
                ratings = {name: value.value for name, value in self._numbers.items()}
                starts[control.name] = clipped_start(control.rated_at(ratings), start)
        return starts

    def _is_table_on_steps(self, control: Control, start: Formula) -> bool:
        scheme = make_scheme(self._case.tables.time, self._name, self.given)
        return is_own_table(start, scheme.nodes[1:] if control.type == "dirichlet" else scheme.load_times)

    def _surveyed(self, tables: CaseTables, more: Collection[tuple[Formula, Marks]] = ()) -> Survey:
        assert self.given is not None
        parameters = [c for c in self._case.unknowns if c.type == "parameter" and not c.is_field]
        middle = {"t": self.given[-1] / 2}
        starts = {c.name: float(self._starts[c.name].evaluate(middle)) for c in parameters}
        return Survey(self._space, [*marked(tables), *more], starts, bool(self.clock.parameters))

    def _is_rough_parameter(self, name: str, scheme: Scheme) -> bool:
        if "t" not in self._applied[name].symbols:
            return False
        if not any(name in formula.symbols for formula, _ in marked(self._case.tables)):
            return False
        starts = {n: start.value for n in self.clock.parameters if (start := self._starts[n]).is_number}
        nodes = self.clock.true_times(scheme.nodes, self._case.numbers | starts)
        samples = (midpoints(nodes)[None], np.diff(nodes)[None])
        signals = self._signals_of_start(name, nodes)
        return any((signal.rough_steps() | signal.missed_by(*samples)).any() for signal in signals)

    def _signals_of_start(self, name: str, nodes: Array) -> list[Resolved]:
        return [signal for signal, _ in survey_of(self._applied[name], self._space).resolved(nodes)]

    def _refuse_pulses_between_moving_nodes(self, scheme: Scheme) -> None:
        for signal, roles in self._survey.resolved(scheme.nodes) if self.clock.parameters else ():
            if is_followed(roles) and (missed := missed_pulses(signal)).any():
                raise TooFewSteps(
                    f"{signal.signal.formula.key}: has a pulse within the step at t = "
                    f"{midpoints(scheme.nodes)[missed.argmax()]:g}, and steps that move with a control cannot follow "
                    "it. Take more time.steps, or fix the end time."
                )

    # The nodes.

    def fixed_nodes(self, numbers: Numbers | None = None) -> Array:
        """Gives the nodes that any choice of steps must have: of phases, knots, samples, and the data's breaks.

        Steps that move can meet the breaks only at certain `numbers` of the controls.
        """
        assert self.given is not None
        edges = self.clock.nominal_edges
        nodes = TimeNodes(edges, edges)
        for control in self._case.tables.control:
            nodes.add(self._fixed_knots(control))
        if not self.clock.parameters:
            nodes.add(sample_times(self._case))
            for signal, roles in self._survey_with_starts().resolved(self.given):
                nodes.add(breaks_of(signal, roles))
        elif numbers is not None:
            nodes.add(self._breaks_at(numbers))
        self._cut_ramps(nodes)
        return nodes.nodes

    def _breaks_at(self, numbers: Numbers) -> Array:
        """Gives the data's breaks in the time of steps that move, while the controls have these `numbers`."""
        assert self.given is not None
        true = self.clock.true_times(self.given, numbers)
        breaks = np.concatenate([[], *(breaks_of(*pair) for pair in self._survey_with_starts().resolved(true))])
        return np.asarray(np.interp(breaks, true, self.given))

    def blurred(self) -> Blurred:
        """Tells which steps do not follow the data. Those that move with a control cannot be made to."""
        assert self.nodes is not None
        if self.clock.parameters:
            return Blurred(*np.zeros((2, len(self.nodes) - 1), bool))
        return blurred_steps(self._survey_with_starts(), self.nodes)

    def _with_added_nodes(self, given: Array) -> Array:
        tables = self._case.tables
        if METHODS[tables.solver.method].scheme:
            return given
        nodes = TimeNodes(given, self.clock.nominal_edges)
        for control in tables.control if self.has_default_scheme else ():
            if control.interpolation == "hold" or control.type in ("dirichlet", "parameter"):
                nodes.add(self._fixed_knots(control))
        if not self.clock.parameters:
            nodes.add(sample_times(self._case))
            add_nodes_of_data(nodes, given, self._survey_with_starts(), self.has_default_scheme)
        if self.has_default_scheme:
            self._cut_ramps(nodes)
        return nodes.nodes

    @cached_property
    def _wanted(self) -> Array:
        """Its nodes, with those that the data would get if the case gave these."""
        assert self.nodes is not None
        nodes = TimeNodes(self.nodes, self.nodes)
        add_nodes_of_data(nodes, self.nodes, self._survey_with_starts(), self.has_default_scheme)
        return nodes.nodes

    def _with_own_nodes(self, nominal: "TimeAxis", alike: float = 1e-6) -> Array:
        """Data that differ from the nominal ones only in height get none, as they want nodes at times so `alike`."""
        nodes = self.nodes
        assert nodes is not None
        if self.clock.parameters or make_scheme(self._case.tables.time, self._name, nodes[[0, -1]]).staggered:
            return nodes
        own = np.setdiff1d(self._wanted, nodes)
        if len(own) and len(also := np.setdiff1d(nominal._wanted, nodes)):
            own = own[np.abs(own - also[np.searchsorted(midpoints(also), own)]) > alike * nodes[-1]]
        if any(control.type == "dirichlet" for control in self.tied_to_steps):  # it has no value to ramp from
            own = own[own > nodes[1]]
        return np.union1d(nodes, own)

    def _cut_ramps(self, nodes: TimeNodes, steps_of_a_ramp: int = 4) -> None:
        """A parameter has one value in a step. With 4 steps in a ramp, its square's mean is off by under 2 %."""
        tables = self._case.tables
        for control in tables.control:
            if control.interpolation == "linear" and acts_nonlinearly(tables, control):
                nodes.cut_ramps(self._fixed_knots(control), steps_of_a_ramp)

    def _survey_with_starts(self) -> Survey:
        """A start that meets a shape in time or a controller's law has no mean, and neither has that shape there."""
        tables = self._data
        starts = {name: start for name, start in self._applied.items() if "t" in start.symbols}
        data = []
        for control in tables.control:
            is_driven = control.name in self._case.driven
            if control.name in starts:
                role = Role.SAMPLED if is_driven or "t" in control.shape.symbols else Role.LOAD
                data.append((starts[control.name], Role.DIRICHLET if control.type == "dirichlet" else role))
            if is_driven and "t" in control.shape.symbols:
                data.append((control.shape, Role.SAMPLED))
        more = [(formula, frozenset([role])) for formula, role in data]
        return self._surveyed(_with_formulas(tables, starts), more) if more else self._survey

    def _fixed_knots(self, control: Control) -> Array:
        """Gives the knots that stay where they are on the steps, in the steps' own time."""
        if control.segments:
            return np.linspace(0, self.clock.nominal_edges[-1], control.segments + 1)
        knots = [self.clock.nominal(knot).substitute(self._numbers) for knot in control.knots or ()]
        return np.array([knot.value for knot in knots if knot.is_number])

    def _refuse_bounds_between_knots(self, jump: float = 0.05) -> None:
        """A control has its bounds and prices at its knots, so between them they may only `jump` by this share."""
        for control in self._case.tables.control:
            data = [(formula, marks) for formula, marks in marked(control) if Role.SAMPLED in marks]
            knots = self._fixed_knots(control)
            if self.has_default_scheme and len(knots) > 1 and len(knots) == len(control.knots or knots):
                for signal, _ in Survey(self._space, data, {}, False).resolved(knots):
                    between = signal.cuts[(signal.jumps > jump * signal.span) & ~np.isin(signal.cuts, knots)]
                    if len(times := np.append(between, midpoints(knots)[missed_pulses(signal)])):
                        raise InputError(
                            f"{signal.signal.formula.key}: jumps or peaks between two knots, near t = {times[0]:g}, "
                            "where the control cannot follow it. Put a knot there."
                        )

    def _jumps_of_recipes(self, role: Role) -> frozenset[int]:
        """Gives the nodes that move with a jump of a recipe, in the data of this role."""
        assert self.nodes is not None
        data = (formula for formula, marks in marked(self._data) if role in marks and self.clock.jumps)
        times = {self.clock.jumps[node] for formula in data for node in formula.nodes() if node in self.clock.jumps}
        return frozenset(int(np.abs(self.nodes - time).argmin()) for time in times)

    def _jumps_of_controls(self, scheme: Scheme) -> Iterator[int]:
        """Gives the levels at which a Dirichlet value changes to that of a control in the next step."""
        held = [formula for formula, marks in marked(self._data) if Role.DIRICHLET in marks]
        steps = (node for formula in held for node in self.clock.in_true_time(formula).nodes())
        if any(is_event(node, self._case.numbers) for node in steps):  # it takes its share of a step, wherever it is
            yield from range(scheme.intervals)
        for control in self._case.tables.control:
            is_held = control.interpolation == "hold"
            if (control.type == "dirichlet" and is_held) or any(control.name in formula.symbols for formula in held):
                knots = self._fixed_knots(control)
                if is_held and len(knots) == len(control.knots or knots):
                    yield from np.abs(scheme.level_times - knots[:-1, None]).argmin(axis=1).tolist()
                elif control.in_time:
                    yield from range(scheme.intervals)
            elif control.type == "dirichlet" and not control.in_time:
                yield 0
            elif control.type == "dirichlet" and control.name in self._applied.keys() - self._case.driven:
                # A formula holds from t = 0 on, as a boundary's does. A ramp may be a control that was found.
                if not ramps_in(self._applied[control.name]):
                    yield 0
                for signal in self._signals_of_start(control.name, scheme.nodes):
                    yield from np.flatnonzero(signal.jumps_at_edges).tolist()

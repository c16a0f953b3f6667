"""A validated case, and the ways through its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.goals import ON_CONTROLS, Constraint
from hpcocp.case.schema.series import Tabulated
from hpcocp.case.schema.tables import CaseTables, TimeTable
from hpcocp.case.schema.values import CONCRETE_FIELDS, MECHANICS_FIELDS, Table
from hpcocp.case.tabulated.contents import Contents
from hpcocp.case.uncertain import Distribution
from hpcocp.diagnostics import Diagnostic
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO, Formula, symbols_of
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.recipe import Recipe
from hpcocp.expr.series import Series
from hpcocp.units.conversion import SECONDS, CaseUnits
from hpcocp.units.dimensions import Dimension
from hpcocp.units.reading import Unit

T = TypeVar("T")
FIRST_AUTOMATIC_STEPS = 16


@dataclass(frozen=True, eq=False)
class Case:
    """A problem, checked as far as that is possible without its mesh. Make one with `load_case`."""

    name: str
    source: str  # the file, for messages
    folder: Path  # where its paths start
    document: dict[str, Any]  # as written, with the overrides
    tables: CaseTables
    parameters: Mapping[str, Formula]
    fields: Mapping[str, Tabulated]  # those from files, by key
    starts: Mapping[str, Formula]  # of the controls that have one
    warnings: list[Diagnostic]
    time_columns: Mapping[str, str] = field(default_factory=dict)  # of the series from files, by key
    end: Formula = ZERO  # in the parameter controls
    recipes: tuple[Recipe, ...] = ()  # the series whose times are controls
    corners: tuple[Formula, ...] = ()  # those of their times with which the steps move, in order
    earlier: Mapping[str, Path] = field(default_factory=dict)  # the results that controls start from, by name
    readings: Mapping[str, Series] = field(default_factory=dict)  # of the measurements, by key
    simulated: bool = False  # its controls stay at their starts, which are then data
    is_scenario: bool = False  # of an uncertain case, whose grids it has
    units: CaseUnits = CaseUnits()
    has_units: bool = False  # whether any number is written with a unit
    dimensions: Mapping[str, Dimension] = field(default_factory=dict)  # of controls and parameters, where known
    control_units: Mapping[str, Unit] = field(
        default_factory=dict
    )  # of the parameter controls and uncertain parameters
    uncertain: Distribution | None = None
    uncertain_limits: frozenset[str] = frozenset()  # the keys of the constraints that name an uncertain parameter
    contents: Contents | None = None  # of its files, kept for its scenarios
    doubt_of_starts: Diagnostic | None = None  # in the best.toml of a fit that was in doubt

    @property
    def warnings_of_run(self) -> list[Diagnostic]:
        return [*self.warnings, self.doubt_of_starts] if self.simulated and self.doubt_of_starts else self.warnings

    def as_written(self, control: str, value: float) -> float | str:
        """Gives a value of a parameter control, or of an uncertain parameter, as [parameters] would have it."""
        if not (unit := self.control_units.get(control)) or not unit.text:
            return value
        return f"{self.units.from_case(float(value), unit, self.dimensions[control])!r}[{unit.text}]"

    @property
    def driven(self) -> set[str]:
        return {controller.drives for controller in self.tables.controller}

    def is_on_controls(self, constraint: Constraint) -> bool:
        """Tells whether a limit looks at the optimiser's own controls alone, and so at no state."""
        if constraint.type in ON_CONTROLS:
            return self.driven.isdisjoint(constraint.controls or ())
        return self.is_on_numbers(constraint)

    def is_on_numbers(self, constraint: Constraint) -> bool:
        """Tells whether it is one row in the parameter controls that are numbers, and the same in all scenarios."""
        is_one_row = constraint.type in ("maximum", "minimum") and constraint.limit.is_number
        is_certain = constraint.limit.key.removesuffix(".limit") not in self.uncertain_limits
        return (
            is_one_row and is_certain and bool(constraint.of.symbols) and constraint.of.symbols <= self.numbers.keys()
        )

    @property
    def unknowns(self) -> list[Control]:
        """The controls that the optimiser finds."""
        return [control for control in self.tables.control if control.name not in self.driven]

    @property
    def numbers(self) -> dict[str, float]:
        """The parameter controls that are one number, as [parameters] has them."""
        names = (c.name for c in self.unknowns if c.type == "parameter" and c.varies == "none")
        return {n: self.parameters[n].value for n in names if n in self.parameters and self.parameters[n].is_number}

    @property
    def ranges(self) -> dict[str, Interval]:
        """What encloses the values of each parameter control, and the time."""
        ranges = {
            c.name: (bounds(c.lower or ZERO - np.inf, {})[0], bounds(c.upper or ZERO + np.inf, {})[1])
            for c in self.tables.control
            if c.type == "parameter"
        }
        return ranges | {"t": (0.0, bounds(self.end, ranges)[1])}

    @property
    def placing(self) -> set[str]:
        """The parameter controls that may move something in space or time, as x0 does in exp(-(x - x0)^2)."""
        names = {control.name for control in self.unknowns if control.type == "parameter" and not control.in_space}
        parts = (part for formula in formulas(self.tables) if formula.symbols & names for part in formula.nodes())
        # A factor such as exp(p) bends too, but has no place within it.
        bent = (part for part in parts if part.operation not in ("+", "*", "/", "where"))
        return {name for part in bent if part.space_symbols or "t" in part.symbols for name in part.symbols & names}

    @property
    def phase_edges(self) -> list[Formula]:
        """The true times at which the phases of the run begin and end."""
        numbers = self.numbers
        starts = dict.fromkeys(phase.at for phase in self.tables.stage)
        times = [at for at in starts if at.symbols <= numbers.keys() and at != ZERO]
        return [ZERO, *sorted(times, key=lambda at: float(at.evaluate(numbers))), self.end]

    @property
    def moving_times(self) -> frozenset[str]:
        """The controls that move the steps."""
        return symbols_of((*self.phase_edges, *self.corners))

    @property
    def on_fixed_steps(self) -> list[Formula]:
        """The formulas that may depend on t only while the steps stay in place."""
        tables = self.tables
        data = [(c.shape, c.lower, c.upper, c.cost, c.reference, c.price, c.sparsity) for c in tables.control]
        bounds = [constraint.limit for constraint in tables.constraint]
        bounds += [objective.target for objective in tables.objective if objective.type == "minimax"]
        starts = [start for name, start in self.starts.items() if name in self.driven]
        return formulas((*data, *bounds, *starts, tables.exact))

    @property
    def more_fields(self) -> list[str]:
        """What goals may look at beside the state and the variables."""
        names = [name for _, mix in self.tables.mixes for name in CONCRETE_FIELDS[: None if mix.mechanics else 2]]
        names += MECHANICS_FIELDS if self.tables.mechanics else ()
        names += [control.name for control in self.tables.control if control.type == "parameter" and control.in_space]
        if self.tables.equation.latent_heat is not None:
            names.append("liquid")
        return names + sorted(self.driven)

    @property
    def seconds_per_unit(self) -> float:
        return SECONDS[self.tables.time.unit] if self.tables.time else 1.0


def time_nodes(time: TimeTable) -> Array:
    """Gives the time nodes that the table asks for. Automatic steps are refined from these."""
    s = np.linspace(0, 1, (FIRST_AUTOMATIC_STEPS if time.steps == "auto" else time.steps) + 1)
    nodes: Array = time.end * np.broadcast_to(time.grading.finite({"s": s}), s.shape)
    return nodes


def with_edges(nodes: Array, edges: Array) -> Array:
    """Moves the time nodes evenly, so that the inner `edges` of the phases are among them."""
    counts = np.arange(len(nodes))
    places = np.interp(edges, nodes, counts)
    whole = np.maximum.accumulate(np.rint(places) - np.arange(len(edges)))  # so that each phase has a step
    whole = np.minimum(whole, len(nodes) - len(edges)) + np.arange(len(edges))
    moved: Array = np.interp(np.interp(counts, whole, places), counts, nodes)
    moved[whole.astype(int)] = edges
    return moved


def keyed(list_name: str, entries: tuple[T, ...]) -> Iterator[tuple[str, T]]:
    """Gives the entries of a [[...]] list, each with the key that messages and `--set` know it by."""
    for index, entry in enumerate(entries):
        yield f"{list_name}.{getattr(entry, 'name', None) or index}", entry


def leaves(value: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Gives every single value under a table, with its key."""
    children: Any
    if isinstance(value, Table):
        children = [(f"{key}.{name}".removeprefix("."), child) for name, child in value]
    elif isinstance(value, Mapping):
        children = [(f"{key}.{name}", child) for name, child in value.items()]
    elif isinstance(value, tuple):
        children = keyed(key, value)
    else:
        yield key, value
        return
    for child_key, child in children:
        yield from leaves(child, child_key)


def formulas(value: object) -> list[Formula]:
    return [leaf for _, leaf in leaves(value) if isinstance(leaf, Formula)]

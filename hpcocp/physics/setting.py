"""A case laid out on its mesh: what each term is made from."""

from collections.abc import Callable, Hashable
from dataclasses import InitVar, dataclass
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from hpcocp.case.case import Case, keyed
from hpcocp.case.outer import outer_cases
from hpcocp.case.schema.safeguards import Safeguards
from hpcocp.errors import Mistakes
from hpcocp.expr.antiderivative import antiderivative
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, ONE, ZERO, Formula, Variables, apply, number
from hpcocp.expr.pointwise import T, field, fields_in
from hpcocp.fem.forms import Lumped, Mass
from hpcocp.fem.separated import Course, moment
from hpcocp.fem.space import Space
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.activation.activation import Activation
from hpcocp.physics.concrete.pours import Layer, lay_out_pours
from hpcocp.physics.conditions import control_patches, lay_out_conditions, lay_out_walls
from hpcocp.physics.events import Events
from hpcocp.physics.flow.velocity import Flow
from hpcocp.physics.interfaces import Interfaces
from hpcocp.physics.lumping import Lumping
from hpcocp.physics.materials import Materials, Tensor, entry
from hpcocp.physics.sheets import lay_out_sheets
from hpcocp.units.reading import KELVIN

V = TypeVar("V")
STEFAN_BOLTZMANN = 5.670374419e-8


@dataclass(frozen=True)
class OfMesh:
    """The key of something that is kept, and depends on no datum. The scenarios of a case share it."""

    name: str


@dataclass(eq=False)
class Setting:
    """Where the materials, conditions and controls lie. All wrong names are reported at once.

    Nothing in it changes once it is made. The `course` has the time and the parameter controls' starts in each step.
    `keeping` holds what is dear to make, and serves every time grid on this space.
    The `safeguards` count their steps between the time `nodes`.
    """

    space: Space
    case: InitVar[Case]
    interfaces: Interfaces
    mistakes: InitVar[Mistakes]
    course: Course
    keeping: dict[Hashable, Any]
    activation: Activation
    events: Events
    safeguards: Safeguards
    nodes: Array

    def __post_init__(self, case: Case, mistakes: Mistakes) -> None:
        space = self.space
        self.at_start: Variables = moment(self.course, 0)
        self.tables = case.tables
        self.outer_cases = partial(outer_cases, case)
        self.seconds_per_unit = case.seconds_per_unit
        self.stretch = self.events.clock.stretch  # the true length of a unit of the steps' time
        # Material data are in SI, and each derivative in time is by the case's own unit.
        self.per_unit = ONE / (self.stretch * case.seconds_per_unit)
        self.zero_celsius = KELVIN * (case.tables.equation.temperature_unit == "K")
        # The parameter controls as the case declares them. What is made from these does not depend on a run's start.
        self.defaults = {c.name: case.parameters[c.name] for c in case.tables.control if c.type == "parameter"}
        # A parameter that varies in space is stepped as a variable that never changes.
        self.coefficients = {c.name: case.parameters[c.name] for c in case.tables.control if c.is_field}
        self.numbers = case.numbers
        self.storage_form = Lumped() if case.tables.equation.lumped or self.safeguards.lumped else Mass()
        # Lumped, a front does not make its neighbours ripple. But above degree 1 no positive diagonal has the
        # mass matrix's row sums, which are the shares of a source that the nodes get.
        self.melting_form = Lumped() if space.degree == 1 else Mass()
        self.lumping = Lumping(space, self.safeguards, self.nodes)
        mesh = space.mesh
        self.layers: list[Layer] = []
        with mistakes.catch():
            self.layers = lay_out_pours(space, case.tables.mixes, self.activation)
        self.pours = sorted((pour for layer in self.layers for pour in layer.pours), key=lambda pour: pour.phase)
        cells = [pour.patch.members for pour in self.pours]
        self.concrete = Patch("region", np.sort(np.concatenate(cells))) if cells else None
        self.flow: Flow | None = None
        with mistakes.catch():
            self.materials = Materials(mesh, case.tables.equation)
            self.flow = Flow(space, self.materials.velocity, self.activation) if self.materials.velocity else None
        self.concrete_flows = bool(self.flow and self.concrete and self.flow.moves(self.concrete))
        names = [*(variable.name for variable in case.tables.variable), *["maturity"] * self.concrete_flows]
        self.fields = [T.value, *(field(name).value for name in (*names, *self.coefficients))]
        self.walls: dict[str, Patch] = {}
        with mistakes.catch():
            self.walls = lay_out_walls(mesh, case.tables.pipe)
        with mistakes.catch():
            self.conditions = lay_out_conditions(mesh, case.tables.boundary, self.walls)
        with mistakes.catch():
            self.sheets = lay_out_sheets(mesh, case.tables.sheet, self.interfaces)
        with mistakes.catch():
            self.control_patches = control_patches(mesh, case.tables.control)
        with mistakes.catch():
            self.variable_patches = [mesh.place(key, v, "region") for key, v in keyed("variable", case.tables.variable)]

    def kept(self, key: Hashable, make: Callable[[], V]) -> V:
        """Makes something once for all time grids on this space."""
        if key not in self.keeping:
            self.keeping[key] = make()
        return cast(V, self.keeping[key])

    def emission(self, temperature: Formula) -> Formula:
        """Gives a black body's emission. It keeps rising below absolute zero, so Newton's method finds its way back."""
        absolute = temperature + (KELVIN - self.zero_celsius)
        return absolute * apply("abs", absolute) ** 3 * STEFAN_BOLTZMANN

    @property
    def capacities(self) -> list[tuple[Formula, Patch]]:
        """Those of the regions, per volume, and of the sheets, per area."""
        return [*self.materials.capacity, *((sheet.capacity, sheet.patch) for sheet in self.sheets)]

    @property
    def positive_data(self) -> list[tuple[Tensor, Patch]]:
        """The data of regions and sheets that must be above 0."""
        return [*self.materials.positive, *(datum for sheet in self.sheets for datum in sheet.positive)]

    @property
    def boundary_temperatures(self) -> list[Formula]:
        """The Dirichlet values and the ambients."""
        given = [table.value for table in self.tables.boundary if table.type == "dirichlet"]
        given += [table.ambient for table in self.tables.boundary if table.given("ambient")]
        return given + [table.ambient for table in self.tables.enclosure if table.ambient]

    def in_the_middle(self, formula: Formula) -> float:
        """Gives a datum's value in the middle of the mesh, where fields are 0; or NaN."""
        mesh = self.space.mesh
        place = dict.fromkeys(formula.symbols, 0.0) | dict(zip(COORDINATES, (mesh.low + mesh.high) / 2, strict=True))
        return float(formula.evaluate(place | dict(self.at_start)))

    @cached_property
    def typical_temperature(self) -> float:
        """A temperature that the body has or sees. Integrals over T start there, as do stationary solves."""
        tables = self.tables
        if tables.time:
            highest = -np.inf
            for formula, patch in self.materials.initial:
                nodes = self.space.owned_nodes(patch)
                values = formula.evaluate({**self.at_start, **self.space.variables_at(nodes, formula.symbols)})
                highest = np.broadcast_to(values, len(nodes)).max(initial=highest)
            return float(np.nan_to_num(self.space.team.max(highest), posinf=0, neginf=0))
        given = [*self.boundary_temperatures, *(pipe.inlet for pipe in tables.pipe)]
        if tables.enclosure or any(table.type == "radiation" for table in tables.boundary):
            given.append(number(self.zero_celsius))
        return max(filter(np.isfinite, map(self.in_the_middle, given)), default=0.0)

    def integral(self, coefficient: Formula) -> Formula:
        """Integrates over T, which gives a capacity's enthalpy and a conductivity's Kirchhoff transform."""
        return antiderivative(coefficient, T.value, self.typical_temperature)

    @property
    def typical_conductivity(self) -> float:
        """The greatest conductivity of the regions, to within its order of magnitude."""
        values = (self.in_the_middle(self.typical(entry(k, 0, 0))) for k, _ in self.materials.conductivity)
        return max((value for value in values if 0 < value < np.inf), default=1.0)

    def typical(self, formula: Formula, temperature: Formula | None = None) -> Formula:
        """Takes a datum at this temperature, or else at the typical one, with the variables as they start."""
        starts = {field(variable.name).value: variable.initial for variable in self.tables.variable}
        starts |= {field(name).value: default for name, default in self.coefficients.items()}
        starts |= dict.fromkeys(fields_in(formula) - {*self.fields}, ZERO)  # a control that a controller drives
        return formula.substitute(starts | {T.value: temperature or number(self.typical_temperature)})

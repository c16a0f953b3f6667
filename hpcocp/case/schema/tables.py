"""The tables of a case file. Each key's description also goes into the JSON Schema and the manual."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from hpcocp.case import limits
from hpcocp.case.schema import values as v
from hpcocp.case.schema.accuracy import Accuracy
from hpcocp.case.schema.concrete import Concrete, Interface, Pipe
from hpcocp.case.schema.construction import Elasticity, Phase, Support
from hpcocp.case.schema.goals import Constraint, Controller, Measurement, Objective
from hpcocp.case.schema.roles import Like, Role, Uses
from hpcocp.case.schema.safeguards import Safeguards
from hpcocp.case.schema.thermal import Emissivity, Enclosure, Variable
from hpcocp.case.schema.uncertain import Uncertain
from hpcocp.case.schema.values import Entry, Table, key, needed
from hpcocp.errors import InputError
from hpcocp.expr.formula import ZERO
from hpcocp.units import dimensions as d
from hpcocp.units.display import chosen_unit

_OF_A_TABLE = ("time_column", "sheet", "dates", "decimal", "encoding")
DRAWINGS = (".step", ".stp")


class Tabulated(Table):
    """A series in time or temperature, from a file or written in place, or a field on the mesh."""

    file: v.File | None = key(
        "A table of times and values (text, .xlsx or .epw), a mesh file with a field, or the summary.json of a "
        "run that found the value.",
        None,
    )
    column: str | None = key(
        "The column that holds the series; by default the one named as the parameter or control.", None
    )
    time_column: str | None = key("The column of the time, or of a table's temperature, if hpcocp cannot tell.", None)
    sheet: str | None = key("The sheet of a workbook, if several have the column.", None)
    field: str | None = key("The point or cell field to take from a mesh file.", None)
    points: Annotated[tuple[tuple[v.Constant, Annotated[v.Data, v.Uniform]], ...] | None, Like.ANY] = key(
        "The series as [time, value] pairs. A value may name a parameter.", None
    )
    of: Literal["t", "T", "state"] = key("What the first column or number is: the time, or the temperature.", "t")
    unit: str | None = key('The unit of the values, in place of the file\'s own; "as is" converts nothing.', None)
    temperature_unit: str | None = key("The same for the temperatures of a table in T.", None)
    interpolation: Literal["linear", "hold"] = key("What happens between two rows.", "linear")
    delay: Annotated[v.Constant, d.TIME] = key(
        "A series in time comes so much later, or earlier if it is negative. It may name a parameter.", 0
    )
    dates: Literal["day-first", "month-first", "year-first"] | None = key(
        "How to read 01/02/03, if the file leaves it open.", None
    )
    decimal: Literal[".", ","] | None = key("The decimal mark, if the file leaves it open.", None)
    encoding: v.Encoding | None = key('The encoding of a text file, such as "cp1251", if hpcocp cannot tell.', None)

    @property
    def results(self) -> Path | None:
        """The folder of the run that it takes a found control from, if it does."""
        return self.file.parent if self.file and self.file.name == "summary.json" else None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.results:
            self.refuses("a value from a run", "points", "field", "interpolation", "of", "delay", *_OF_A_TABLE)
        elif self.points is not None:
            self.refuses("a series given by points", "file", "column", "field", *_OF_A_TABLE)
        elif self.field is not None:
            self.needs("a field", "file")
            self.refuses("a field", "column", "interpolation", "of", "delay", *_OF_A_TABLE)
        else:
            self.needs("a series without points", "file")
        if self.of == "t":
            self.refuses('a table without of = "T"', "temperature_unit")
        else:
            self.refuses("a table in T", "delay")
        return self


class MeshTable(Table):
    """The body: a mesh file, a drawing, or a box."""

    file: v.File | None = key("A mesh file, or a drawing in a STEP file.", None)
    box: Annotated[tuple[v.Coordinates, v.Coordinates] | None, d.LENGTH] = key(
        "Two opposite corners of a box in 1, 2 or 3 dimensions.", None
    )
    cells: tuple[Annotated[v.Count, Field(ge=1)], ...] | None = key(
        "The box's cells along each axis. Left out, hpcocp chooses the mesh.", None
    )
    size: Annotated[v.PositiveConstant | None, d.LENGTH] = key(
        "The size of the cells to start from, for a drawing or a box without cells.", None
    )
    scale: Annotated[v.PositiveConstant, d.LENGTH] = key(
        'The length of 1 in the mesh\'s coordinates: "mm", "in", or 0.001.', 1
    )
    axisymmetric: v.Flag = key("Turns a 2D mesh about the y axis. A file's axisymmetric elements do that too.", False)
    encoding: v.Encoding | None = key(
        'The encoding of the names in the file, such as "cp1251", if hpcocp cannot tell.', None
    )
    touching: Literal["joined", "insulated"] | None = key("For parts of a file that touch but share no nodes.", None)
    refine: v.Count = key("How often every edge is halved.", 0, ge=0, le=limits.REFINEMENTS)
    degree: v.Count = key(
        "The degree of the Lagrange elements. Without it, a mesh file with curves has 2, and on a mesh that it "
        "chooses, hpcocp chooses it too.",
        1,
        ge=1,
        le=3,
    )
    regions: Annotated[dict[v.Name, v.Data], d.NUMBER] = key(
        "More regions: name = a formula that is true at a cell's centroid.", {}
    )
    boundaries: Annotated[dict[v.Name, v.Data], d.NUMBER] = key(
        "More boundaries: name = a formula, true at an exterior facet's centroid.", {}
    )

    @property
    def is_drawing(self) -> bool:
        return self.file is not None and self.file.suffix.lower() in DRAWINGS

    @property
    def is_open(self) -> bool:
        """Whether it gives a body, and no cells."""
        return self.is_drawing or (self.file is None and self.cells is None)

    @model_validator(mode="after")
    def _file_or_box(self) -> Self:
        if not self.is_open:
            self.refuses("a mesh whose cells are given", "size")
        if self.file is not None:
            self.refuses("a mesh from a file", "box", "cells")
        elif self.box is None:
            raise ValueError("needs file or box.")
        elif self.touching or self.encoding:
            self.refuses("a box", "touching", "encoding")
        elif not len(self.box[0]) == len(self.box[1]) == len(self.box[0] if self.cells is None else self.cells):
            raise ValueError("both corners of box, and cells, need one number for each dimension.")
        elif any(low >= high for low, high in zip(*self.box, strict=True)):
            raise ValueError("the first corner of box must lie below the second along every axis.")
        return self


class TimeTable(Table):
    """The time grid. Without it the problem is stationary."""

    end: Annotated[v.EndTime, d.TIME] = key("The end time; the run starts at 0. It may name a parameter control.")
    steps: v.Steps = key(
        "The number of time steps. Left out, hpcocp chooses them. Written as auto, it meets tolerance too.", "auto"
    )
    tolerance: Annotated[v.PositiveConstant, d.DIFFERENCE] = key(
        'For steps = "auto": the state\'s error in time, everywhere.', 0.1
    )
    origin: v.Moment | None = key("The date and time at t = 0, for series with dates.", None)
    scheme: Literal["sdirk42", "cn1", "pg", "cn2", "g1", "euler", "sdirk2"] = key(
        "The time scheme. A wave, and the method all-at-once, take cn1 by default.", "sdirk42"
    )
    grading: Annotated[v.Grading, d.NUMBER] = key(
        "A rising formula that maps s in [0, 1] to t/end, or a list of its values at even distances.", "s"
    )
    unit: Literal["s", "min", "h", "d"] = key("The unit of t, end and the results. Material data stay in SI.", "s")
    loads: Literal["nodal", "exact"] = key("Whether pg integrates the clipped control with its kinks.", "nodal")
    degree: v.Count = key("The degree in time of the space-time method.", 1, ge=1, le=3)

    @property
    def has_tolerance(self) -> bool:
        """Whether `tolerance` bounds the state's error in time: the case writes it, or steps = "auto"."""
        return self.steps == "auto" and bool(self.given("steps", "tolerance"))

    @model_validator(mode="after")
    def _tolerance_is_used(self) -> Self:
        if self.steps != "auto":
            self.refuses("a given number of steps", "tolerance")
        return self


class Equation(Table):
    """The equation and its data. Each datum may be a table by region."""

    type: Literal["heat", "wave"] = key("With wave, the time derivative is the second.", "heat")
    material: v.ByName[v.Name] | None = key(
        "One of the library's; it gives density, specific heat and conductivity.", None
    )
    material_temperature: Annotated[v.Constant | None, d.TEMPERATURE] = key(
        "Takes the material's data at this temperature, as constants.", None
    )
    capacity: Annotated[v.ByName[v.PositiveData], Role.FOLLOWED, Uses.FIELDS, d.CAPACITY] = key(
        "Heat capacity per volume: the enthalpy's derivative by T.", 1
    )
    density: Annotated[v.ByName[v.PositiveData] | None, Role.FOLLOWED, Uses.FIELDS, d.DENSITY] = key(
        "With specific_heat, in place of capacity.", None
    )
    specific_heat: Annotated[v.ByName[v.PositiveData] | None, Role.FOLLOWED, Uses.FIELDS, d.SPECIFIC_HEAT] = key(
        "With density.", None
    )
    conductivity: Annotated[v.ByName[v.Tensor], Role.COEFFICIENT, Uses.FIELDS, d.CONDUCTIVITY] = key(
        "A scalar or a matrix.", 1
    )
    velocity: Annotated[v.ByName[tuple[v.Data, ...]] | None, Role.COEFFICIENT, d.VELOCITY] = key(
        "A list of components. It carries heat, variables and maturity.", None
    )
    reaction: Annotated[v.ByName[v.Data], Role.COEFFICIENT, Uses.FIELDS, d.SOURCE / d.DIFFERENCE] = key(
        "Loss per volume and degree.", 0
    )
    source: Annotated[v.ByName[v.Data], Role.LOAD, Uses.FIELDS, d.SOURCE] = key("Heat per volume.", 0)
    initial: Annotated[v.ByName[v.Data], d.TEMPERATURE] = key("The state at t = 0.", 0)
    initial_rate: Annotated[v.ByName[v.Data], Like.STATE_RATE] = key(
        "The state's derivative with respect to t at t = 0, for waves.", 0
    )
    lumped: v.Flag | None = key("Whether to lump the capacity. Left out, it is lumped if the range demands it.", None)
    latent_heat: Annotated[v.ByName[v.NonNegativeData] | None, Role.COEFFICIENT, d.ENERGY_DENSITY] = key(
        "Per volume, taken up evenly from solidus to liquidus.", None
    )
    solidus: Annotated[v.ByName[v.Data] | None, Role.COEFFICIENT, d.TEMPERATURE] = key(
        "The temperature at which melting begins.", None
    )
    liquidus: Annotated[v.ByName[v.Data] | None, Role.COEFFICIENT, d.TEMPERATURE] = key(
        "Where it ends; may equal the solidus.", None
    )
    temperature_unit: Literal["C", "K"] = key("For radiation, concrete and reports.", "C")
    stabilise: v.Flag = key("Keeps a flow from oscillating in the cells whose Peclet number passes 1.", True)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.given("density", "specific_heat"):
            self.needs("a capacity from its factors", "density", "specific_heat")
            self.refuses("an equation with density and specific_heat", "capacity")
        if self.given("latent_heat", "solidus", "liquidus"):
            self.needs("melting", "latent_heat", "solidus", "liquidus")
        if self.material is None:
            self.refuses("an equation without a material", "material_temperature")
        if self.velocity is None:
            self.refuses("an equation without a velocity", "stabilise")
        if self.type == "heat":
            self.refuses("the heat equation", "initial_rate")
        return self


class Boundary(Entry):
    """A boundary condition. What none covers is insulated."""

    on: v.Names = key("The boundaries.")
    type: Literal["dirichlet", "neumann", "robin", "radiation"] = key(
        "A given state, a given flux, or transfer or radiation to an ambient."
    )
    value: Annotated[v.Data, Role.LOAD, Uses.FIELDS, Like.BOUNDARY] = needed(
        "The state (dirichlet) or the flux into the body (neumann)."
    )
    transfer: Annotated[v.NonNegativeData, Role.COEFFICIENT, Role.WHOLE_TERM, Uses.FIELDS, d.TRANSFER] = needed(
        "The heat transfer coefficient (robin)."
    )
    ambient: Annotated[v.Data, Role.LOAD, Role.WHOLE_TERM, Uses.FIELDS, d.TEMPERATURE] = needed(
        "The surrounding temperature (robin, radiation)."
    )
    emissivity: Annotated[Emissivity, Role.COEFFICIENT, Role.WHOLE_TERM, Uses.FIELDS, d.NUMBER] = needed(
        "From 0 to 1 (radiation)."
    )

    def marks(self, key: str) -> Sequence[object]:
        return [Role.DIRICHLET] if (self.type, key) == ("dirichlet", "value") else super().marks(key)

    @model_validator(mode="after")
    def _keys_of_type(self) -> Self:
        wanted = {"robin": ("transfer", "ambient"), "radiation": ("emissivity", "ambient")}.get(self.type, ("value",))
        unwanted = (name for name in ("value", "transfer", "ambient", "emissivity") if name not in wanted)
        self.refuses(f"a {self.type} condition", *unwanted)
        self.needs(f"a {self.type} condition", *wanted)
        return self


class Control(Table):
    """An actuator. It acts as shape * u, and costs cost/2 * (u - reference)^2 + price * u."""

    name: v.Name = key("What --set, messages and results call it.")
    type: Literal["source", "flux", "dirichlet", "initial", "parameter"] = key("How it acts.")
    on: v.Names = key("The regions or boundaries where it acts.", "domain")
    varies: Literal["time", "space", "space-time", "none"] = key("What the optimiser may vary it in.")
    shape: Annotated[v.Data, Like.SHAPE] = key("Multiplies the control.", 1)
    normalize: v.Flag = key("Scales the shape to integrate to 1, so that u is in watts.", False)
    lower: Annotated[v.Bound | None, Like.CONTROL] = key("The least value.", None)
    upper: Annotated[v.Bound | None, Like.CONTROL] = key("The greatest value.", None)
    cost: Annotated[v.NonNegativeData, Like.WEIGHT] = key("The weight of the squared distance from reference.", 0)
    reference: Annotated[v.Data, Like.CONTROL] = key("The value that costs nothing.", 0)
    price: Annotated[v.Data, Like.WEIGHT] = key("The cost of one unit of u.", 0)
    sparsity: Annotated[v.NonNegativeData, Like.WEIGHT] = key("The cost of one unit of distance from reference.", 0)
    smoothness: Annotated[v.Smoothness, Like.WEIGHT] = key(
        'Twice the cost of its squared derivative; "auto" with measurements.', 0
    )
    knots: Annotated[Annotated[tuple[v.Data, ...], Field(min_length=2, max_length=limits.KNOTS)] | None, d.TIME] = key(
        "The times of its knots, from 0 to the end. Inner ones may name parameter controls.", None
    )
    segments: Annotated[v.Count, Field(ge=1, lt=limits.KNOTS)] | None = key(
        "In place of knots: so many equal parts.", None
    )
    interpolation: Literal["linear", "hold"] = key("A value at each knot, or one for each segment.", "linear")
    slew: Annotated[v.Slew | None, Like.SLEW] = key("The most change per unit of time, or [down, up].", None)
    first: Annotated[v.Constant | None, Like.CONTROL] = key("Its fixed value at the start.", None)
    last: Annotated[v.Constant | None, Like.CONTROL] = key("Its fixed value at the end.", None)
    start: Annotated[
        Annotated[Annotated[v.Data, v.Plain] | Annotated[Tabulated, v.Tabled], v.PlainOrTable] | None, Like.CONTROL
    ] = key(
        "Where the optimiser starts, and what simulate applies; by default the reference, clipped. May be a series.",
        None,
    )

    def marks(self, key: str) -> Sequence[object]:
        if key in ("lower", "upper", "cost", "reference", "price", "sparsity"):
            return [Role.SAMPLED]
        if key == "shape" and self.type != "initial":
            return [Role.DIRICHLET if self.type == "dirichlet" else Role.LOAD]
        return super().marks(key)

    @property
    def in_time(self) -> bool:
        return self.varies in ("time", "space-time")

    @property
    def is_field(self) -> bool:
        """Whether it is a parameter that varies in space."""
        return self.type == "parameter" and self.in_space

    @property
    def starts(self) -> bool:
        """Whether it acts through the first level alone."""
        return self.type == "initial" or self.is_field

    @property
    def in_space(self) -> bool:
        return self.varies in ("space", "space-time")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.type == "initial" and self.in_time:
            raise ValueError('an initial control has varies = "space" or "none".')
        if self.type == "parameter":
            self.refuses("a parameter control", "shape", "normalize", *([] if self.in_space else ["on"]))
            if self.varies == "space-time":
                raise ValueError('a parameter control has varies = "time", "space" or "none".')
        if not self.in_time:
            self.refuses("a control that does not vary in time", "knots", "segments", "slew", "first", "last")
        if self.varies == "none":
            self.refuses("a control that is one number", "smoothness")
        if self.knots:
            self.refuses("a control with knots", "segments")
        elif not self.segments:
            self.refuses("a control without knots or segments", "interpolation")
        if self.type in ("flux", "dirichlet"):
            self.needs(f"a {self.type} control", "on")
        lower = self.lower
        upper = self.upper
        if lower and upper and lower.is_number and upper.is_number and lower.value > upper.value:
            raise ValueError(f"lower ({lower.value:g}) is above upper ({upper.value:g}).")
        return self


class Solver(Table):
    """The optimiser."""

    method: Literal[
        "newton", "quasi-newton", "fixed-point", "dual-newton", "all-at-once", "space-time", "space-time-mixed"
    ] = key("The method.", "newton")
    strategy: Literal[
        "auto", "krylov", "modes", "impulses", "lanczos", "tao", "sqp", "few-limits", "lagrangian", "quasi-newton"
    ] = key(
        "For newton: the one route to take, in place of its own choice. tao is TAO's Newton on the full model.",
        "auto",
    )
    tolerance: Annotated[v.PositiveConstant, d.NUMBER] = key("The optimality to reach.", 1e-6)
    iterations: v.Count = key("The most iterations allowed.", 500, ge=0)
    fields: v.Count = key("For all-at-once: 2 solves for state and adjoint, 3 for the controls too.", 2, ge=2, le=3)


def _display_unit(text: str, info: ValidationInfo) -> str:
    try:
        chosen_unit(str(info.field_name), text)
    except InputError as error:
        raise ValueError(str(error)) from None
    return text


_Choice = Annotated[str, AfterValidator(_display_unit)]


class DisplayUnits(Table):
    """The units of the console and the report. By default they are those that the case is written in."""

    temperature: _Choice | None = key('Such as "degF". Differences and rates follow it.', None)
    length: _Choice | None = key('Such as "in". Areas, volumes and fluxes follow it.', None)
    power: _Choice | None = key('Such as "BTU/h" or "kW". Energies and fluxes follow it.', None)
    stress: _Choice | None = key('Such as "psi".', None)


class Output(Table):
    """What is written."""

    probes: Annotated[dict[v.Name, v.Coordinates], d.LENGTH] = key(
        "Points at which to record the state: name = point.", {}
    )
    sets: v.Names | None = key("Regions or boundaries whose least, mean and greatest state to record.", None)
    every: v.Count = key("Writes fields every so many steps; 0 writes none.", 1, ge=0)
    accuracy: v.Flag = key("Whether to estimate and tell the errors. Open grids are chosen all the same.", True)
    units: DisplayUnits = key("The units of the console and the report.", {})


class Exact(Table):
    """A known solution, to measure errors against."""

    state: Annotated[v.Data | None, d.TEMPERATURE] = key("The state.", None)
    adjoint: Annotated[v.Data | None, Like.WEIGHT] = key("The adjoint.", None)
    control: Annotated[v.ByName[v.Data] | None, Like.EXACT_CONTROL] = key(
        "The control; with several, a table by name.", None
    )


class CaseTables(Table):
    """A case file for hpcocp."""

    title: str = key("A line for reports.", "")
    format: v.Count = key("The version of the case format.", 1, ge=1)
    parameters: Annotated[
        dict[str, Annotated[Annotated[v.Bound, v.Plain] | Annotated[Tabulated, v.Tabled], v.PlainOrTable]], Like.ANY
    ] = key("Names for numbers, formulas, series and fields.", {})
    uncertain: dict[str, Uncertain] = Field({})
    mesh: MeshTable
    time: TimeTable | None = None
    equation: Equation = Field({})  # type: ignore[assignment]  # validated into a table
    boundary: tuple[Boundary, ...] = ()
    control: tuple[Control, ...] = ()
    objective: tuple[Objective, ...] = ()
    constraint: tuple[Constraint, ...] = ()
    concrete: (
        Annotated[Annotated[Concrete, v.Tabled] | Annotated[tuple[Concrete, ...], v.Plain], v.PlainOrTable] | None
    ) = None
    stage: tuple[Phase, ...] = ()
    mechanics: Elasticity | None = None
    support: tuple[Support, ...] = ()
    interface: tuple[Interface, ...] = ()
    pipe: tuple[Pipe, ...] = ()
    enclosure: tuple[Enclosure, ...] = ()
    variable: tuple[Variable, ...] = ()
    controller: tuple[Controller, ...] = ()
    measurement: tuple[Measurement, ...] = ()
    accuracy: Accuracy | None = None
    solver: Solver = Field({})  # type: ignore[assignment]
    output: Output = Field({})  # type: ignore[assignment]
    exact: Exact = Field({})  # type: ignore[assignment]
    safeguards: Safeguards | None = None

    @property
    def has_open_steps(self) -> bool:
        """Whether hpcocp chooses the time steps."""
        return self.time is not None and (self.time.steps == "auto" or self.accuracy is not None)

    @property
    def lagging(self) -> list[Measurement]:
        """The measurements whose sensors the levels hold. Projections need that for an offset that is a control too."""
        return [m for m in self.measurement if self.time and (m.lag != ZERO or m.offset.symbols - {"t"})]

    @property
    def has_open_mesh(self) -> bool:
        """Whether hpcocp chooses the mesh."""
        return self.mesh.is_open or self.accuracy is not None

    @property
    def mixes(self) -> list[tuple[str, Concrete]]:
        """The concrete, each with its key."""
        if isinstance(self.concrete, Concrete):
            return [("concrete", self.concrete)]
        return [(f"concrete.{mix.name or index}", mix) for index, mix in enumerate(self.concrete or ())]

"""The tables of a case file. Each key's description also goes into the JSON Schema and the manual."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from hpcocp.case import limits
from hpcocp.case.schema import values as v
from hpcocp.case.schema.accuracy import Accuracy
from hpcocp.case.schema.concrete import Concrete, Interface
from hpcocp.case.schema.construction import Elasticity, Phase, Support
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.equation import Boundary, Equation
from hpcocp.case.schema.goals import Constraint, Controller, Measurement, Objective
from hpcocp.case.schema.pipes import Pipe
from hpcocp.case.schema.roles import Like
from hpcocp.case.schema.safeguards import Safeguards
from hpcocp.case.schema.series import Tabulated
from hpcocp.case.schema.sheets import Sheet
from hpcocp.case.schema.thermal import Enclosure, Variable
from hpcocp.case.schema.uncertain import Uncertain
from hpcocp.case.schema.values import Table, key
from hpcocp.errors import InputError
from hpcocp.expr.formula import DISTANCE, ZERO, Formula
from hpcocp.units import dimensions as d
from hpcocp.units.display import chosen_unit

DRAWINGS = (".step", ".stp")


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
        "The degree of the Lagrange elements. Without it, a mesh file with curves or layers has 2, and on a mesh that "
        "it chooses, hpcocp chooses it too.",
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
    def regions_by_depth(self) -> dict[str, Formula]:
        return {name: f for name, f in self.regions.items() if any(each.startswith(DISTANCE) for each in f.symbols)}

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
    sheet: tuple[Sheet, ...] = ()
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

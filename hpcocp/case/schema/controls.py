"""The table of a control."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcocp.case import limits
from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Like, Role, Uses
from hpcocp.case.schema.series import Tabulated
from hpcocp.case.schema.values import Table, key
from hpcocp.expr.formula import Formula, number
from hpcocp.units import dimensions as d


class Control(Table):
    """An actuator. It acts as shape * u, and costs cost/2 * (u - reference)^2 + price * u."""

    name: v.Name = key("What --set, messages and results call it.")
    type: Literal["source", "flux", "dirichlet", "initial", "parameter"] = key("How it acts.")
    on: v.Names = key("The regions or boundaries where it acts.", "domain")
    varies: Literal["time", "space", "space-time", "none"] = key("What the optimiser may vary it in.")
    shape: Annotated[v.Data, Like.SHAPE, Uses.FIELDS] = key(
        "Multiplies the control. That of a source or a flux may depend on parameter controls, T and variables.", 1
    )
    normalize: v.Flag = key("Scales the shape to integrate to 1 at every moment, so that u is in watts.", False)
    path: Annotated[tuple[tuple[Annotated[v.Data, v.Uniform], ...], ...] | None, Role.LOAD, d.LENGTH] = key(
        "In place of on: the axis of a heater, whose power is u. In 2D, one point. It may name parameter controls.",
        None,
        min_length=1,
    )
    diameter: Annotated[v.PositiveConstant | None, d.LENGTH] = key("That of the heater along the path.", None)
    transfer: Annotated[v.PositiveConstant | None, d.TRANSFER] = key(
        "From its sheath to its bore; by default the fit is perfect.", None
    )
    lower: Annotated[v.Bound | None, Like.CONTROL] = key("The least value. It may name parameter controls.", None)
    upper: Annotated[v.Bound | None, Like.CONTROL] = key(
        "The greatest value. It may name parameter controls, such as a rating.", None
    )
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
            return [Role.DIRICHLET if self.type == "dirichlet" else Role.LOAD, Uses.FIELDS]
        return super().marks(key)

    @property
    def rated_bounds(self) -> dict[str, Formula]:
        """The bounds that name parameter controls, by their side."""
        sides = {"lower": self.lower, "upper": self.upper}
        return {side: bound for side, bound in sides.items() if bound and bound.changing_symbols - {"t"}}

    @property
    def ratings(self) -> list[str]:
        """The parameter controls that its bounds name."""
        return sorted({name for bound in self.rated_bounds.values() for name in bound.changing_symbols} - {"t"})

    def rated_at(self, numbers: Mapping[str, float]) -> Self:
        """Gives the same control with these values of its ratings."""
        values = {name: number(value) for name, value in numbers.items()}
        return v.changed(self, **{side: bound.substitute(values) for side, bound in self.rated_bounds.items()})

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
        if self.type != "source":
            self.refuses("a control that is no source", "path", "diameter", "transfer")
        elif self.path:
            self.needs("a control with a path", "diameter")
            self.refuses("a control with a path", "on", "shape", "normalize")
            if self.in_space:
                raise ValueError('a control with a path has varies = "time" or "none".')
        elif given := self.given("diameter", "transfer"):
            self.needs(f"a control with a {given[0]}", "path")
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

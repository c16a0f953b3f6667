"""The table of a pipe."""

from typing import Annotated, Literal, Self

from pydantic import Field, WrapValidator, model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Role
from hpcocp.case.schema.values import Table, key
from hpcocp.expr.formula import ZERO, Formula, number
from hpcocp.units import dimensions as d

_ZERO_IF_AUTO = WrapValidator(lambda value, validate: ZERO.labelled("") if value == "auto" else validate(value))


class Pipe(Table):
    """A cooling or heating pipe, which the mesh need not resolve."""

    name: v.Name = key("What --set, messages and results call it.")
    path: Annotated[tuple[Annotated[tuple[v.Constant, ...], Field(min_length=2, max_length=3)], ...], d.LENGTH] = key(
        "Points along its axis, from the inlet on.", min_length=2
    )
    diameter: Annotated[v.PositiveConstant, d.LENGTH] = key(
        "That of its bore. For a `wall` that is not round, it is 4 * section / girth."
    )
    wall: v.Names | None = key("The boundaries of its bore, if that is meshed.", None)
    transfer: Annotated[v.PositiveData, _ZERO_IF_AUTO, Role.FOLLOWED, d.TRANSFER] = key(
        'Through its wall. With a fluid, "auto" is the film that follows from the flow.'
    )
    resistance: Annotated[v.NonNegativeData, v.Uniform, Role.FOLLOWED, d.TRANSFER**-1] = key(
        "In series with transfer, for each area of the bore: that of a plastic tube, or of scale.", 0
    )
    flow: Annotated[v.NonNegativeData, v.Uniform, Role.FOLLOWED, d.FLOW] = key("The volume of water per time.")
    inlet: Annotated[v.Data, v.Uniform, Role.LOAD, d.TEMPERATURE] = key("The water's temperature as it enters.")
    capacity: Annotated[Annotated[v.PositiveData, v.Uniform] | None, Role.FOLLOWED, d.CAPACITY] = key(
        "The water's heat capacity per volume.", None
    )
    fluid: Literal["water"] | None = key("In place of capacity: its properties follow its temperature.", None)
    pressure: Annotated[v.PositiveConstant, d.PRESSURE] = key(
        "The fluid's absolute pressure, which tells where it would boil.", 101325
    )
    share: Annotated[Annotated[v.PositiveConstant, Field(le=1)] | None, d.NUMBER] = key(
        "The part of the bore that a fluid's `flow` passes: 0.5 on a plane of symmetry. By default the mesh tells.",
        None,
    )

    @model_validator(mode="after")
    def _one_water(self) -> Self:
        if self.fluid:
            self.refuses("a pipe with a fluid", "capacity")
        elif self.is_automatic:
            raise ValueError('transfer = "auto" needs fluid = "water", in place of capacity.')
        elif self.capacity is None:
            raise ValueError('needs fluid = "water", or a capacity.')
        else:
            self.refuses("a pipe without a fluid", "pressure", "share")
        return self

    @property
    def is_automatic(self) -> bool:
        """Whether its film follows from the flow. Its `transfer` is then 0."""
        return self.transfer == ZERO

    @property
    def typical_transfer(self) -> Formula:
        """An automatic film counts as that of water at Re = 10,000, whatever the flow."""
        film = number(40 / self.diameter) if self.is_automatic else self.transfer
        return film / (self.resistance * film + 1)

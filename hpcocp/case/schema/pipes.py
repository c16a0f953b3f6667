"""The table of a pipe."""

from typing import Annotated

from pydantic import Field

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Role
from hpcocp.case.schema.values import Table, key
from hpcocp.units import dimensions as d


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
    transfer: Annotated[v.PositiveData, Role.FOLLOWED, d.TRANSFER] = key("Through its wall.")
    flow: Annotated[v.NonNegativeData, v.Uniform, Role.FOLLOWED, d.FLOW] = key("The volume of water per time.")
    inlet: Annotated[v.Data, v.Uniform, Role.LOAD, d.TEMPERATURE] = key("The water's temperature as it enters.")
    capacity: Annotated[v.PositiveData, v.Uniform, Role.FOLLOWED, d.CAPACITY] = key(
        "The water's heat capacity per volume."
    )

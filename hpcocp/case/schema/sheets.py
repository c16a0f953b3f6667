"""The table of a thin sheet."""

from typing import Annotated, Self

from pydantic import model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Role, Uses
from hpcocp.case.schema.values import Entry, key
from hpcocp.units import dimensions as d


class Sheet(Entry):
    """A thin layer on a surface, which stores heat and conducts along itself. It has that surface's temperature."""

    on: v.Names | None = key("The boundaries or interior surfaces.", None)
    between: tuple[v.Name, v.Name] | None = key("In place of on: two regions. At a contact, it is on the first.", None)
    thickness: Annotated[v.PositiveData, Role.FOLLOWED, Uses.FIELDS, d.LENGTH] = key("The mesh does not have it.")
    material: v.Name | None = key("One of the library's, for the data that are not given.", None)
    material_temperature: Annotated[v.Constant | None, d.TEMPERATURE] = key(
        "Takes the material's data at this temperature, as constants.", None
    )
    conductivity: Annotated[v.PositiveData, Role.FOLLOWED, Uses.FIELDS, d.CONDUCTIVITY] = key(
        "Along the sheet, unless its material gives it."
    )
    capacity: Annotated[v.PositiveData | None, Role.FOLLOWED, Uses.FIELDS, d.CAPACITY] = key(
        "Heat capacity per volume. A stationary problem needs none.", None
    )
    density: Annotated[v.PositiveData | None, Role.FOLLOWED, Uses.FIELDS, d.DENSITY] = key(
        "With specific_heat, in place of capacity.", None
    )
    specific_heat: Annotated[v.PositiveData | None, Role.FOLLOWED, Uses.FIELDS, d.SPECIFIC_HEAT] = key(
        "With density.", None
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.between:
            self.refuses("a sheet between two regions", "on")
        else:
            self.needs("a sheet", "on")
        if self.given("density", "specific_heat"):
            self.needs("a capacity from its factors", "density", "specific_heat")
            self.refuses("a sheet with density and specific_heat", "capacity")
        if self.material is None:
            self.refuses("a sheet without a material", "material_temperature")
        return self

"""The tables of the equation and of its boundary conditions."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Tag, model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Like, Role, Uses
from hpcocp.case.schema.thermal import Emissivity
from hpcocp.case.schema.values import Entry, Table, key, needed
from hpcocp.errors import near_miss
from hpcocp.units import dimensions as d


class Layers(Table):
    """The conductivity of layers that lie parallel to a boundary. It may stand in a table by region too."""

    along: Annotated[v.PositiveData, d.CONDUCTIVITY] = key("In every direction within a layer.")
    across: Annotated[v.PositiveData, d.CONDUCTIVITY] = key("From layer to layer.")
    follows: v.Names = key("The boundaries or interior surfaces that the layers are parallel to.")


def is_layers(value: object) -> bool:
    """Tells layers as they are written, even with one key misspelt, from a table by regions."""
    if not isinstance(value, Mapping):
        return False
    right = [name for name in Layers.model_fields if name in value]
    if "follows" in right:
        return len(right) > 1
    return len(right) == 2 and bool(near_miss("follows", [name for name in value if name not in right]))


_OneConductivity = Annotated[Annotated[v.Tensor, v.Plain] | Annotated[Layers, v.Tabled], v.PlainOrTable]
_Conductivity = Annotated[
    Annotated[_OneConductivity, Tag(v.BRANCH + "one")] | Annotated[dict[str, _OneConductivity], v.Tabled],
    Discriminator(lambda value: v.BRANCH + ("table" if isinstance(value, Mapping) and not is_layers(value) else "one")),
]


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
    conductivity: Annotated[_Conductivity, Role.COEFFICIENT, Uses.FIELDS, d.CONDUCTIVITY] = key(
        "A scalar, a matrix, or layers.", 1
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

    @property
    def layers(self) -> dict[str, Layers]:
        """The conductivities that are layers, by their keys."""
        given = self.conductivity
        by_suffix = {f".{region}": one for region, one in given.items()} if isinstance(given, dict) else {"": given}
        return {f"equation.conductivity{suffix}": one for suffix, one in by_suffix.items() if isinstance(one, Layers)}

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

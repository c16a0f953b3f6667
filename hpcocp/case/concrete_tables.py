"""The tables for young concrete, pipes and interfaces."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from hpcocp.case.roles import Role, Uses
from hpcocp.case.values import (
    Constant,
    Count,
    Data,
    Entry,
    Name,
    Names,
    NonNegativeData,
    Observed,
    PositiveConstant,
    PositiveData,
    Relaxation,
    Table,
    Uniform,
    key,
    within,
)


class _Law(Table):
    def _takes(self, model: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> Self:
        self.refuses(f"the model {model}", *sorted(set(type(self).model_fields) - {"model", *required, *optional}))
        self.needs(f"the model {model}", *required)
        return self


class Maturity(_Law):
    """How fast concrete ages at a temperature. Maturity is in hours."""

    model: Literal["freiesleben-hansen", "saul", "roehling"] = key("The law.")
    activation_energy: PositiveData | None = key("J/mol (freiesleben-hansen).", None)
    reference: Data = key("The temperature at which maturity is age (freiesleben-hansen).", 20)
    exponent: PositiveData = key("Of roehling.", 2)

    @model_validator(mode="after")
    def _keys_of_model(self) -> Self:
        if self.model == "freiesleben-hansen":
            return self._takes(self.model, ("activation_energy",), ("reference",))
        return self._takes(self.model, (), ("exponent",) if self.model == "roehling" else ())


class Hydration(_Law):
    """The degree of hydration at a maturity."""

    model: Literal["jonasson", "wesche", "exponential"] = key("The law.")
    a: Annotated[Data, within(high=0)] | None = key("Below 0 (jonasson, wesche).", None)
    b: Annotated[Data, within(high=0)] | None = key("Below 0 (jonasson, wesche).", None)
    tau: PositiveData | None = key("Hours (jonasson, exponential).", None)
    ultimate: Annotated[PositiveData, within(high=1, closed=True)] | None = key("The final degree (exponential).", None)
    beta: PositiveData | None = key("Of exponential.", None)

    @model_validator(mode="after")
    def _keys_of_model(self) -> Self:
        keys = {"jonasson": ("a", "b", "tau"), "wesche": ("a", "b"), "exponential": ("ultimate", "tau", "beta")}
        return self._takes(self.model, keys[self.model])


class Mechanics(Table):
    """Stiffness, strengths and restrained stress."""

    young: PositiveData = key("The final modulus, Pa.")
    tensile_strength: PositiveData = key("Final, Pa.")
    compressive_strength: PositiveData = key("Final, Pa.")
    exponents: tuple[PositiveConstant, PositiveConstant, PositiveConstant] = key(
        "How those three grow with hydration.", (0.5, 1, 1.5)
    )
    poisson: Annotated[NonNegativeData, within(high=0.5)] = key("Poisson's ratio.")
    expansion: PositiveData = key("Thermal expansion, 1/K.")
    setting: Annotated[NonNegativeData, within(high=1)] = key("The degree of hydration at which stiffness begins.")
    restraint: Annotated[NonNegativeData, within(high=1, closed=True)] = key("0 if free to stretch, 1 if held.", 1)
    restrained_axes: Count = key("Along how many axes it is held.", 1, ge=1, le=3)
    relaxation: Relaxation = key("What is left of a stress increment, as a formula in its age in hours.", 1)
    shrinkage: Annotated[Observed, Uses.AGE] = key(
        "Its own contraction, a strain: a formula in hydration and maturity.", 0
    )


class Concrete(Entry):
    """Young concrete, which gives off heat as it sets. Write [[concrete]] for each of several mixes."""

    on: Names = key("The regions.", "domain")
    heat: Annotated[NonNegativeData, Role.COEFFICIENT] = key("J/m^3 at full hydration.")
    maturity: Annotated[Maturity, Uses.T]
    hydration: Hydration
    mechanics: Annotated[Mechanics | None, Uses.T] = None


class Interface(Entry):
    """A contact resistance: the state may jump between two regions."""

    between: Names = key("The two regions.")
    transfer: Annotated[NonNegativeData, Role.COEFFICIENT, Uses.FIELDS] = key(
        "The flux across for each degree of the jump, W/m^2 K."
    )

    @model_validator(mode="after")
    def _two_regions(self) -> Self:
        if len(self.between) != 2:
            raise ValueError("between must name two regions.")
        return self


class Pipe(Table):
    """A cooling or heating pipe, which the mesh need not resolve."""

    name: Name = key("What --set, messages and results call it.")
    path: tuple[tuple[Constant, Constant, Constant], ...] = key(
        "Points along its axis, from the inlet on.", min_length=2
    )
    diameter: PositiveConstant = key("m.")
    transfer: Annotated[PositiveData, Role.FOLLOWED] = key("Through its wall, W/m^2 K.")
    flow: Annotated[NonNegativeData, Uniform, Role.FOLLOWED] = key("m^3/s.")
    inlet: Annotated[Data, Uniform, Role.LOAD] = key("The water's temperature as it enters.")
    capacity: Annotated[PositiveData, Uniform, Role.FOLLOWED] = key("The water's heat capacity, J/m^3 K.")

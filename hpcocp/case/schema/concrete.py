"""The tables for young concrete and interfaces."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Role, Uses
from hpcocp.case.schema.values import Entry, Table, key
from hpcocp.units import dimensions as d


class _Law(Table):
    """A table whose other keys depend on its key `model`."""

    def _takes(self, model: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> Self:
        self.refuses(f"the model {model}", *sorted(set(type(self).model_fields) - {"model", *required, *optional}))
        self.needs(f"the model {model}", *required)
        return self


class Maturity(_Law):
    """How fast concrete ages at a temperature. Maturity is in hours."""

    model: Literal["freiesleben-hansen", "saul", "roehling"] = key("The law.")
    activation_energy: Annotated[v.PositiveData | None, d.MOLAR_ENERGY] = key(
        "That of the Arrhenius law (freiesleben-hansen).", None
    )
    reference: Annotated[v.Data, d.TEMPERATURE] = key(
        "The temperature at which maturity is age (freiesleben-hansen).", 20
    )
    exponent: Annotated[v.PositiveData, d.NUMBER] = key("Of roehling.", 2)

    @model_validator(mode="after")
    def _keys_of_model(self) -> Self:
        if self.model == "freiesleben-hansen":
            return self._takes(self.model, ("activation_energy",), ("reference",))
        return self._takes(self.model, (), ("exponent",) if self.model == "roehling" else ())


class Hydration(_Law):
    """The degree of hydration at a maturity."""

    model: Literal["jonasson", "wesche", "exponential"] = key("The law.")
    a: Annotated[Annotated[v.Data, v.within(high=0)] | None, d.NUMBER] = key("Below 0 (jonasson, wesche).", None)
    b: Annotated[Annotated[v.Data, v.within(high=0)] | None, d.NUMBER] = key("Below 0 (jonasson, wesche).", None)
    tau: Annotated[v.PositiveData | None, d.HOURS] = key("The time constant (jonasson, exponential).", None)
    ultimate: Annotated[Annotated[v.PositiveData, v.within(high=1, closed=True)] | None, d.NUMBER] = key(
        "The final degree (exponential).", None
    )
    beta: Annotated[v.PositiveData | None, d.NUMBER] = key("Of exponential.", None)

    @model_validator(mode="after")
    def _keys_of_model(self) -> Self:
        keys = {"jonasson": ("a", "b", "tau"), "wesche": ("a", "b"), "exponential": ("ultimate", "tau", "beta")}
        return self._takes(self.model, keys[self.model])


class Mechanics(Table):
    """Stiffness, strengths and restrained stress."""

    young: Annotated[v.PositiveData, d.STRESS] = key("The final modulus.")
    tensile_strength: Annotated[v.PositiveData, d.STRESS] = key("The final one.")
    compressive_strength: Annotated[v.PositiveData, d.STRESS] = key("The final one.")
    exponents: Annotated[tuple[v.PositiveConstant, v.PositiveConstant, v.PositiveConstant], d.NUMBER] = key(
        "How those three grow with hydration.", (0.5, 1, 1.5)
    )
    poisson: Annotated[v.NonNegativeData, v.within(high=0.5), d.NUMBER] = key("Poisson's ratio.")
    expansion: Annotated[v.PositiveData, d.EXPANSION] = key("Thermal expansion.")
    setting: Annotated[v.NonNegativeData, v.within(high=1), d.NUMBER] = key(
        "The degree of hydration at which stiffness begins."
    )
    restraint: Annotated[v.NonNegativeData, v.within(high=1, closed=True), d.NUMBER] = key(
        "0 if free to stretch, 1 if held.", 1
    )
    restrained_axes: v.Count = key("Along how many axes it is held.", 1, ge=1, le=3)
    relaxation: Annotated[v.Relaxation, d.NUMBER] = key(
        "What is left of a stress increment, as a formula in its age in hours.", 1
    )
    shrinkage: Annotated[v.Observed, Uses.AGE, d.NUMBER] = key(
        "Its own contraction, a strain: a formula in hydration and maturity.", 0
    )


class Concrete(Entry):
    """Young concrete, which gives off heat as it sets. Write [[concrete]] for each of several mixes."""

    on: v.Names = key("The regions.", "domain")
    heat: Annotated[v.NonNegativeData, Role.COEFFICIENT, d.ENERGY_DENSITY] = key("Per volume, at full hydration.")
    maturity: Annotated[Maturity, Uses.T]
    hydration: Hydration
    mechanics: Annotated[Mechanics | None, Uses.T] = None


class Interface(Entry):
    """A contact resistance: the state may jump between two regions."""

    between: v.Names = key("The two regions.")
    transfer: Annotated[v.NonNegativeData, Role.COEFFICIENT, Uses.FIELDS, d.TRANSFER] = key(
        "The flux across for each degree of the jump."
    )

    @model_validator(mode="after")
    def _two_regions(self) -> Self:
        if len(self.between) != 2:
            raise ValueError("between must name two regions.")
        return self

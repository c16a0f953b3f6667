"""What a number measures, and in which unit a case holds it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple


class Powers(NamedTuple):
    """The exponents of the SI base units."""

    m: float = 0
    kg: float = 0
    s: float = 0
    K: float = 0
    mol: float = 0
    A: float = 0

    def times(self, other: "Powers", exponent: float = 1) -> "Powers":
        return Powers(*(round(a + exponent * b, 9) for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Dimension:
    """A case holds a number in SI units, but for its temperature scale and its unit of time."""

    powers: Powers
    time: float = 0  # so many of the powers of time count in time.unit
    hours: float = 0  # and so many in hours, as maturity does
    absolute: bool = False  # a temperature, which counts from the zero of its scale
    mechanical: bool = field(default=False, compare=False)  # it is spelt with Pa or N, and not with J
    hydraulic: bool = field(default=False, compare=False)  # a fluid's pressure, whose unit is not that of stresses

    def __mul__(self, other: "Dimension") -> "Dimension":
        powers = self.powers.times(other.powers)
        mechanical = self.mechanical or other.mechanical
        return Dimension(powers, self.time + other.time, self.hours + other.hours, mechanical=mechanical)

    def __truediv__(self, other: "Dimension") -> "Dimension":
        return self * other**-1

    def __pow__(self, exponent: float) -> "Dimension":
        powers = Powers().times(self.powers, exponent)
        return Dimension(powers, self.time * exponent, self.hours * exponent, mechanical=self.mechanical)

    @property
    def difference(self) -> "Dimension":
        """The dimension of the difference of two such numbers."""
        return replace(self, absolute=False)

    @property
    def name(self) -> str:
        """Says it in words, with the article."""
        return "a temperature" if self.absolute else _NAMES.get(self.powers, "a quantity")

    def unit(self, time: str = "time.unit", degree: str = "K") -> str:
        """Spells the unit of its bare numbers, such as W/(m^2 K). A pure number has the empty text."""
        if self.absolute:
            return degree
        if self.hydraulic:
            return "Pa"
        rest = self.powers.times(SECOND.powers, -self.time - self.hours)
        factors = {}
        named = {"Pa": STRESS, "N": ENERGY / LENGTH} if self.mechanical else {"W": POWER, "J": ENERGY}
        for symbol, derived in named.items():
            others = rest.times(derived.powers, -rest.kg)
            if rest.kg and not others.s and not (symbol == "Pa" and any(others)):
                factors[symbol] = rest.kg
                rest = others
                break
        if rest == SPECIFIC_HEAT.powers and not (factors or self.time):
            return "J/(kg K)"
        factors |= rest._asdict()
        for symbol, exponent in ((time, self.time), ("h", self.hours)):
            factors[symbol] = factors.get(symbol, 0) + exponent
        return spelt(factors)


def spelt(factors: dict[str, float]) -> str:
    """Writes symbols with their exponents as one unit."""
    above, below = (
        [f"{symbol}^{sign * n:g}".removesuffix("^1") for symbol, n in factors.items() if sign * n > 0]
        for sign in (1, -1)
    )
    if not below:
        return " ".join(above)
    return f"{' '.join(above) or 1}/" + (f"({' '.join(below)})" if len(below) > 1 else below[0])


def natural(powers: Powers) -> Dimension:
    """Gives the dimension of a number that belongs to no key. Times and rates count in time.unit, and data in SI."""
    return Dimension(powers, time=0 if powers.m or powers.kg or powers.A else powers.s)


NUMBER = Dimension(Powers())
LENGTH = Dimension(Powers(m=1))
MASS = Dimension(Powers(kg=1))
SECOND = Dimension(Powers(s=1))
TIME = Dimension(Powers(s=1), time=1)
HOURS = Dimension(Powers(s=1), hours=1)
DIFFERENCE = Dimension(Powers(K=1))
TEMPERATURE = Dimension(Powers(K=1), absolute=True)
VELOCITY = LENGTH / SECOND
FLOW = LENGTH**3 / SECOND
DENSITY = MASS / LENGTH**3
ENERGY = MASS * VELOCITY**2
POWER = ENERGY / SECOND
ENERGY_DENSITY = ENERGY / LENGTH**3
STRESS = replace(ENERGY_DENSITY, mechanical=True)
PRESSURE = replace(ENERGY_DENSITY, hydraulic=True)
FLUX = POWER / LENGTH**2
SOURCE = POWER / LENGTH**3
CONDUCTIVITY = POWER / LENGTH / DIFFERENCE
TRANSFER = FLUX / DIFFERENCE
CAPACITY = ENERGY_DENSITY / DIFFERENCE
SPECIFIC_HEAT = ENERGY / MASS / DIFFERENCE
EXPANSION = DIFFERENCE**-1
MOLAR_ENERGY = ENERGY / Dimension(Powers(mol=1))

_NAMES = {
    dimension.powers: name
    for dimension, name in {
        NUMBER: "a pure number",
        LENGTH: "a length",
        LENGTH**2: "an area",
        LENGTH**3: "a volume",
        MASS: "a mass",
        SECOND: "a time",
        SECOND**-1: "a rate",
        DIFFERENCE: "a temperature difference",
        DIFFERENCE / SECOND: "a rate of temperature",
        VELOCITY: "a velocity",
        FLOW: "a volume flow",
        MASS / SECOND: "a mass flow",
        DENSITY: "a density",
        ENERGY: "an energy",
        ENERGY / MASS: "an energy per mass",
        POWER: "a power",
        POWER / LENGTH: "a power per length",
        STRESS: "a stress or an energy per volume",
        FLUX: "a heat flux",
        SOURCE: "a power per volume",
        CONDUCTIVITY: "a conductivity",
        TRANSFER: "a heat transfer coefficient",
        CAPACITY: "a heat capacity per volume",
        SPECIFIC_HEAT: "a specific heat",
        EXPANSION: "an expansion coefficient",
        MOLAR_ENERGY: "an energy per mole",
    }.items()
}

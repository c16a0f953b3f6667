"""Data that depend on the temperature, and kinetics. Temperatures are in Celsius."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Law = float | Callable[[Array], Array]
KELVIN = 273.15
HOUR = 3600.0


def at(law: Law, temperature: Array) -> Array | float:
    return law(temperature) if callable(law) else law


@dataclass(frozen=True)
class Peak:
    """Is base * (1 + height * exp(-((T - centre) / width)^2))."""

    base: float
    height: float
    centre: float
    width: float

    def __call__(self, temperature: Array) -> Array:
        distance = (temperature - self.centre) / self.width
        return self.base * (1 + self.height * np.exp(-(distance**2)))


@dataclass(frozen=True)
class Table:
    """Joins values by straight lines, and holds them beyond its ends."""

    temperatures: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, temperature: Array) -> Array:
        return np.interp(temperature, self.temperatures, self.values)


@dataclass(frozen=True)
class Cure:
    """A degree of cure c, with dc/dt = speed * (1 - c)^order * exp((T - onset) / width)."""

    heat: float  # J/m^3, for a gain of 1
    speed: float  # 1/s
    onset: float
    width: float
    order: int = 1
    initial: float = 0.0

    def rate(self, temperature: Array, cure: Array) -> Array:
        warmth = np.minimum((temperature - self.onset) / self.width, 50)  # trials may overflow
        left = 1 - cure
        return self.speed * left * abs(left) ** (self.order - 1) * np.exp(warmth)

    def degree(self, cure: Array) -> Array:
        return cure


@dataclass(frozen=True)
class Kamal:
    """A degree of cure c, with dc/dt = speed * (1 + boost * c) * (1 - c)^order * exp(activation * (1/onset - 1/T)).

    There, the temperatures are absolute. Without a `boost` this is Arrhenius's law.
    """

    heat: float  # J/m^3, for a gain of 1
    speed: float  # 1/s
    onset: float
    activation: float  # K
    boost: float = 0.0
    order: int = 1
    initial: float = 0.0

    def rate(self, temperature: Array, cure: Array) -> Array:
        warmth = self.activation * (1 / (KELVIN + self.onset) - 1 / np.maximum(KELVIN + temperature, 1))
        return self.speed * (1 + self.boost * cure) * (1 - cure) ** self.order * np.exp(warmth)

    def degree(self, cure: Array) -> Array:
        return cure


@dataclass(frozen=True)
class Lethality:
    """The minutes at 121.1 degrees that kill as many spores: dF/dt = 10^((T - 121.1) / 10) / 60."""

    heat: float = 0.0
    initial: float = 0.0

    def rate(self, temperature: Array, minutes: Array) -> Array:
        return 10 ** np.minimum((temperature - 121.1) / 10, 50) / 60  # trials may overflow

    def degree(self, minutes: Array) -> Array:
        return minutes


@dataclass(frozen=True)
class Concrete:
    """A maturity in hours, and the degree of hydration exp(-(tau / maturity)^beta).

    It ages by the law of Freiesleben Hansen, or by Saul's if it has no activation energy.
    """

    heat: float  # J/m^3, at full hydration
    tau: float  # hours
    beta: float
    activation_energy: float | None = None  # J/mol
    initial: float = 0.0

    def rate(self, temperature: Array, maturity: Array) -> Array:
        if self.activation_energy is None:
            return np.maximum(temperature + 10, 0) / 30 / HOUR
        coldness = 1 / np.maximum(KELVIN + temperature, 1) - 1 / (KELVIN + 20)
        return np.exp(-self.activation_energy / 8.314 * coldness) / HOUR

    def degree(self, maturity: Array) -> Array:
        return np.exp(-((self.tau / np.maximum(maturity, 1e-9)) ** self.beta))

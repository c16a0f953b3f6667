"""The units in which the console and the report show numbers. Result files stay in the case's own."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcocp.errors import InputError, quoted
from hpcocp.units.conversion import CaseUnits
from hpcocp.units.dimensions import ENERGY, LENGTH, POWER, STRESS, TEMPERATURE, Dimension, spelt
from hpcocp.units.reading import Unit, pretty, read_unit

# The keys of [output.units].
KINDS = {"temperature": TEMPERATURE, "length": LENGTH, "power": POWER, "stress": STRESS}
_KIND_OF_BASE = {"K": "temperature", "m": "length", "W": "power", "J": "power", "Pa": "stress"}
_CUSTOMARY = re.compile(r"in|inch(es)?|ft|foot|feet|yd|yards?|mils?|thou|MBH|.*btu.*", re.IGNORECASE)
_PRESSURES = re.compile(r"m?bar|[hk]?Pa|psi|atm")
_MEGAPASCAL = Unit("MPa", 1e6, STRESS.powers)


def chosen_unit(kind: str, text: str) -> Unit:
    """Reads a key of [output.units], and refuses a unit of another dimension."""
    if not (unit := read_unit(text)):
        raise InputError(f"{quoted(text)} is not a unit that hpcocp knows.")
    CaseUnits().affine(unit, KINDS[kind])
    return unit


@dataclass(frozen=True)
class Shown:
    """A unit on display. x of it is `factor` x + `offset` in the case's own unit, whose symbol is `bare`."""

    symbol: str = ""
    bare: str = ""
    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        """Converts a number or an array of the case."""
        shown = (values - self.offset) / self.factor
        return np.round(shown, 10) + 0.0 if self.offset else shown  # 0 °F is not to be 1e-14

    def after(self, words: str) -> str:
        """Puts the symbol after numbers that have been converted."""
        return f"{words} {self.symbol}".rstrip()

    @property
    def difference(self) -> "Shown":
        """The unit of the difference of two such numbers."""
        return Shown(self.symbol.replace("°C", "K"), self.bare.replace("°C", "K"), self.factor)

    def heading(self, name: str) -> str:
        return f"{name} ({self.symbol})" if self.symbol else name

    def number(self, value: float, style: str = "g") -> str:
        return format(self(value), style)

    def text(self, value: float, style: str = "g") -> str:
        return self.after(self.number(value, style))

    def span(self, low: float, high: float, style: str = "g") -> str:
        return f"{self.number(low, style)} to {self.text(high, style)}"

    def point(self, coordinates: Iterable[float], style: str = "g") -> str:
        return self.after(f"({', '.join(self.number(x, style) for x in coordinates)})")


@dataclass(frozen=True)
class Display:
    """Without `labelled`, numbers are shown as the case holds them, and without a symbol."""

    case: CaseUnits = field(default_factory=CaseUnits)
    labelled: bool = False
    chosen: Mapping[str, Unit] = field(default_factory=dict)  # in [output.units]
    written: Sequence[Unit] = ()  # beside the case's numbers; of two for one dimension the first counts

    def unit(self, dimension: Dimension | None) -> Shown:
        """Derives it from the four kinds: with BTU/h and ft, a flux is in BTU/(h ft²)."""
        if dimension is None or not self.labelled:
            return Shown()
        bare = _symbol(self.case.text(dimension))
        if dimension.absolute:
            scale = self._base("temperature")
            return Shown(_degree(scale), bare, *self.case.affine(scale, dimension)) if scale else Shown(bare, bare)
        if dimension.hydraulic:
            unit = next((unit for unit in self.written if _PRESSURES.fullmatch(unit.text)), None)
            return Shown(unit.symbol, bare, unit.size) if unit else Shown(bare, bare)
        factors = _factors(self.case.text(dimension))
        if unit := self._as_written(dimension, factors):
            return Shown(unit.symbol, bare, unit.size)
        if "mol" in factors:  # activation energies are in J/mol in every system
            return Shown(bare, bare)
        is_datum = len(factors) > 1 and not factors.keys().isdisjoint(("W", "J", "kg"))
        size = 1.0
        shown: dict[str, float] = {}
        for base, exponent in factors.items():
            unit = self._in_place_of(base, is_datum)
            size *= unit.size**exponent if unit else 1
            for name, power in _factors(unit.text if unit else base).items():
                shown[name] = shown.get(name, 0) + power * exponent
        return Shown(_symbol(spelt(shown)), bare, size)

    def _as_written(self, dimension: Dimension, factors: Mapping[str, float]) -> Unit | None:
        """A derived unit that the case writes itself, such as L/min, serves unless [output.units] overrules it."""
        kinds = set() if factors.keys() & {"s", "kg"} and "K" not in factors else set(map(_KIND_OF_BASE.get, factors))
        is_derived = len(factors) > 1 or "J" in factors
        if dimension.powers == STRESS.powers or dimension.time or dimension.hours:
            return None
        return self._written(dimension) if is_derived and kinds.isdisjoint(self.chosen) else None

    def _written(self, dimension: Dimension) -> Unit | None:
        return next((unit for unit in self.written if unit.powers == dimension.powers), None)

    def _writes(self, pattern: str) -> bool:
        return any(re.search(pattern, unit.text, re.IGNORECASE) for unit in self.written)

    def _base(self, kind: str) -> Unit | None:
        """None stands for the case's own."""
        if kind in self.chosen:
            return self.chosen[kind]
        if kind == "temperature":  # a spread of 5 K says nothing of the scale
            return next((unit for unit in self.written if unit.zero or (unit.zero == 0 and unit.size != 1)), None)
        if kind == "stress":  # a modulus in GPa says nothing of the size of stresses
            return read_unit("psi") if self._writes(r"psi|ksi|msi|psf|lbf") else _MEGAPASCAL
        return self._written(KINDS[kind]) or (read_unit("BTU/h") if kind == "power" and self._writes("btu") else None)

    def _in_place_of(self, base: str, is_datum: bool) -> Unit | None:
        """Gives what stands for an SI symbol within a derived unit, or None if the symbol stays."""
        if base in ("kg", "N") and (length := self._base("length")) and _CUSTOMARY.fullmatch(length.text):
            return read_unit("lb" if base == "kg" else "lbf")
        if not (kind := _KIND_OF_BASE.get(base)) or not (unit := self._base(kind)):
            return None
        if base == "K":
            return Unit(_degree(unit), unit.size, unit.powers) if unit.size != 1 else None
        if is_datum and kind not in self.chosen and not _CUSTOMARY.fullmatch(unit.text):
            return None  # a drawing in mm and a heater in kW leave a conductivity in W/mK, and a density in kg/m³
        return _energy(unit) if base == "J" else unit


def _degree(scale: Unit) -> str:
    if scale.size == 1:
        return "°C" if scale.zero else "K"
    return ("°F" if scale.zero else "°R") if abs(scale.size - 5 / 9) < 1e-9 else scale.symbol


def _energy(power: Unit) -> Unit | None:
    """Gives the energy that goes with a power: BTU with BTU/h, and kWh with kW."""
    if power.size == 1:
        return None
    for text in (power.text.partition("/")[0], power.text + "h"):
        if (energy := read_unit(text)) and energy.powers == ENERGY.powers:
            return energy
    return Unit(f"{power.text} h", 3600 * power.size, ENERGY.powers)


def _factors(text: str) -> dict[str, float]:
    """Takes a unit's text apart: W/(m^2 K) is W, m to the -2 and K to the -1."""
    factors: dict[str, float] = {}
    for sign, part in zip((1, -1), text.partition("/")[::2], strict=True):
        for name, exponent in re.findall(r"([^\s()/^*]+)(?:(?:\^|\*\*)(-?[\d.]+))?", part):
            factors[name] = factors.get(name, 0) + sign * float(exponent or 1)
    return {name: exponent for name, exponent in factors.items() if name != "1"}


def _symbol(text: str) -> str:
    """SI units are set tight, as in W/m²K."""
    return re.sub(r"/\((m[²³]?|kg) K\)$", r"/\1K", pretty(text))

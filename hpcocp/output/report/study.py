"""A results folder as the report sees it: the case as it was written, its findings, and their units."""

import tomllib
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from hpcocp.case.case import leaves
from hpcocp.case.tables import SECONDS
from hpcocp.case.values import MECHANICS_FIELDS, STRESSES
from hpcocp.expr.errors import InputError
from hpcocp.expr.parser import names_in
from hpcocp.output.report.constants import with_constants
from hpcocp.output.report.curves import SUM, Curve, read_curves
from hpcocp.output.result import Result

Entry = dict[str, Any]

UNITS = {
    "capacity": "J/m³K",
    "density": "kg/m³",
    "specific_heat": "J/kgK",
    "conductivity": "W/mK",
    "velocity": "m/s",
    "reaction": "W/m³K",
    "source": "W/m³",
    "heat": "J/m³",
    "latent_heat": "J/m³",
    "transfer": "W/m²K",
    "diameter": "m",
    "flow": "m³/s",
    "expansion": "1/K",
    **dict.fromkeys(("initial", "ambient", "inlet", "setpoint", "solidus", "liquidus"), "°C"),
    "expansion_from": "°C",
    **dict.fromkeys(("young", "tensile_strength", "compressive_strength"), "Pa"),
}


def figure(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "unknown"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"


def amount(value: Any, unit: str = "") -> str:
    """A number, or whatever else a case may hold in its place."""
    if isinstance(value, dict):
        return ", ".join(f"{amount(entry, unit)} in {name}" for name, entry in value.items())
    if isinstance(value, list):
        return f"({', '.join(map(amount, value))}) {unit}".rstrip()
    if isinstance(value, str):
        return f"“{value}” {unit}".rstrip()
    if unit == "Pa":
        value = value / 1e6
        unit = "MPa"
    return f"{figure(value)} {unit}".rstrip()


class Study:
    """It reads the folder alone, so the mesh and the series may be gone."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = Result(folder).summary
        try:
            self.case_text = (folder / "case.toml").read_text(encoding="utf-8")
            self.case: Entry = with_constants(tomllib.loads(self.case_text))
        except (OSError, ValueError):
            raise InputError("holds no readable case.toml, which a run writes.", source=str(folder)) from None
        self.curves = cache(self._curves)
        self.ended = self.summary["status"] != "interrupted"
        self.is_concrete = bool(self.case.get("concrete"))
        equation = self.case.get("equation", {})
        is_wave = equation.get("type") == "wave"
        # A case without material data is taken to be dimensionless.
        self.has_units = not is_wave and any(
            self._is_physical(equation.get(name, 1)) for name in ("material", *self._materials())
        )
        without_units = "displacement" if is_wave else "state"
        self.state_name = "temperature" if self.has_units else without_units
        self.state_unit = self.unit("°C")
        self.gap_unit = self.unit("K")
        self.time_unit = self.summary["time_unit"] * (self.has_units or "unit" in self.case.get("time", {}))

    def _materials(self) -> list[str]:
        return ["capacity", "density"] if "time" in self.case else ["conductivity"]

    def _is_physical(self, value: Any) -> bool:
        """No solid has a heat capacity or a density near 1 in SI."""
        if isinstance(value, dict):
            return any(map(self._is_physical, value.values()))
        return not isinstance(value, int | float) or (value > 100 if "time" in self.case else value != 1)

    def _curves(self, table: str) -> dict[str, Curve]:
        """An interrupted run's folder may still hold the tables of an earlier one."""
        return read_curves(self.folder / f"{table}.csv") if self.ended or table == "history" else {}

    def entries(self, name: str) -> dict[str, Entry]:
        """Those of a [[...]] list, by the names that the results use."""
        entries = [entries] if isinstance(entries := self.case.get(name, []), dict) else entries
        return {str(entry.get("name") or index): entry for index, entry in enumerate(entries)}

    def unit(self, si: str) -> str:
        in_kelvin = self.case.get("equation", {}).get("temperature_unit") == "K"
        return ("K" if si == "°C" and in_kelvin else si) * self.has_units

    def uses(self, parameter: str) -> dict[str, str]:
        """The formulas that name it, by key."""
        tables = {name: self.case.get(name, {}) for name in ("parameters", "equation", "mechanics")}
        tables["time"] = {"end": self.case.get("time", {}).get("end")}
        for kind in (
            "boundary",
            "interface",
            "pipe",
            "objective",
            "enclosure",
            "variable",
            "concrete",
            "stage",
            "controller",
        ):
            tables |= {f"{kind}.{name}": entry | {"name": 0, "on": 0} for name, entry in self.entries(kind).items()}
        texts = {key.removeprefix("."): text for key, text in leaves(tables) if isinstance(text, str)}
        for name, entry in tables["parameters"].items():
            points = entry.get("points", []) if isinstance(entry, dict) else []
            texts |= {
                f"parameters.{name}.points.{row}": own[1] for row, own in enumerate(points) if isinstance(own[1], str)
            }
        return {key: text for key, text in texts.items() if parameter in names_in(text)}

    def control_unit(self, control: Entry) -> str:
        if control["type"] == "parameter":
            whole = [key for key, text in self.uses(control["name"]).items() if text.strip() == control["name"]]
            if whole and whole[0].endswith(("time.end", ".at")):
                return str(self.time_unit)
            words = whole[0].split(".") if whole else [""]
            if words[0] == "parameters" and "points" in words[2:]:  # a table's values have the unit of the table
                return self.control_unit({"type": "parameter", "name": words[1]})
            return self.unit(UNITS.get(words[1] if words[0] in ("equation", "mechanics") else words[-1], ""))
        if control.get("shape", 1) not in (1, -1) and not control.get("normalize"):
            return ""
        if control["type"] in ("initial", "dirichlet"):
            unit = self.gap_unit if control["type"] == "initial" else self.state_unit
            return "" if control.get("normalize") else unit
        if not control.get("normalize"):
            return self.unit("W/m³" if control["type"] == "source" else "W/m²")
        return self.unit("W" + self.per_extent) if control["varies"] in ("time", "none") else ""

    @property
    def per_extent(self) -> str:
        """What a mesh of fewer than three dimensions adds to watts and joules."""
        return "" if self.case["mesh"].get("axisymmetric") else {1: "/m²", 2: "/m"}.get(self.summary["dimension"], "")

    @cached_property
    def zones(self) -> list[str]:
        """The schedules that are powers, and so have a sum."""
        controls = self.entries("control").items()
        return [
            name
            for name, c in controls
            if c["varies"] == "time" and c["type"] in ("source", "flux") and c.get("normalize")
        ]

    @cached_property
    def total_power(self) -> Curve | None:
        return read_curves(self.folder / "control.csv", self.zones).get(SUM) if self.ended else None

    def goal_units(self, goal: Entry) -> tuple[str, str]:
        """Of the values that it looks at, and of their differences."""
        of = str(goal.get("of", "T")).strip()
        if of in ("T", "state"):
            return self.state_unit, self.gap_unit
        stresses = dict.fromkeys(
            (*STRESSES, "stress", "von_mises", "principal", "tensile_strength", "compressive_strength"), "Pa"
        )
        unit = {"maturity": "h", **stresses}.get(of, "m" if of in MECHANICS_FIELDS else "")
        return unit, unit

    def limit_units(self, limit: Entry) -> tuple[str, str]:
        """Of its value, and of its margin."""
        unit, gap = self.goal_units(limit)
        if limit["type"] in ("total", "energy"):
            names = limit["controls"]
            power = self.control_unit(self.entries("control")[names if isinstance(names, str) else names[0]])
            energy = power.replace("W", "J") if "W" in power else ""
            gap = power if limit["type"] == "total" else energy
        elif limit["type"] == "rate":
            gap = f"{gap}/{self.time_unit}" if gap else ""
        elif limit["type"] in ("crack", "integral"):
            gap = ""
        return (unit if limit["type"] in ("maximum", "minimum") else gap), gap

    def concerns(self, limit: Entry, regions: Sequence[str]) -> bool:
        """Whether a constraint of the summary may be about these regions: it is, unless it names other lifts alone."""
        on = self.entries("constraint")[limit["name"]].get("on", [])
        named = {on} if isinstance(on, str) else set(on)
        lifts = {name for lift in self.summary["lifts"] for name in lift["on"]}
        return not (named and named <= lifts and named.isdisjoint(regions))

    def moment(self, t: float) -> str:
        text = f"t = {amount(float(t), self.time_unit)}"
        origin = self.case.get("time", {}).get("origin")
        if isinstance(origin, date):
            start = origin if isinstance(origin, datetime) else datetime.combine(origin, time())
            text += f" ({start + timedelta(seconds=round(t * SECONDS[self.summary['time_unit']])):%Y-%m-%d %H:%M})"
        return text

    def peak(self, column: str) -> tuple[float, float] | None:
        """The time and the value at which a column of range.csv is greatest."""
        curve = self.curves("range").get(column)
        return curve and (float(curve.x[curve.y.argmax()]), float(curve.y.max()))

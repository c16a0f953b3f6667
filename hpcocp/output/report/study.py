"""A results folder as the report sees it: the case as it was written, its findings, and their units."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from hpcocp.case.case import leaves
from hpcocp.case.loading.key_dimensions import named_entries
from hpcocp.case.loading.parameters import key_dimensions
from hpcocp.case.readout import Readout
from hpcocp.case.schema.equation import is_layers
from hpcocp.errors import InputError
from hpcocp.expr.formula import Formula, number, symbol
from hpcocp.expr.parser import names_in, parse
from hpcocp.output.files.accuracy import ACCURACY
from hpcocp.output.report.curves import SUM, Curve, read_curves
from hpcocp.output.result import Result
from hpcocp.output.stated_chances import StatedChances
from hpcocp.output.stated_errors import StatedErrors
from hpcocp.units.conversion import SECONDS
from hpcocp.units.display import Shown

Entry = dict[str, Any]

_NO_UNIT = Shown()
_CONDITIONS = ("boundary", "interface", "sheet", "pipe")
_GOALS = ("objective", "measurement")
_MAY_USE_A_CONTROL = (*_CONDITIONS, *_GOALS, "enclosure", "variable", "concrete", "stage", "controller")
_TEXT_KEYS = {"name", "on", "between", "follows", "probes", "file", "column", "field"}
_TEXT_KEYS |= {"type", "varies", "of", "model", "method", "strategy", "scheme", "unit", "loads", "interpolation"}
_TEXT_KEYS |= {"probe", "drives", "controls", "material", "fixed", "plane", "sets", "time_column", "sheet"}


def with_constants(document: dict[str, Any]) -> dict[str, Any]:
    """Replaces each constant formula by its number. Parameters must be numbers already, as by `in_numbers`."""
    controls = {control["name"] for control in document.get("control", []) if control["type"] == "parameter"}
    parameters = document.get("parameters", {})

    def known(name: str) -> Formula:
        value = parameters.get(name)
        return number(value) if isinstance(value, int | float) and name not in controls else symbol(name)

    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: entry if key in _TEXT_KEYS else resolved(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [resolved(entry) for entry in value]
        with suppress(InputError):
            if isinstance(value, str) and (formula := parse(value, known)).is_number:
                return float(formula.value)
        return value

    return {key: entry if key == "title" else resolved(entry) for key, entry in document.items()}


def figure(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "unknown"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"


def amount(value: Any, unit: Shown = _NO_UNIT) -> str:
    """Prints a number, or whatever else a case may hold in its place. A formula cannot be converted."""
    if is_layers(value):
        along, across = amount(value["along"], unit), amount(value["across"], unit)
        followed = value["follows"] if isinstance(value["follows"], list) else [value["follows"]]
        return f"{along} along and {across} across layers that follow {' and '.join(map(str, followed))}"
    if isinstance(value, dict):
        return ", ".join(f"{amount(entry, unit)} in {name}" for name, entry in value.items())
    if isinstance(value, list):
        if unit.symbol != unit.bare and "“" in amount(value):
            unit = Shown(unit.bare, unit.bare)
        return unit.after(f"({', '.join(amount(entry, replace(unit, symbol='', bare='')) for entry in value)})")
    if isinstance(value, str):
        speaks_for_itself = "[" in value or (value.isidentifier() and unit.symbol != unit.bare)
        return f"“{value}”" if speaks_for_itself else f"“{value}” {unit.bare}".rstrip()
    return unit.after(figure(None if value is None else unit(value)))


def span(low: float, high: float, unit: Shown) -> str:
    return f"{figure(unit(low))} to {amount(high, unit)}"


class Study:
    """A finished run, read from its folder alone, so that the mesh and the series may be gone."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        result = Result(folder)
        self.summary = result.summary
        self.case_text, document = result.stored_case()
        self.case: Entry = with_constants(key_dimensions(document).in_numbers())
        self.curves = cache(self._curves)
        self.driven = {controller["drives"] for controller in self.entries("controller").values()}
        self.ended = self.summary["status"] != "interrupted"
        self.is_concrete = bool(self.case.get("concrete"))
        equation = self.case.get("equation", {})
        is_wave = equation.get("type") == "wave"
        # A case of bare numbers without material data is taken to be dimensionless.
        data = ("capacity", "density") if "time" in self.case else ("conductivity",)
        has_data = any(self._is_physical(equation.get(name, 1)) for name in ("material", *data))
        is_physical = not is_wave and (has_data or self.is_concrete or "mechanics" in self.case)
        self.axisymmetric = bool(self.summary["axisymmetric"] or document["mesh"].get("axisymmetric"))
        self.units = Readout(document, self.summary["dimension"], self.axisymmetric, labelled=is_physical)
        self.errors = StatedErrors(self.summary, self.units, amount)
        self.chances = StatedChances(self.summary, self.units, amount)
        self.has_units = self.units.display.labelled
        self.state_name = "displacement" if is_wave else "temperature" if self.has_units else "state"
        self.state = self.units.state
        self.length = self.units.length
        time_unit = self.summary["time_unit"] * (self.has_units or "unit" in self.case.get("time", {}))
        self.time = Shown(time_unit, time_unit)

    def _is_physical(self, value: Any) -> bool:
        """No solid has a heat capacity or a density near 1 in SI."""
        if isinstance(value, dict):
            return any(map(self._is_physical, value.values()))
        return not isinstance(value, int | float) or (value > 100 if "time" in self.case else value != 1)

    def _curves(self, table: str) -> dict[str, Curve]:
        """An interrupted run's folder may still hold the tables of an earlier one."""
        return read_curves(self.folder / f"{table}.csv") if self.ended or table == "history" else {}

    @cached_property
    def second_opinion(self) -> Entry:
        """What `verify` has found, if it has run."""
        path = self.folder / ACCURACY
        return json.loads(path.read_text(encoding="utf-8")) if self.ended and path.is_file() else {}

    def limit_name(self, name: str) -> str:
        """A limit without a name is called by its key, which counts from 0."""
        return str(self.entries("constraint")[name].get("name", f"constraint.{name}"))

    def entries(self, name: str) -> dict[str, Entry]:
        """Gives the entries of a [[...]] list, by the names that the results use."""
        entries = [entries] if isinstance(entries := self.case.get(name, []), dict) else entries
        return dict(named_entries(entries))

    def uses(self, parameter: str) -> dict[str, str]:
        """Gives the formulas that name a parameter, by key."""
        tables = {name: self.case.get(name, {}) for name in ("parameters", "equation", "mechanics")}
        tables["time"] = {"end": self.case.get("time", {}).get("end")}
        for kind in _MAY_USE_A_CONTROL:
            tables |= {f"{kind}.{name}": entry | {"name": 0, "on": 0} for name, entry in self.entries(kind).items()}
        for name, entry in self.entries("control").items():
            path = ", ".join(cell for point in entry.get("path", ()) for cell in point if isinstance(cell, str))
            tables[f"control.{name}"] = {"path": path} | {key: entry.get(key) for key in ("shape", "lower", "upper")}
        texts = {key.removeprefix("."): text for key, text in leaves(tables) if isinstance(text, str)}
        for name, entry in tables["parameters"].items():
            points = entry.get("points", []) if isinstance(entry, dict) else []
            for row, cells in enumerate(points):
                texts[f"parameters.{name}.points.{row}"] = ", ".join(cell for cell in cells if isinstance(cell, str))
        return {key: text for key, text in texts.items() if parameter in names_in(text)}

    @cached_property
    def zones(self) -> list[str]:
        """The schedules that are powers, and so have a sum."""
        powers = {name: c for name, c in self.entries("control").items() if c.get("normalize") or "path" in c}
        return [name for name, c in powers.items() if c["varies"] == "time" and c["type"] in ("source", "flux")]

    @cached_property
    def total_power(self) -> Curve | None:
        return read_curves(self.folder / "control.csv", self.zones).get(SUM) if self.ended else None

    def concerns(self, limit: Entry, regions: Sequence[str]) -> bool:
        """Tells whether a constraint of the summary may be about these regions: not if it names other lifts alone."""
        on = self.entries("constraint")[limit["name"]].get("on", [])
        named = {on} if isinstance(on, str) else set(on)
        lifts = {name for lift in self.summary["lifts"] for name in lift["on"]}
        return not (named and named <= lifts and named.isdisjoint(regions))

    def moment(self, t: float) -> str:
        text = f"t = {amount(float(t), self.time)}"
        origin = self.case.get("time", {}).get("origin")
        if isinstance(origin, date):
            start = origin if isinstance(origin, datetime) else datetime.combine(origin, time())
            text += f" ({start + timedelta(seconds=round(t * SECONDS[self.summary['time_unit']])):%Y-%m-%d %H:%M})"
        return text

    def peak(self, column: str) -> tuple[float, float] | None:
        """Gives the time and the value at which a column of range.csv is greatest."""
        curve = self.curves("range").get(column)
        return curve and (float(curve.x[curve.y.argmax()]), float(curve.y.max()))

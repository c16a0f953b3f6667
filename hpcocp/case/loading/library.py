"""Common materials, as tables in degrees Celsius. docs/materials.md has their sources and ranges."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hpcocp.case.loading.key_dimensions import case_units
from hpcocp.case.schema.equation import is_layers
from hpcocp.errors import InputError, listing, near_miss, quoted
from hpcocp.expr.arrays import Array
from hpcocp.units.dimensions import TEMPERATURE
from hpcocp.units.quantity import read_quantity
from hpcocp.units.reading import KELVIN


class Material(NamedTuple):
    """Data in kg/m^3, J/kg K and W/m K. The mesh does not expand, so a density changes only if mass leaves."""

    temperatures: Array
    density: float | Array
    specific_heat: Array
    conductivity: Array


def _carbon_steel() -> Material:
    """EN 1993-1-2. The rows crowd about the peak at 735, so that the table keeps its heat."""
    below = 738 - np.geomspace(138, 3, 24)
    above = 731 + np.geomspace(4, 169, 24)[1:]
    cool = np.linspace(20, 600, 16)[:-1]
    heat = [425 + 0.773 * cool - 1.69e-3 * cool**2 + 2.22e-6 * cool**3, 666 + 13002 / (738 - below)]
    heat += [545 + 17820 / (above - 731), np.array([650])]
    t = np.concatenate([cool, below, above, [1200]])
    return Material(t, 7850, np.concatenate(heat), np.maximum(54 - 0.0333 * t, 27.3))


def _stainless_steel() -> Material:
    t = np.linspace(20, 1300, 17) + KELVIN
    return Material(t - KELVIN, 7957, 0.1816 * t + 428.46, -7.301e-6 * t**2 + 0.02716 * t + 6.308)


def _concrete() -> Material:
    """EN 1992-1-2: the specific heat of dry concrete, and the upper limit of the conductivity."""
    t = np.union1d([20, 115], np.arange(50, 1250, 50))
    density = 2300 * np.interp(t, [115, 200, 400, 1200], [1, 0.98, 0.95, 0.88])  # its water leaves
    heat = np.interp(t, [100, 200, 400], [900, 1000, 1100])
    return Material(t, density, heat, 2 - 0.2451 * (t / 100) + 0.0107 * (t / 100) ** 2)


def _from_kelvin(density: float, heat: list[int], conductivity: list[float]) -> Material:
    """The rows are at 100, 200, 300 and 400 K, and then at every 200 K."""
    kelvins = np.array([100, 200, 300, 400, 600, 800, 1000, 1200][: len(heat)])
    return Material(kelvins - KELVIN, density, np.array(heat), np.array(conductivity))


MATERIALS = {
    "carbon-steel": _carbon_steel(),
    "stainless-steel": _stainless_steel(),
    "aluminium": _from_kelvin(2702, [482, 798, 903, 949, 1033, 1146], [302, 237, 237, 240, 231, 218]),
    "copper": _from_kelvin(8933, [252, 356, 385, 397, 417, 433, 451, 480], [482, 413, 401, 393, 379, 366, 352, 339]),
    "silicon": _from_kelvin(2330, [259, 556, 712, 790, 867, 913, 946], [884, 264, 148, 98.9, 61.9, 42.4, 31.2]),
    "concrete": _concrete(),
}


def _data(
    key: str, name: Any, table: Mapping[str, Any], equation: Mapping[str, Any], parameters: dict[str, Any]
) -> dict[str, Any]:
    """Gives a material's keys for the `table` at this key, and adds the tables that they name to the `parameters`."""
    if not isinstance(name, str) or name not in MATERIALS:
        hint = near_miss(str(name), MATERIALS)
        raise InputError(f"{key}.material: there is no {quoted(name)}.{hint} There are: {listing(MATERIALS)}.")
    material = MATERIALS[name]
    rows = material.temperatures + KELVIN * (equation.get("temperature_unit") == "K")
    at = table.get("material_temperature")
    if isinstance(at, str) and (written := read_quantity(at)):
        with suppress(InputError):  # a wrong dimension is refused below
            at = case_units({"equation": equation}).to_case(written.args[0].value, written.value.unit, TEMPERATURE)
    if at is not None and not (isinstance(at, int | float) and rows[0] <= at <= rows[-1]):
        span = f"from {rows[0]:g} to {rows[-1]:g}"
        raise InputError(f"{key}.material_temperature: must be a number {span} for {name}.")
    data: dict[str, Any] = {}
    for datum, values in zip(Material._fields[1:], material[1:], strict=True):
        if not np.ndim(values):
            data[datum] = values
        elif at is None:
            data[datum] = f"library_{datum}_of_{name.replace('-', '_')}"
            parameters[data[datum]] = {"points": np.column_stack([rows, values]).tolist(), "of": "state"}
        else:
            data[datum] = float(np.interp(at, rows, values))
    return data | {"capacity": f"{data['density']} * {data['specific_heat']}"}


def _keys_to_fill(table: Mapping[str, Any]) -> tuple[str, ...]:
    return ("conductivity", "capacity") if "capacity" in table else ("conductivity", "density", "specific_heat")


def _equation_with_materials(equation: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    equation = dict(equation)
    named = equation["material"] if isinstance(equation["material"], dict) else {"domain": equation["material"]}
    data = {region: _data("equation", name, equation, equation, parameters) for region, name in named.items()}
    for key in _keys_to_fill(equation):
        if isinstance(given := equation.get(key, {}), dict) and not is_layers(given):
            equation[key] = {region: values[key] for region, values in data.items() if region not in given} | given
    return equation


def _sheet_with_material(index: int, sheet: Any, equation: dict[str, Any], parameters: dict[str, Any]) -> Any:
    if not isinstance(sheet, dict) or "material" not in sheet:
        return sheet
    data = _data(f"sheet.{sheet.get('name', index)}", sheet["material"], sheet, equation, parameters)
    return {key: data[key] for key in _keys_to_fill(sheet)} | sheet


def with_materials(document: dict[str, Any]) -> dict[str, Any]:
    """Writes out the data of each `material`. What the case gives itself comes later, and so wins."""
    equation = document.get("equation", {})
    parameters = document.get("parameters", {})
    if not isinstance(equation, dict) or not isinstance(parameters, dict):
        return document
    parameters = dict(parameters)
    written: dict[str, Any] = {}
    if "material" in equation:
        written["equation"] = _equation_with_materials(equation, parameters)
    if isinstance(sheets := document.get("sheet"), list):
        written["sheet"] = [_sheet_with_material(*entry, equation, parameters) for entry in enumerate(sheets)]
    return document | written | ({"parameters": parameters} if parameters else {})

"""The ranges that a case's symbols keep to, as far as its formulas tell before anything is solved."""

from collections.abc import Mapping

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.expr.formula import COORDINATES, FIELD, ZERO, Formula, number
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.pointwise import T, field
from hpcocp.mesh.mesh import Mesh
from hpcocp.physics.setting import Setting
from hpcocp.physics.variables import variables_of


def place_ranges(mesh: Mesh) -> dict[str, Interval]:
    """Gives the ranges of the coordinates, of the fields from files and of the distances."""
    ranges: dict[str, Interval] = dict(zip(COORDINATES, zip(mesh.low, mesh.high, strict=True), strict=True))
    for name, values in mesh.part.fields.items():
        ranges[FIELD + name] = (mesh.team.min(values.min(initial=np.inf)), mesh.team.max(values.max(initial=-np.inf)))
    return ranges | mesh.measured.ranges


def control_range(control: Control, ranges: Mapping[str, Interval]) -> Interval:
    low = bounds(control.lower, ranges)[0] if control.lower else -np.inf
    high = bounds(control.upper, ranges)[1] if control.upper else np.inf
    return low, high


def _of_data(setting: Setting) -> dict[str, Interval]:
    ranges = place_ranges(setting.space.mesh) | {"t": (0.0, setting.tables.time.end if setting.tables.time else 0.0)}
    for control in setting.tables.control:
        ranges[control.name] = control_range(control, ranges)
    return ranges


def _barrier(name: str, rate: Formula, start: float, side: int, ranges: Mapping[str, Interval]) -> float:
    """Gives the nearest value beyond the start at which the rate never points outwards, on the side -1 or 1."""
    written = {sign * node.value for node in rate.nodes() if node.is_number for sign in (1, -1)}
    candidates = [value for value in {start, 0.0, 1.0, *written} if np.isfinite(value) and side * (value - start) >= 0]
    for value in sorted(candidates, key=lambda value: side * value):
        if max(side * end for end in bounds(rate.substitute({name: number(value)}), ranges)) <= 0:
            return float(value)
    return side * np.inf


def variable_ranges(setting: Setting) -> dict[str, Interval]:
    """Gives the range of each variable, by its symbol. A degree of cure with the rate k (1 - cure) has [0, 1]."""
    ranges = _of_data(setting) | {T.value: (setting.zero_celsius - 273.0, np.inf)}
    variables = variables_of(setting)
    symbols = [field(variable.name).value for variable in variables]
    for _ in symbols:  # one variable's range may bound another's rate
        for name, variable in zip(symbols, variables, strict=True):
            starts = bounds(variable.initial.substitute({"t": ZERO}), ranges)
            low = _barrier(name, variable.rate, float(starts[0]), -1, ranges)
            high = _barrier(name, variable.rate, float(starts[1]), 1, ranges)
            ranges[name] = (low, high)
    return {name: ranges[name] for name in symbols}


def usual_ranges(setting: Setting) -> dict[str, Interval]:
    """Gives the ranges for the case's own parameters, with T among its temperatures. Sources do not count."""
    ranges = _of_data(setting) | {name: (value, value) for name, value in setting.numbers.items()}
    given = [formula for formula, _ in setting.materials.initial] if setting.tables.time else []
    given += setting.boundary_temperatures
    ends = [end for formula in given for end in bounds(formula, ranges) if np.isfinite(end)]
    return ranges | variable_ranges(setting) | ({T.value: (min(ends), max(ends))} if ends else {})

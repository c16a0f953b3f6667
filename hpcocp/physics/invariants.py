"""The ranges that a case's symbols keep to, as far as its formulas tell before anything is solved."""

from collections.abc import Mapping

import numpy as np

from hpcocp.expr.formula import COORDINATES, FIELD, ZERO, Formula, number
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.pointwise import T, field
from hpcocp.physics.setting import Setting
from hpcocp.physics.variables import variables_of


def _of_data(setting: Setting) -> dict[str, Interval]:
    """The ranges of the place, the time, the fields from files and the controls."""
    mesh = setting.space.mesh
    ranges: dict[str, Interval] = {"t": (0.0, setting.tables.time.end if setting.tables.time else 0.0)}
    ranges |= zip(COORDINATES, zip(mesh.low, mesh.high, strict=True), strict=True)
    for name, values in mesh.part.fields.items():
        ranges[FIELD + name] = (mesh.team.min(values.min(initial=np.inf)), mesh.team.max(values.max(initial=-np.inf)))
    for control in setting.tables.control:
        low = bounds(control.lower, ranges)[0] if control.lower else -np.inf
        high = bounds(control.upper, ranges)[1] if control.upper else np.inf
        ranges[control.name] = (low, high)
    return ranges


def _barrier(name: str, rate: Formula, start: float, side: int, ranges: Mapping[str, Interval]) -> float:
    """The nearest value beyond the start at which the rate never points outwards, on the side -1 or 1."""
    written = {sign * node.value for node in rate.nodes() if node.is_number for sign in (1, -1)}
    candidates = [value for value in {start, 0.0, 1.0, *written} if np.isfinite(value) and side * (value - start) >= 0]
    for value in sorted(candidates, key=lambda value: side * value):
        if max(side * end for end in bounds(rate.substitute({name: number(value)}), ranges)) <= 0:
            return float(value)
    return side * np.inf


def variable_ranges(setting: Setting) -> dict[str, Interval]:
    """The range of each variable, by its symbol. A degree of cure with the rate k (1 - cure) has [0, 1]."""
    ranges = _of_data(setting) | {T.value: (setting.zero_celsius - 273.0, np.inf)}
    variables = variables_of(setting)
    symbols = [field(variable.name).value for variable in variables]
    for _ in symbols:  # one variable's range may bound another's rate
        for name, variable in zip(symbols, variables, strict=True):
            starts = bounds(variable.initial.substitute({"t": ZERO}), ranges)
            low, high = (
                _barrier(name, variable.rate, float(start), side, ranges)
                for start, side in zip(starts, (-1, 1), strict=True)
            )
            ranges[name] = (low, high)
    return {name: ranges[name] for name in symbols}


def usual_ranges(setting: Setting) -> dict[str, Interval]:
    """With the parameters as the case has them, and T between the temperatures that it gives. Sources do not count."""
    ranges = _of_data(setting) | {name: (value, value) for name, value in setting.numbers.items()}
    given = [formula for formula, _ in setting.materials.initial] if setting.tables.time else []
    given += [table.value for table in setting.tables.boundary if table.type == "dirichlet"]
    ends = [end for formula in (*given, *setting.ambients) for end in bounds(formula, ranges) if np.isfinite(end)]
    return ranges | variable_ranges(setting) | ({T.value: (min(ends), max(ends))} if ends else {})

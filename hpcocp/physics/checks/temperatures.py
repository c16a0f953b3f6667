"""Tells a layer in space from a peak in T, and finds the states in which a datum may show its layers.

At one temperature, a peak in T - Tm(x) is narrow in space too. But as T changes it travels from node to node, so they
all meet it. A layer stays between them.
"""

from collections.abc import Iterator

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative, is_affine, is_polynomial
from hpcocp.expr.formula import COMPARISONS, ZERO, Formula, apply, number
from hpcocp.expr.intervals import bounds
from hpcocp.expr.pointwise import T, field
from hpcocp.expr.thresholds import thresholds
from hpcocp.fem.subdivision import sharp_parts
from hpcocp.physics.setting import Setting

# A capacity and a conductivity act through their integrals over T, so their peaks may shift by so much in a cell.
MELTING_RANGE = 30.0


def _given_temperatures(setting: Setting) -> list[float]:
    """Gives the least and the greatest of the temperatures that are known before a run."""
    given = [setting.typical_temperature, *map(setting.in_the_middle, setting.boundary_temperatures)]
    finite = list(filter(np.isfinite, given))
    return [min(finite), max(finite)]


def _shift_in_a_cell(setting: Setting, node: Formula) -> float:
    """Gives the most by which Tm changes within a cell, if the node has the form c (T - Tm(x)). Else it is infinite."""
    difference = node.args[0] - node.args[1] if node.operation in COMPARISONS else node
    if not is_affine(difference, [T.value]) or (slope := derivative(difference, T.value)).space_symbols:
        return np.inf
    shift = setting.typical(difference / slope, ZERO)
    mesh = setting.space.mesh
    corners = mesh.variables(shift.space_symbols, mesh.everywhere, np.eye(mesh.dimension + 1))
    boxes = {name: (value, value) for name, value in setting.at_start.items()}
    boxes |= {name: (values.min(axis=1), values.max(axis=1)) for name, values in corners.items()}
    low, high = bounds(shift, boxes)
    with np.errstate(invalid="ignore"):
        return float(mesh.team.max(np.max(np.nan_to_num(high - low, nan=np.inf), initial=0)))


def _unshifted(setting: Setting, formula: Formula, least_range: float) -> Formula:
    """Puts T for each T - Tm(x) whose zero crosses a cell within the range of the given temperatures."""

    def replacement(node: Formula) -> Formula | None:
        if not (T.value in node.symbols and node.space_symbols):
            return node
        reach = max(least_range, np.ptp(_given_temperatures(setting)))
        return T if _shift_in_a_cell(setting, node) <= reach else None

    return formula.with_parts(replacement)


def draws_layers(setting: Setting, formula: Formula, least_range: float = 1.0) -> bool:
    """Tells whether a formula is sharp in space, other than by a peak in T that the place shifts.

    A run is taken to pass through `least_range` degrees or more.
    """
    parts = sharp_parts(formula)
    return any(T.value not in part.symbols or _unshifted(setting, part, least_range).space_symbols for part in parts)


def _at_switches(formula: Formula, step: float, far: float = 1e4) -> Iterator[float]:
    """Gives the temperatures a `step` to either side of the formula's jumps and kinks, and on its fronts and peaks."""

    def marks(test: Formula) -> Array:
        return thresholds(test, T.value, {T.value: (-far, far)}).marks

    for node in (node for node in dict.fromkeys(formula.nodes()) if node.symbols == {T.value}):
        if node.operation in (*COMPARISONS, "min", "max", "clip"):
            for other in node.args[1:]:
                yield from np.add.outer(marks(apply("<", node.args[0], other)), [-step, step]).ravel()
        elif node.operation in ("exp", "tanh", "erf", "erfc") and is_polynomial(node.args[0], T.value):
            ends = marks(apply("<", apply("abs", node.args[0]), 1))
            yield from (*ends, *(ends[:-1] + ends[1:]) / 2)


def _stays_above(setting: Setting, formula: Formula, above: float) -> bool:
    values = formula.evaluate({**setting.at_start, **setting.space.variables_at(slice(None), formula.space_symbols)})
    return not setting.space.team.any(~(np.isfinite(values) & (values > above)))


def judged_states(
    setting: Setting, formula: Formula, above: float = -np.inf, step: float = 1.0, under_way: float = 0.5
) -> Iterator[dict[str, Formula]]:
    """Gives values of fields and controls at which to look for a formula's layers. `Setting.typical` has the others.

    A factor such as T, T > 100, a variable or a control may hide a layer in the typical state, which comes first.
    The other states count only where the formula stays `above` this value.
    """
    yield {}
    parts = sharp_parts(formula)
    states: list[dict[str, Formula]] = []
    # At another temperature, a shifted peak might pass for a layer.
    if T.value in formula.symbols and all(_unshifted(setting, part, MELTING_RANGE) == part for part in parts):
        typical = setting.typical_temperature
        others = {typical + step, *_given_temperatures(setting), *_at_switches(formula, step)} - {typical}
        states = [{T.value: number(value)} for value in sorted(others)]
    hiding = formula.symbols & {field(variable.name).value for variable in setting.tables.variable}
    for name in formula.symbols & setting.course.keys() - {"t"}:
        if not np.any(setting.course[name]) and len(sharp_parts(formula.substitute({name: ZERO}))) < len(parts):
            hiding |= {name}
    if hiding:
        states += [state | dict.fromkeys(hiding, number(under_way)) for state in ({}, *states)]
    yield from (state for state in states if _stays_above(setting, setting.typical(formula.substitute(state)), above))

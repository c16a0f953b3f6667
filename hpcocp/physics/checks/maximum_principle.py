"""The temperatures beyond which nothing can drive the state.

A uniform temperature that no term heats is an upper bound: a state that starts below it stays
below it, as long as the Dirichlet values do. One that no term cools is a lower bound.
Arrays have a last axis of two sides: minus the lower bound, and the upper bound.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, symbol
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.pointwise import T, field
from hpcocp.physics.invariants import control_range, place_ranges
from hpcocp.physics.model import EITHER_SIGN, Model
from hpcocp.physics.term import Inputs

SIDES = np.array([-1, 1])  # times the least and the greatest, so that on both sides more is further out
_BISECTIONS = 24
_WITHIN = 1e-6  # of a step: data that jump at one of its ends count as they are within it


def extremes(values: Array) -> Array:
    """Gives minus the least and the greatest of the values along the last axis."""
    return np.stack([-values.min(axis=-1, initial=np.inf), values.max(axis=-1, initial=-np.inf)], axis=-1)


def _symbols(model: Model, u: Inputs, nodes: Array) -> dict[str, Interval]:
    """Gives the range of every symbol in each step, as (step, 1) or as one for all steps."""
    edges = (nodes if len(nodes) > 1 else np.zeros(2))[:, None]
    margin = _WITHIN * np.diff(edges, axis=0)
    symbols = place_ranges(model.space.mesh) | {"t": (edges[:-1] + margin, edges[1:] - margin)}
    driven = {controller.drives for controller in model.setting.tables.controller}
    for control in model.setting.tables.control:
        if control.name in driven:  # within a step it may take any value between its bounds
            symbols[control.name] = symbols[field(control.name).value] = control_range(control, symbols)
        else:
            sides = model.space.team.max(extremes(u[control.name]))
            if len(sides) != len(margin):  # its values are not those of the steps
                sides = sides.max(axis=0, keepdims=True)
            symbols[control.name] = (-sides[:, :1], sides[:, 1:])
    return symbols


def _inflows(model: Model, symbols: Mapping[str, Interval]) -> Iterator[Formula]:
    yield from (inflow.formula for inflow in model.inflows)
    for control in (control for control in model.setting.tables.control if control.type in ("source", "flux")):
        may_turn = control.normalize and np.any(bounds(control.shape, symbols)[0] < 0)
        yield (EITHER_SIGN.formula if may_turn else control.shape) * symbol(control.name)


def _barriers(inflow: Formula, symbols: Mapping[str, Interval], reached: Array) -> Array:
    """On each side, it gives the temperature from which on this inflow does not drive the state further out."""

    def drives_out(barriers: Array) -> Array:
        """Tells whether it may drive the state out, anywhere between these barriers and the `reached` ones."""
        ends = (SIDES * barriers, SIDES * reached)
        low, high = bounds(inflow, {**symbols, T.value: (np.minimum(*ends), np.maximum(*ends))})
        return np.asarray(np.where(SIDES > 0, high > 0, low < 0))

    inner, outer = -reached[::-1], reached
    never, always = ~drives_out(inner), drives_out(outer)
    for _ in range(0 if (never | always).all() else _BISECTIONS):
        middle = (inner + outer) / 2
        drives = drives_out(middle)
        inner, outer = np.where(drives, middle, inner), np.where(drives, outer, middle)
    # Only so many digits are known, and an ambient of 20 is to give 20.
    digits = -math.ceil(math.log10(4 * reached.sum() / 2**_BISECTIONS or 1e-30))
    return np.where(never, -np.inf, np.where(always, np.inf, np.round(outer, digits)))


def drawn_to(model: Model, u: Inputs, nodes: Array, reached: Array, variables: Array, fringe: float = 5e-3) -> Array:
    """Tells how far the terms and the controls can drive the state in each step, as (step, side).

    It is infinite where they can drive it beyond the extremes that it has `reached` in the run.
    Those of the `variables` are given as (variable, side). A `fringe` of their span does not count,
    as a cure that ends a little above 1 has not run backwards.
    """
    symbols = _symbols(model, u, nodes)
    for name, sides in zip(model.setting.fields[1:], variables, strict=True):
        symbols[name] = tuple(SIDES * (sides - fringe * sides.sum()))
    barriers = np.full((max(len(nodes) - 1, 1), 2), -np.inf)
    for inflow in dict.fromkeys(_inflows(model, symbols)):
        barriers = np.maximum(barriers, _barriers(inflow, symbols, reached))
    return barriers

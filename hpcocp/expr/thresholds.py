"""Finds the coordinates at which a formula switches, however close together they lie."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COMPARISONS, COORDINATES, Formula, apply
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.wraps import flip

_DIGITS = 60  # so many halvings bring an interval down to rounding


class Thresholds(NamedTuple):
    """A test changes across the planes at the `marks`, and somewhere within the `spans`, as (span, end)."""

    marks: Array
    spans: Array


def switches(formula: Formula) -> Iterator[Formula]:
    """Gives the tests of the place at which a formula jumps or has a kink."""
    operation, args = formula.operation, formula.args
    if formula.symbols.isdisjoint(COORDINATES):
        return
    if operation in COMPARISONS:
        yield formula
        for arg in args:
            yield from (node for node in arg.nodes() if node.operation in COMPARISONS)
        return
    if operation in ("floor", "mod") or (operation == "atan2" and len(formula.symbols) == 1):
        yield flip(formula)
    if operation in ("min", "max", "clip", "abs") and len(formula.symbols) == 1:
        yield from (apply("<", args[0], other) for other in args[1:] or (0,))
    for arg in args:
        yield from switches(arg)


def peaks(formula: Formula, faded: float = 4) -> Iterator[Formula]:
    """Gives tests that are true within its peaks, skins and fronts, which have fallen by exp(-`faded`) outside."""
    for node in formula.nodes():
        if node.operation in ("exp", "tanh", "erf", "erfc") and not node.symbols.isdisjoint(COORDINATES):
            yield apply("<", apply("abs", node.args[0]), faded if node.operation == "exp" else faded / 2)


def thresholds(test: Formula, name: str, ranges: Mapping[str, Interval], most: int = 4096) -> Thresholds:
    """Follows a comparison along the coordinate `name`, with all other symbols anywhere in their `ranges`.

    At each place it is then false, true, or open. Stretches that interval arithmetic cannot decide are halved, as
    long as there are not more than the `most`. So a disc gives the sides of the square around it.
    """

    def state(low: Array, high: Array) -> Array:
        least, greatest = bounds(test, {**ranges, name: (low, high)})
        return np.broadcast_to(least + greatest, low.shape)

    places = np.array(ranges[name], float)
    for _ in range(_DIGITS):
        undecided = np.flatnonzero(state(places[:-1], places[1:]) == 1)
        if not 0 < len(undecided) <= most:
            break
        places = np.union1d(places, (places[undecided] + places[undecided + 1]) / 2)
    states = state(places, places)
    changes = np.flatnonzero(np.diff(states))
    low, high = places[changes], places[changes + 1]
    for _ in range(_DIGITS):
        middle = (low + high) / 2
        is_before = state(middle, middle) == states[changes]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    marks = np.where(states[changes] > states[changes + 1], high, low)  # on the false side: x < 2 gives just 2
    ends = np.concatenate([places[:1], marks, places[-1:]])
    is_open = states[np.append(0, changes + 1)] == 1
    return Thresholds(marks, np.column_stack([ends[:-1], ends[1:]])[is_open])

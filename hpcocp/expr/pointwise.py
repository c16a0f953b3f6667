"""Short programs on nodal arrays. One description gives their values, their tangent and their adjoint.

An assignment z = f(a, b) has the tangent dz = f_a da + f_b db, and the adjoint bar_a += f_a' bar_z.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcocp.expr.arrays import Array, Operator
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ONE, ZERO, Formula, symbol

Values = dict[str, Any]  # by symbol

_GIVEN = ":given"


def field(name: str) -> Formula:
    """Gives the symbol of a nodal field at the start of the step. The colon keeps it apart from parameters."""
    return symbol(f"{name}:")


T = field("state")


def fields_in(formula: Formula) -> set[str]:
    """Gives the symbols of the state and the other nodal fields."""
    return {name for name in formula.symbols if name.endswith(":")}


def following(name: str) -> Formula:
    """Gives the symbol of a nodal field at the end of the step."""
    return symbol(f"{name}:next")


def given(name: str) -> Formula:
    """Gives the symbol of a number that no control can change, so that nothing is differentiated by it."""
    return symbol(name + _GIVEN)


class Link(NamedTuple):
    """Tells how an assignment's result changes with one of its inputs: a linear map and its transpose."""

    source: str
    forward: Callable[[Any], Array]
    backward: Operator


class Assignment(Protocol):
    """An assignment is one line of a program, which gives the value `name` and its derivatives."""

    name: str

    def evaluate(self, values: Values) -> Array: ...

    def links(self, values: Values) -> Iterator[Link]: ...


class Define:
    """Assigns a formula node by node. Its derivative by a single number is summed over the nodes."""

    def __init__(self, name: Formula, formula: Formula) -> None:
        self.name = name.value
        self._formula = formula
        sources = sorted(source for source in formula.changing_symbols if not source.endswith(_GIVEN))
        slopes = {source: derivative(formula, source) for source in sources}
        self._slopes = {source: slope for source, slope in slopes.items() if slope != ZERO}

    def evaluate(self, values: Values) -> Array:
        return self._formula.evaluate(values)

    def links(self, values: Values) -> Iterator[Link]:
        shared: dict[Formula, Any] = {}
        for source, formula in self._slopes.items():
            slope = formula.evaluate(values, shared)
            is_number = np.ndim(values[source]) == 0
            times = np.asarray if formula == ONE else slope.__mul__
            yield Link(source, times, partial(_summed, slope) if is_number else times)


def _summed(slope: Array, bar: Array) -> Any:
    return np.sum(slope * bar)


class Mean:
    """Assigns w' M v / w' M 1, the mean of v = `of` weighted by w = `weight`; or 0 if w is 0 everywhere.

    `mass` applies M, and `total` sums a number over the ranks.
    """

    def __init__(self, name: Formula, of: Formula, weight: Formula, mass: Operator, total: Callable[[Any], Any]):
        self.name = name.value
        self._of = of.value
        self._weight = weight.value
        self._mass = mass
        self._total = total

    def _shares(self, values: Values) -> tuple[Array, float]:
        """Gives M w, and 1 / w' M 1."""
        weights = self._mass(values[self._weight])
        whole = self._total(weights.sum())
        return weights, 1 / whole if whole > 0 else 0.0

    def evaluate(self, values: Values) -> Array:
        weights, scale = self._shares(values)
        return np.full(len(weights), scale * self._total(weights @ values[self._of]))

    def links(self, values: Values) -> Iterator[Link]:
        """Links by d mean = (w' M dv + dw' M (v - mean)) / w' M 1."""
        weights, scale = self._shares(values)
        yield self._rank_one(self._of, scale * weights)
        yield self._rank_one(self._weight, scale * self._mass(values[self._of] - values[self.name]))

    def _rank_one(self, source: str, row: Array) -> Link:
        return Link(source, lambda d: np.full(len(row), self._total(row @ d)), lambda bar: row * self._total(bar.sum()))


class Program:
    """Holds assignments in order. Values, changes and adjoints are dicts by symbol, which the methods add to."""

    def __init__(self, assignments: Sequence[Assignment]) -> None:
        self._assignments = assignments

    def run(self, values: Values) -> Values:
        """Skips what is known already."""
        for assignment in self._assignments:
            if assignment.name not in values:
                values[assignment.name] = assignment.evaluate(values)
        return values

    def tangent(self, values: Values) -> Callable[[Values], Values]:
        """Gives the linear map at these values, for any number of changes."""
        linked = [(assignment.name, list(assignment.links(values))) for assignment in self._assignments]

        def apply(changes: Values) -> Values:
            for name, links in linked:
                first, *others = [link.forward(changes[link.source]) for link in links] or [np.zeros(())]
                changes[name] = sum(others, first)
            return changes

        return apply

    def adjoint(self, values: Values, bars: Values) -> Values:
        """Goes backwards through the assignments. An adjoint that is missing is 0."""
        for assignment in reversed(self._assignments):
            if (bar := bars.pop(assignment.name, None)) is not None:
                for link in assignment.links(values):
                    part = link.backward(bar)
                    bars[link.source] = bars[link.source] + part if link.source in bars else part
        return bars

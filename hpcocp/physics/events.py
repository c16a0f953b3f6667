"""Means over a step of data whose jumps move with a control, or across which the steps move.

They are formulas, so they have derivatives. A comparison such as t < p holds for a share of the step, which is linear
in p. A ramp between such times takes the difference quotient of its integral, as does, under moving steps, any factor
in time.
"""

from collections.abc import Collection
from functools import cache

import numpy as np

from hpcocp.case.rules.moving_steps import is_event
from hpcocp.expr.antiderivative import Primitive
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COMPARISONS, ONE, WRAPS, ZERO, Formula, apply, symbol
from hpcocp.expr.recipe import Ramp, line_of_ramp
from hpcocp.expr.separate import separate
from hpcocp.expr.series import Series
from hpcocp.expr.signals import Resolved, Signal
from hpcocp.physics.activation.clock import AFTER, Clock

_MOST_EVENTS = 6  # in one product: each may double its size


class Events:
    """Takes data over the steps between `edges`. `numbers` are the controls that may move a time.

    Its methods take a formula in the true time, and give one in the steps' own.
    """

    def __init__(self, edges: Array, clock: Clock, numbers: Collection[str]) -> None:
        self._edges = edges
        self.clock = clock
        self.sample = clock.in_true_time
        self._numbers = frozenset(numbers)
        start, end = (Series(edges[:-1] * (1 + AFTER), t, True, "a step").formula() for t in (edges[:-1], edges[1:]))
        self._ends = ({"t": start}, {"t": end})
        self._of_factor = cache(self._factor_mean)
        lengths = np.diff(edges)
        reach = Series(edges, np.pad(np.minimum(lengths[:-1], lengths[1:]) / 2, 1), False, "a step").formula()
        self._about_sample = (clock.true - reach * clock.stretch, clock.true + reach * clock.stretch)
        self._step = (clock.true.substitute(self._ends[0]), clock.true.substitute(self._ends[1]))

    def with_shares(self, formula: Formula) -> Formula:
        """Gives the sample, in which each event counts by its share of the step.

        A ramp that moves counts by its mean about the sample, or a short one could hide between two nodes.
        """
        return self._averaged(formula, *self._about_sample)

    def _averaged(self, formula: Formula, first: Formula, last: Formula) -> Formula:
        """Gives the events their shares, and the ramps that cross the steps their means between two true times."""

        def of_ramp(node: Formula) -> Formula | None:
            crosses = isinstance(node.value, Ramp) and node.symbols != {"t"} and node.args[0] == self.clock.true
            return line_of_ramp(first, last, *node.args) if crosses else None

        return self._split(self.sample(formula), ZERO, ONE).with_parts(of_ramp).labelled(formula.key)

    def mean(self, formula: Formula) -> Formula:
        """Gives the mean of a whole term over each step."""
        if not self.clock.parameters or "t" not in formula.symbols:
            return self._averaged(formula, *self._step)
        products, rest = separate(formula, second=formula.symbols - {"t"})
        if all(self._of_factor(factor) == self.sample(factor) for factor, _ in products):
            products, rest = [], formula
        # Beside a control or the place, a series is no factor, and its own mean must do.
        tables = (node for node in rest.nodes() if isinstance(node.value, Series) and node.symbols == {"t"})
        names = {f"series:{index}": series for index, series in enumerate(dict.fromkeys(tables))}
        rest = rest.with_parts({series: symbol(name) for name, series in names.items()}.get)
        means = {name: self._of_factor(series) for name, series in names.items()}
        total = self._averaged(rest, *self._step).substitute(means)
        return sum((self._of_factor(factor) * others for factor, others in products), total).labelled(formula.key)

    def _factor_mean(self, factor: Formula) -> Formula:
        """Gives the mean of a formula in t alone. One that is smooth over twice the run keeps its samples."""
        has_breaks = any(node.operation in ("series", *COMPARISONS, *WRAPS) for node in factor.nodes())
        if "t" not in factor.symbols:
            return self.sample(factor)
        if not (has_breaks or Resolved(Signal(factor), 2 * self._edges).rough_steps().any()):
            return self.sample(factor)
        integral = Primitive(factor, self._edges[-1])
        first, last = self._step
        return (Formula("series", (last,), integral) - Formula("series", (first,), integral)) / (last - first)

    def _crossing(self, event: Formula) -> tuple[Formula, Formula]:
        """Gives the share of the step at which the event changes, and whether it holds before that."""
        below, above = event.args if event.operation in ("<", "<=") else event.args[::-1]
        first, last = ((above - below).substitute(end) for end in self._ends)
        is_constant = apply("==", first, last)
        crossing = apply("where", is_constant, 1, apply("clip", first / (first - last), 0, 1))
        return crossing, apply("where", is_constant, apply(">", first, 0), apply(">", first, last))

    def _split(self, formula: Formula, start: Formula, end: Formula) -> Formula:
        """Gives the integral between two shares of the step. Each event splits the whole product that it stands in."""
        events = list(dict.fromkeys(node for node in formula.nodes() if is_event(node, self._numbers)))
        if not events:
            length = end - start
            # A branch that has no share may have no value.
            is_safe = length == ONE or formula.is_number
            return length * formula if is_safe else apply("where", apply(">", length, 0), length * formula, 0)
        if formula.operation == "+":
            return apply("+", *(self._split(arg, start, end) for arg in formula.args))
        if len(events) > _MOST_EVENTS:
            return self._split_branches(formula, start, end)
        return self._split_at(formula, events[0], start, end)

    def _split_branches(self, formula: Formula, start: Formula, end: Formula) -> Formula:
        """Of so many events, a chain of choices is split link by link, and anything else part by part."""
        if formula.operation == "where" and is_event(formula.args[0], self._numbers):
            return self._split_at(formula, formula.args[0], start, end)
        args = tuple(self._split(arg, ZERO, ONE) for arg in formula.args)
        return Formula(formula.operation, args, formula.value) * (end - start)

    def _split_at(self, formula: Formula, event: Formula, start: Formula, end: Formula) -> Formula:
        crossing, holds_first = self._crossing(event)
        cut = crossing if (start, end) == (ZERO, ONE) else apply("clip", crossing, start, end)
        holding = (apply("where", holds_first, start, cut), apply("where", holds_first, cut, end))
        failing = (apply("where", holds_first, cut, start), apply("where", holds_first, end, cut))
        yes, no = (formula.with_parts({event: holds}.get) for holds in (ONE, ZERO))
        return self._split(yes, *holding) + self._split(no, *failing)

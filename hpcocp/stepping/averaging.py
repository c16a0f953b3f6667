"""Replaces data that a step's samples would miss by their mean over that step, and finds where data jump.

It works on the largest parts of a formula that depend on t alone. So a parameter's derivative is still the formula's.
"""

from collections.abc import Collection
from functools import cache

import numpy as np

from hpcocp.case.rewriting import changed, rewritten
from hpcocp.case.tables import Boundary, CaseTables
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, apply
from hpcocp.expr.means import at_times, has_breaks, step_means
from hpcocp.expr.series import Series
from hpcocp.physics.clock import Clock
from hpcocp.stepping.events import Events, blend
from hpcocp.stepping.scheme import Scheme, midpoints

_AFTER = 1e-7  # of a step: a sample at a node belongs to the step before it
_DATA = ("source", "value", "ambient", "inlet", "shape")  # the others are coefficients
# A change from one step to the next is a jump if it stands out from those around it, or is large and at a break.
_AROUND = 9
_STANDS_OUT = 3
_NOTICED = 2e-3  # of the datum's range
_LARGE = 0.25


def _in_time_alone(formula: Formula) -> bool:
    return formula.symbols == {"t"}


class Averaging:
    """Over the steps between `edges`. Unless samples are `centred` in a step, series always take their mean."""

    def __init__(self, edges: Array, centred: bool = True) -> None:
        self._edges = edges
        self._centred = centred
        self._part = cache(self._averaged)
        self.parts: dict[Formula, None] = {}  # all that it has met

    def by_step(self, values: Array) -> Formula:
        starts = self._edges[:-1] + _AFTER * np.diff(self._edges)
        starts[0] = self._edges[0]
        return Series(starts, np.nan_to_num(values.astype(float)), True, "a step's mean").formula()

    def _averaged(self, part: Formula, weight: Formula | None = None) -> Formula:
        self.parts[part] = None
        means, needed = step_means(part, self._edges)
        if weight is not None and needed.any():
            weights, products = (step_means(formula, self._edges).values for formula in (weight, weight * part))
            means = np.divide(products, weights, out=means, where=weights > 0)
        if not self._centred and has_breaks(part):
            needed = np.isfinite(means)
        return apply("where", self.by_step(needed), self.by_step(means), part) if needed.any() else part

    def __call__(self, formula: Formula) -> Formula:
        if "t" not in formula.symbols:
            return formula
        if _in_time_alone(formula):
            return self._part(formula)
        args = formula.args
        if formula.operation == "*" and sum(map(_in_time_alone, args)) > 1:
            args = (apply("*", *filter(_in_time_alone, args)), *(arg for arg in args if not _in_time_alone(arg)))
        if formula.operation == "where" and _in_time_alone(args[0]):
            test = apply("!=", args[0], 0)
            if (share := self(test)) != test:
                return blend(share, self(args[1]), self(args[2]))
        new = tuple(map(self, args))
        return formula if new == args else Formula(formula.operation, new, formula.value)

    def weighted(self, formula: Formula, weight: Formula) -> Formula:
        """So that the product of both means is the mean of the product."""
        return self._part(formula, weight) if _in_time_alone(formula) and _in_time_alone(weight) else self(formula)


def averaged(tables: CaseTables, scheme: Scheme, clock: Clock, numbers: Collection[str]) -> CaseTables:
    """The case as the steps see it."""
    if scheme.stationary:
        return tables
    centred = not np.array_equal(scheme.load_times, scheme.level_times[1:])
    data = Averaging(scheme.level_times, centred)
    coefficients = Averaging(scheme.nodes)
    events = Events(data.by_step(scheme.level_times[:-1]), data.by_step(scheme.level_times[1:]), numbers)

    def sampled(formula: Formula) -> Formula:
        return events.with_shares(clock.in_true_time(formula))

    def rewrite(formula: Formula) -> Formula:
        averaging = coefficients if set(formula.key.split(".")).isdisjoint(_DATA) else data
        true = clock.in_true_time(formula)
        if clock.parameters or events.found(true):
            return events.with_series_means(events.with_shares(true if clock.parameters else averaging(true)))
        return averaging(true)

    def condition(table: Boundary) -> Boundary:
        if table.type == "dirichlet":
            data(table.value)  # it is taken at the levels, but its jumps count
            return rewritten(table, sampled)
        new = rewritten(table, rewrite)
        both = [events.found(clock.in_true_time(formula)) for formula in (table.transfer, table.ambient)]
        if set(both[0]) & set(both[1]):
            ambient = apply("where", new.transfer, rewrite(table.transfer * table.ambient) / new.transfer, new.ambient)
        else:
            ambient = new.ambient if clock.parameters or both[1] else data.weighted(table.ambient, table.transfer)
        return changed(new, ambient=ambient.labelled(table.ambient.key))

    controls = [
        changed(control, shape=rewritten(control.shape, data)) if control.type in ("source", "flux") else control
        for control in tables.control
    ]
    new = changed(
        tables,
        equation=rewritten(tables.equation, rewrite, but=["initial", "initial_rate"]),
        boundary=tuple(map(condition, tables.boundary)),
        control=tuple(controls),
        variable=rewritten(tables.variable, rewrite, but=["initial", "heat"]),
        **{name: rewritten(getattr(tables, name), rewrite) for name in ("concrete", "interface", "pipe", "enclosure")},
        **{
            name: rewritten(getattr(tables, name), sampled, but=["during", "at"])
            for name in ("objective", "constraint", "controller")
        },
    )
    return new


def averaged_start(start: Formula, times: Array, edges: Array) -> Formula:
    """Of a control that lives at `times`. A series with a row at each of them is such a control's own table."""
    rows = [node.value.times for node in start.nodes() if node.operation == "series"]
    slack = 1e-9 * edges[-1]
    if any((np.searchsorted(own, times + slack) > np.searchsorted(own, times - slack)).all() for own in rows):
        return start
    return Averaging(edges)(start).labelled(start.key)


def missed_between_levels(formula: Formula, nodes: Array) -> float | None:
    """The middle of a step in which a value that is taken at the nodes leaves their range, if there is one."""
    watcher = Averaging(nodes)
    watcher(formula)
    for part in watcher.parts:
        means = step_means(part, nodes).values
        values = at_times(part, nodes)
        beyond = np.maximum(means - np.maximum(values[:-1], values[1:]), np.minimum(values[:-1], values[1:]) - means)
        if beyond.max() > _LARGE * np.ptp(np.append(means, values)) + 1e-9 * np.abs(values).max():
            return float(midpoints(nodes)[beyond.argmax()])
    return None

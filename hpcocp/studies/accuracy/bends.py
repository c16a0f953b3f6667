"""The embedded estimate of the error in time: how far the solution bends away from a straight line.

A pair of steps of the length H gives three levels. For any quantity y of them,

    bend = y(middle) - (y(first) + y(last)) / 2 = -H^2 y'' / 8

is what a straight line over one step of that length would miss. Where the equation damps, it also bounds the error that
a scheme of second order has gathered at the nodes, as the local errors C H^3 y''' add up to C H^2 y''.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.goals import ON_CONTROLS
from hpcocp.case.schema.values import STRENGTHS, changed
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.goals.state_constraints import ABSENT
from hpcocp.physics.term import Point
from hpcocp.studies.accuracy.tolerances import tolerances

# The error at the nodes over the bend. Crank-Nicolson's 8 C is 2/3, and data that ramp within a step make it as large.
_GATHERED = {"sdirk42": 0.35, "sdirk2": 0.7}
_NONLINEAR = 1.5  # times that for terms with kinks, which tables and rates mostly have
_EXTRAPOLATED = 4  # times that for concrete, which ages at an extrapolated temperature and heats itself


class Reading(NamedTuple):
    """What is watched of one level."""

    fields: Array  # (field, this rank's node)
    peaks: Array  # the greatest of -field and of field, for each field; then each limit's worst excess
    sizes: Array  # of each limit's values


class Bends(NamedTuple):
    """Holds a pair of steps' bend in each watched quantity, and its greatest `peaks` and `sizes`."""

    bends: Array
    peaks: Array
    sizes: Array


def continuous_probes(problem: Problem) -> Array:
    """Tells the probes whose state cannot jump: it is not held there, and no part of the body arrives."""
    model = problem.stepper.model
    is_held = np.zeros(problem.space.size)
    is_held[model.dirichlet.nodes] = 1
    return np.asarray((problem.team.sum(abs(problem.probes.sample.matrix) @ is_held) < 1e-9) & (not model.arrivals))


class Gauge:
    """Watches, in this order: the extremes and limits, all fields at the probes, and each field's mean bend.

    The first two kinds are `drawn`: they count between the nodes too. Last comes the state's largest bend, which
    counts if its error is bounded `everywhere`. No tolerance counts as less than the share `floor` of its default.
    """

    def __init__(self, problem: Problem, everywhere: float | None, floor: float = 0) -> None:
        self._problem = problem
        self._team = team = problem.team
        self._everywhere = everywhere
        self._floor = floor
        stepper = problem.stepper
        self._names = [name for name in stepper.outputs if name not in STRENGTHS]  # those follow the hydration
        volumes = np.abs(assemble_load(problem.space, [Integrand(ONE, problem.mesh.everywhere)], {}))
        self._volumes = volumes / team.sum(volumes.sum())
        self._limited = [
            next((name for name in self._names if stepper.outputs[name] is limit.observable), None)
            for limit in problem.state_constraints
        ]
        self._peaks = 2 * len(self._names) + len(self._limited)
        drawn = self._peaks + len(self._names) * len(problem.probes.names)
        self.drawn = np.arange(drawn + len(self._names) + 1) < drawn
        self.continuous = np.zeros(len(self.drawn), bool)  # these are drawn however short a step is
        self.continuous[self._peaks : self._peaks + len(problem.probes.names)] = continuous_probes(problem)
        of_model = _EXTRAPOLATED if stepper.nodal.extrapolates else _NONLINEAR if stepper.implicit else 1
        self.gathered = _GATHERED.get(problem.scheme.name, 1.0) * of_model

    def read(self, problem: Problem, at: Point, first: int) -> Reading:
        """Reads a level of the pair that begins with the step `first` of this `problem`."""
        stepper = problem.stepper
        fields = np.array([stepper.outputs[name].value(at) for name in self._names])
        activation = stepper.model.setting.activation
        present = fields[:, activation.of_all_nodes <= activation.at(problem.scheme.nodes[first + 1])]
        extremes = np.column_stack([(side * present).max(axis=1, initial=-np.inf) for side in (-1, 1)])
        excesses, sizes = np.array(list(self._limits(problem, at, first, fields))).reshape(-1, 2).T
        greatest = self._team.max(np.concatenate([extremes.ravel(), excesses, sizes]))
        return Reading(fields, greatest[: self._peaks], greatest[self._peaks :])

    def _limits(self, problem: Problem, at: Point, first: int, fields: Array) -> Iterator[tuple[float, float]]:
        """A limit on a rate or on controls belongs to whole steps, and is left to the estimate of the whole run."""
        for limit, name in zip(problem.state_constraints, self._limited, strict=True):
            times = [*limit.within(first), *limit.within(first + 1)]
            if not times or limit.kind in ("rate", *ON_CONTROLS):
                yield ABSENT, 0.0
                continue
            values = limit.values(times[-1], fields[self._names.index(name)] if name else limit.observable.value(at))
            excess = (values - limit.offsets(times[-1])).max(initial=ABSENT)
            yield max(excess, ABSENT), np.abs(values[values > ABSENT / 2]).max(initial=0)

    def _magnitudes(self, of_peaks: Array, of_fields: Array) -> Array:
        sizes = np.abs(of_fields)
        at_probes = (self._problem.probes.sample.matrix @ of_fields.T).T
        sums = self._team.sum(np.append(at_probes, sizes @ self._volumes))
        return np.concatenate([of_peaks, np.abs(sums), [self._team.max(sizes[0].max(initial=0))]])

    def bends(self, first: Reading, middle: Reading, last: Reading) -> Bends:
        """A peak that sags below its line hides nothing."""
        of_peaks = np.maximum(middle.peaks - (first.peaks + last.peaks) / 2, 0)
        bends = self._magnitudes(of_peaks, middle.fields - (first.fields + last.fields) / 2)
        readings = (first, middle, last)
        return Bends(bends, np.max([r.peaks for r in readings], axis=0), np.max([r.sizes for r in readings], axis=0))

    def across(self, before: Reading, first: Reading, middle: Reading, stretch: float) -> Array:
        """Gives the bend of a pair by its first step and the one `before`, which was `stretch` times as long.

        The pair's own is 0 if the solution has an inflection in its middle.
        """
        change_of_slope = middle.fields - first.fields - (first.fields - before.fields) / stretch
        return self._magnitudes(np.zeros(self._peaks), change_of_slope / (1 + stretch))

    def differences(self, one: Reading, other: Reading) -> Array:
        return self._magnitudes(np.abs(one.peaks - other.peaks), one.fields - other.fields)

    def allowed(self, pair: Bends, run: Bends, share: float, of_formula: float = 0.01) -> Array:
        """Gives the error that each quantity may have: a `share` of its tolerance, by the ranges of the `run`.

        A peak may be off by more, as long as it stays below the run's. A limit on a formula may be off by the share
        `of_formula` of its size.
        """
        extremes = run.peaks[: 2 * len(self._names)].reshape(-1, 2)
        ranges = {name: (-below, highest) for name, (below, highest) in zip(self._names, extremes, strict=True)}
        tables = self._problem.case.tables
        by_name = tolerances(tables, ranges)
        if self._floor:
            defaults = tolerances(changed(tables, accuracy=None), ranges)
            by_name = {name: max(asked, self._floor * defaults[name]) for name, asked in by_name.items()}
        of_fields = np.array([by_name[name] for name in self._names])
        of_limits = [by_name[n] if n else of_formula * size for n, size in zip(self._limited, run.sizes, strict=True)]
        of_peaks = share * np.append(np.repeat(of_fields, 2), of_limits) + run.peaks - pair.peaks
        at_probes = np.repeat(of_fields, len(self._problem.probes.names))
        others = share * np.append(at_probes, of_fields)
        allowed = np.concatenate([of_peaks, others, [self._everywhere or np.inf]])
        return np.where(allowed > 0, allowed, np.inf)  # a field that is 0 throughout has no error


def widest(one: Bends, other: Bends) -> Bends:
    """Gives the greatest of both."""
    return Bends(*map(np.maximum, one, other))

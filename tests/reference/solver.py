"""Integrates the finite volumes in time: accurately by SciPy's LSODA, or plainly on given steps."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from reference.laws import Array
from reference.problem import Problem
from reference.signals import integral
from reference.volumes import Volumes

INSTANT = 1e-9  # times that differ by this share of the run are the same

# From y at the first of some times, and the number of layers present, to y at the others.
Advance = Callable[[Array, Array, int], Array]
Rates = Callable[[float, Array], Array]


@dataclass(frozen=True)
class Solution:
    """Fields as (time, node) for each layer. They are nan until just after it has arrived."""

    problem: Problem
    times: Array
    nodes: Sequence[Array]
    temperatures: Sequence[Array]
    degrees: Sequence[Array]  # of cure or hydration

    def at(self, field: Sequence[Array], x: float) -> Array:
        layer = self.problem.layer_at(x)
        return np.array([np.interp(x, self.nodes[layer], row) for row in field[layer]])

    def temperature(self, x: float) -> Array:
        return self.at(self.temperatures, x)


def solve(problem: Problem, times: Sequence[float], cells: int = 80, tolerance: float = 1e-3) -> Solution:
    """Solves on about so many cells, with an error of `tolerance` kelvin in each step of LSODA."""
    thickness = sum(layer.thickness for layer in problem.layers)
    nodes = []
    for start, stop in problem.spans:
        even = np.linspace(0, 1, 1 + round(cells * max((stop - start) / thickness, 0.15)))
        graded = even - 0.75 * np.sin(2 * np.pi * even) / (2 * np.pi)  # fine at faces and joints
        nodes.append(start + (stop - start) * graded)
    volumes = Volumes(problem, nodes)
    sizes = volumes.per_kelvin()
    continuous = problem.loop and not problem.loop.period  # it couples nodes that lie far apart
    reach = volumes.fields * (3 if problem.velocity else 2) - 1

    def advance(y: Array, times: Array, present: int) -> Array:
        span = times[-1] - times[0]

        def rates(elapsed: float, y: Array) -> Array:
            inside = min(max(elapsed, 1e-7 * span), (1 - 1e-7) * span)  # data jump at the ends
            return volumes.rates(y, volumes.data(times[0] + inside), present)

        return _lsoda(rates, y, times[1:] - times[0], sizes, tolerance, None if continuous else reach)

    return _march(volumes, np.asarray(times, float), problem.breaks, advance)


def solve_plainly(problem: Problem, times: Sequence[float], width: float) -> Solution:
    """Solves as a textbook would, on cells of about this width and steps that end at these times.

    Each step feels the mean of every term over it, and is two half steps of implicit Euler.
    """
    nodes = [np.linspace(a, b, 1 + max(round((b - a) / width), 1)) for a, b in problem.spans]
    volumes = Volumes(problem, nodes)
    sizes, breaks = volumes.per_kelvin(), problem.breaks

    def advance(y: Array, times: Array, present: int) -> Array:
        span = times[-1] - times[0]
        means = list(integral(volumes.data, times[0], times[-1], breaks) / span)
        for _ in range(2):
            y = _implicit_euler(lambda rows: span / 2 * volumes.rates(rows, means, present), y, sizes)
        return np.tile(y, (len(times) - 1, 1))

    return _march(volumes, np.asarray(times, float), times, advance)


def _march(volumes: Volumes, times: Array, stops: Sequence[float], advance: Advance) -> Solution:
    """Advances from stop to stop. Arrivals and a loop's samples are stops too."""
    problem, instant = volumes.problem, INSTANT * times[-1]
    period = problem.loop and problem.loop.period
    samples = np.arange(0, times[-1], period) if period else np.zeros(0)
    arrivals = np.array([layer.arrives for layer in problem.layers])
    stops = np.unique(np.concatenate([[0, times[-1]], stops, samples, arrivals]))
    stops = stops[(np.diff(stops, prepend=-np.inf) > instant) & (stops <= times[-1])]
    y = volumes.start()
    states = np.tile(y, (len(times), 1))
    for start, stop in pairwise(stops):
        if np.any(abs(samples - start) <= instant):
            y = volumes.sampled(y, start + instant)
        inside = (times > start + instant) & (times < stop - instant)
        present = int(np.sum(arrivals <= start + instant))
        reached = advance(y, np.concatenate([[start], times[inside], [stop]]), present)
        y = reached[-1]
        states[inside], states[abs(times - stop) <= instant] = reached[:-1], y

    temperatures, degrees, everywhere = [], [], volumes.temperatures(states)
    for layer, part in zip(problem.layers, volumes.parts, strict=True):
        there = np.where((times > layer.arrives + instant) | (layer.arrives == 0), 1, np.nan)[:, None]
        temperatures.append(there * everywhere[:, part])
        kinetics = layer.kinetics
        degree = kinetics.degree(volumes.variables(states)[:, part]) if kinetics else 0 * everywhere[:, part]
        degrees.append(there * degree)
    return Solution(problem, times, volumes.nodes, temperatures, degrees)


def _lsoda(rates: Rates, y: Array, times: Array, sizes: Array, tolerance: float, reach: int | None = None) -> Array:
    """Integrates from time 0. The Jacobian has bands of this reach, or is dense."""

    def jacobian(t: float, y: Array) -> Array:
        return _jacobian(lambda rows: rates(t, rows), y, sizes)

    # LSODA begins with an explicit method, whose first step must be stable.
    first_step = 1 / max(abs(jacobian(0, y).diagonal()).max(), 1e4 / times[-1])
    structure = {"ml": reach, "mu": reach} if reach else {"Dfun": jacobian}
    limits = {"rtol": 1e-10, "atol": tolerance * sizes, "h0": first_step, "tcrit": times[-1:], "mxstep": 200_000}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)  # that is how it reports a failure
        return odeint(rates, y, [0, *times], tfirst=True, **limits, **structure)[1:]


def _jacobian(function: Callable[[Array], Array], y: Array, sizes: Array) -> Array:
    steps = 1e-4 * sizes
    values = function(np.vstack([y, y + np.diag(steps)]))
    return (values[1:] - values[0]).T / steps


def _implicit_euler(change: Callable[[Array], Array], before: Array, sizes: Array) -> Array:
    """Solves y = before + change(y) by Newton's method, or by relaxation where that cycles."""
    y = before

    def residual(y: Array) -> Array:
        return before + change(y) - y

    for _ in range(12):
        step = -np.linalg.solve(_jacobian(residual, y, sizes), residual(y))
        y = y + step
        if np.all(abs(step) < 1e-4 * sizes):
            return y
    return _lsoda(lambda _, y: residual(y), before, np.array([30.0]), sizes, 1e-3)[0]

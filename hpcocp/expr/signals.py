"""Data as functions of time alone, and the pieces of the time axis on which they are smooth.

Samples may miss a pulse, but interval arithmetic cannot. So a piece is cut for as long as its samples are far from a
polynomial, or the formula's bounds on it leave room for much that the samples do not show.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import is_affine
from hpcocp.expr.formula import ONE, Formula, symbol
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.recipe import Ramp
from hpcocp.expr.series import Series

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(5)
GAUSS_POINTS = (_ROOTS + 1) / 2
GAUSS_WEIGHTS = _WEIGHTS / 2
_PROBES = np.array([0, *GAUSS_POINTS, 1])
_TO_QUARTIC = np.linalg.inv(np.vander(GAUSS_POINTS))  # from the values at those points to a quartic's coefficients
_TO_ENDS = np.vander([0, 1], 5) @ _TO_QUARTIC

SHORTEST = 1e-10  # of the run: times that are nearer count as one
_MOST_DOUBTED = 10_000  # pieces; among more, bounds count only if they do not shrink
_MOST_PIECES = 1_000_000  # beyond the steps and the rows of series
_HALVINGS = 52  # of an interval, down to round-off


@dataclass(frozen=True)
class Signal:
    """A signal is a formula in t, or else its least or greatest value over the `ranges` of its other symbols."""

    formula: Formula
    ranges: Mapping[str, Interval] = field(default_factory=dict, compare=False)
    side: int = 0  # 0 for the least, 1 for the greatest

    def __call__(self, t: Array) -> Array:
        """Where it has no finite value it counts as 0: the term that uses the formula will say so."""
        values = self.enclosure(t, t)[self.side] if self.ranges else self.formula.evaluate({"t": t})
        return np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), t.shape)

    def enclosure(self, first: Array, last: Array) -> Interval:
        return bounds(self.formula, {**self.ranges, "t": (first, last)})

    def room(self, first: Array, last: Array, values: Array) -> Array:
        """Tells by how much its bounds between these times pass the range of its `values` there."""
        low, high = self.enclosure(first, last)
        beyond = [values.min(axis=1) - low, high - values.max(axis=1)]
        room = np.asarray(beyond[self.side] if self.ranges else np.maximum(*beyond))
        if np.isinf(room).any():  # it tells nothing if the formula has no bounds at one time either
            room = np.where(np.isfinite(self.enclosure(first, first)).all(axis=0), room, 0)
        return room

    def rows(self, end: float) -> Array:
        """Gives the times of the rows of its series, and those up to the `end` at which a mod or a floor wraps."""
        rows: list[Array] = [np.zeros(0)]
        for node in dict.fromkeys(node for node in self.formula.nodes() if node.symbols == {"t"}):
            is_table = isinstance(node.value, Series)
            if is_table and node.args == (symbol("t"),):
                rows.append(node.value.times)
            elif is_table and node.args[0].operation == "mod":
                rows.append(self._in_each_period(node.args[0], node.value.times[:-1], end))
            elif isinstance(node.value, Ramp):
                rows.append(np.array([time.value for time in node.args[1:] if time.is_number]))
            elif node.operation in ("mod", "floor"):
                rows.append(self._in_each_period(node, np.zeros(1), end))
        return np.unique(np.concatenate(rows))

    def _in_each_period(self, wrap: Formula, phases: Array, end: float) -> Array:
        """Gives the times at which the argument of a mod or a floor has these phases, if it rises or falls evenly."""
        argument, period = (*wrap.args, ONE)[:2]
        if not (is_affine(argument, {"t"}) and period.is_number):
            return np.zeros(0)
        first, last = argument.evaluate({"t": np.array([0, end])})
        with np.errstate(all="ignore"):
            low, high = np.sort(np.floor(np.array([first, last]) / period.value))
        if first == last or not np.isfinite([low, high]).all():
            return np.zeros(0)
        if (high - low) * len(phases) > _MOST_PIECES:
            raise self.too_many_pieces()
        levels = (np.arange(low, high + 1)[:, None] * period.value + phases).ravel()
        return np.asarray((levels - first) / ((last - first) / end))

    def too_many_pieces(self) -> InputError:
        return InputError(
            f"{self.formula.key}: changes too often in the run to be integrated, even in {_MOST_PIECES:,} pieces. "
            "Give the mean over a cycle, or shorten the run."
        )


def signals_of(formula: Formula, ranges: Mapping[str, Interval]) -> list[Signal]:
    """Gives the formula itself, or its two envelopes if it depends on more than the time."""
    others = {name: ranges[name] for name in formula.symbols - {"t"}}
    return [Signal(formula, others, side) for side in ((0, 1) if others else (0,))]


def probe_times(starts: Array, ends: Array) -> Array:
    """Gives each piece's Gauss points, between two points just inside its ends, where data may jump."""
    margin = np.minimum(1e-9 * (ends - starts) + 4e-12 * ends, (ends - starts) / 4)
    times = starts[:, None] + (ends - starts)[:, None] * _PROBES
    times[:, 0] += margin
    times[:, -1] -= margin
    return np.asarray(times)


def with_cuts(edges: Array, cuts: Array) -> Array:
    """Adds to the edges those cuts that lie between them, and not at one or at another cut."""
    slack = SHORTEST * edges[-1] / 100
    cuts = np.unique(cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    after = np.searchsorted(edges, cuts)
    apart = np.minimum(edges[after] - cuts, cuts - edges[after - 1]) > slack
    return np.union1d(edges, cuts[apart & (np.diff(cuts, prepend=-np.inf) > slack)])


def _places_to_cut(signal: Signal, times: Array, values: Array) -> Array:
    """Gives the time of the jump between the two samples that differ most, or the middle if that is no jump."""
    places = (times[:, 0] + times[:, -1]) / 2
    gaps = np.abs(np.diff(values, axis=1))
    pieces = np.flatnonzero(gaps.max(axis=1) > gaps.sum(axis=1) / 3)
    widest = gaps.argmax(axis=1)[pieces]
    low, high = times[pieces, widest], times[pieces, widest + 1]
    before, after = values[pieces, widest], values[pieces, widest + 1]
    for _ in range(_HALVINGS):
        if not len(pieces):
            break
        middle = (low + high) / 2
        there = signal(middle)
        is_later = np.abs(after - there) > np.abs(there - before)
        low, before = np.where(is_later, middle, low), np.where(is_later, there, before)
        high, after = np.where(is_later, high, middle), np.where(is_later, after, there)
        lasts = np.abs(after - before) > gaps[pieces].max(axis=1) / 4
        pieces, low, high, before, after = (array[lasts] for array in (pieces, low, high, before, after))
    places[pieces] = high
    return np.asarray(places)


class Resolution(NamedTuple):
    """Tells how closely a signal is followed, in shares of its size. Smaller shares take more pieces."""

    misfit: float = 1e-4  # how far it may be from a quartic on a piece
    smooth: float = 1e-3  # how far it may be from one in a step that takes samples
    hidden: float = 0.02  # what its bounds may leave room for


_USUAL = Resolution()


class Resolved:
    """Finds the `cuts` between which a signal is a quartic. They include the `edges`.

    `times` and `values` are (piece, probe). Its `size` is its mean distance from its usual value, so that a short and
    high pulse does not make all else look small. Changes below `noise` are round-off.
    """

    def __init__(self, signal: Signal, edges: Array, resolution: Resolution = _USUAL) -> None:
        self._allowed = resolution
        self.signal = signal
        self.edges = edges
        self.cuts = with_cuts(edges, signal.rows(edges[-1]))
        times = probe_times(self.cuts[:-1], self.cuts[1:])
        self._usual = float(np.median(signal(times)))
        low, high = signal.enclosure(times[:, 2], times[:, 2] * (1 + 1e-12))
        rounding = 0.0 if signal.ranges else np.median(np.nan_to_num(high - low, posinf=0))
        self.noise = float(10 * rounding + 1e-12 * abs(self._usual))
        self.cuts = with_cuts(self.cuts, self._more_cuts())
        self.times = probe_times(self.cuts[:-1], self.cuts[1:])
        self.values = signal(self.times)
        self.size = float(self._masses(self.values, np.diff(self.cuts)).sum())
        self.span = float(np.ptp(self.values))

    def _masses(self, values: Array, lengths: Array) -> Array:
        """Gives each piece's part of the size."""
        return np.asarray(np.abs(values[:, 1:-1] - self._usual) @ GAUSS_WEIGHTS * lengths / self.edges[-1])

    def _more_cuts(self) -> Array:
        starts, ends = self.cuts[:-1], self.cuts[1:]
        cuts: list[Array] = [np.zeros(0)]
        settled = 0.0  # the size on the pieces that are done
        is_seen = False  # whether samples have asked for a cut, and not bounds alone
        room_before = np.zeros(len(starts))
        while len(starts):
            times = probe_times(starts, ends)
            values = self.signal(times)
            masses = self._masses(values, ends - starts)
            size = settled + masses.sum()
            spread = np.ptp(values, axis=1)
            misfit = np.abs(values[:, 1:-1] @ _TO_ENDS.T - values[:, [0, -1]]).max(axis=1)
            is_rough = misfit > self._allowed.misfit * (size + spread) + self.noise
            room = self.signal.room(times[:, 0], times[:, -1], values)
            is_doubted = room > self._allowed.hidden * (size + spread) + self.noise
            if len(starts) > _MOST_DOUBTED:  # bounds that are merely wide shrink with the piece, and a pulse does not
                is_doubted &= room > 0.75 * room_before
            is_cut = (is_rough | is_doubted) & (ends - starts > SHORTEST * self.edges[-1])
            is_seen |= bool(is_rough.any())
            if sum(map(len, cuts)) + is_cut.sum() > _MOST_PIECES:
                raise self.signal.too_many_pieces()
            room_before = np.tile(room[is_cut], 2)
            settled += masses[~is_cut].sum()
            cuts.append(_places_to_cut(self.signal, times[is_cut], values[is_cut]))
            starts, ends = np.append(starts[is_cut], cuts[-1]), np.append(cuts[-1], ends[is_cut])
        return np.concatenate(cuts if is_seen else cuts[:1])

    @cached_property
    def jumps(self) -> Array:
        """Tells how far it jumps at each cut. At the ends of the run that is from its value there."""
        first, last = self.signal(self.cuts[[0, -1]])
        jumps = np.abs(np.append(self.values[:, 0], last) - np.append(first, self.values[:, -1]))
        return np.where(jumps > self.noise, jumps, 0)

    @cached_property
    def steps(self) -> Array:
        """Gives the interval between two edges in which each piece lies."""
        return np.searchsorted(self.edges, self.cuts[:-1], side="right") - 1

    def in_steps(self, reduce: np.ufunc, values: Array) -> Array:
        """Reduces values that are given for each piece, or as (piece, probe), over each step."""
        by_piece = values if values.ndim == 1 else reduce.reduce(values, axis=1)
        return np.asarray(reduce.reduceat(by_piece, np.searchsorted(self.cuts, self.edges[:-1])))

    @cached_property
    def range_in_steps(self) -> tuple[Array, Array]:
        return self.in_steps(np.minimum, self.values), self.in_steps(np.maximum, self.values)

    @property
    def jumps_at_edges(self) -> Array:
        """Tells whether it jumps at each edge."""
        return np.asarray(self.jumps[np.searchsorted(self.cuts, self.edges)] > self._allowed.smooth * self.size)

    @cached_property
    def _shares(self) -> Array:
        """Gives the share of its step at which each of the `times` lies."""
        return np.asarray((self.times - self.edges[self.steps, None]) / np.diff(self.edges)[self.steps, None])

    def rough_steps(self, samples_at_edges: bool = False) -> Array:
        """Tells for each step whether it is far from a quartic there, or jumps where a sample is taken."""
        quartics = self.signal(probe_times(self.edges[:-1], self.edges[1:])[:, 1:-1]) @ _TO_QUARTIC.T
        fitted = np.zeros_like(self.values)
        for coefficients in quartics[self.steps].T:
            fitted = fitted * self._shares + coefficients[:, None]
        low, high = self.range_in_steps
        # An envelope has a kink wherever its extreme moves to another place, though the term is smooth there.
        tolerance = self._allowed.hidden if self.signal.ranges else self._allowed.smooth
        misfit = self.in_steps(np.maximum, np.abs(fitted - self.values))
        rough = misfit > tolerance * (self.size + high - low) + self.noise
        at_edges = self.jumps_at_edges & samples_at_edges
        return np.asarray(rough | at_edges[:-1] | at_edges[1:])

    def missed_by(self, times: Array, weights: Array) -> Array:
        """Tells for each step whether a rule, given as (point, step), misses a noticeable part of its integral."""
        integrals = self.in_steps(np.add, self.values[:, 1:-1] @ GAUSS_WEIGHTS * np.diff(self.cuts))
        errors = np.abs((self.signal(times) * weights).sum(axis=0) - integrals)
        return np.asarray(errors > (self._allowed.misfit * self.size + self.noise) * self.edges[-1])

    @property
    def level_steps(self) -> Array:
        """Tells whether it is constant in each step."""
        low, high = self.range_in_steps
        return np.asarray(high - low <= self.noise)

    @property
    def tilts_in_range(self) -> Array:
        """Gives the share of its best line's slope in each step with which that line stays within its range."""
        weights = (np.diff(self.cuts) / np.diff(self.edges)[self.steps])[:, None] * GAUSS_WEIGHTS
        low, high = self.range_in_steps
        above = weights * (self.values[:, 1:-1] - low[self.steps, None])
        mean = self.in_steps(np.add, above)
        half_rise = np.abs(6 * self.in_steps(np.add, above * (self._shares[:, 1:-1] - 0.5)))
        room = np.minimum(mean, high - low - mean) + self._allowed.smooth * (self.size + high - low) + self.noise
        return np.asarray(np.minimum(room, half_rise) / np.maximum(half_rise, 1e-300) + (half_rise == 0))

    @property
    def pole(self) -> float | None:
        """Gives a time without an integral, if any: there the shortest pieces are rough, and carry much weight."""
        lengths = np.diff(self.cuts)
        is_steep = (lengths <= SHORTEST * self.edges[-1]) & (np.ptp(self.values, axis=1) > self.span / 10)
        masses = self._masses(self.values, lengths) * is_steep
        return float(self.cuts[masses.argmax()]) if masses.sum() > self._allowed.hidden * self.size else None

    @property
    def width(self) -> float:
        """Tells how long its pulses last: twice their area over its total variation."""
        variation = np.abs(np.diff(self.values.ravel())).sum()
        return float(2 * self.size * self.edges[-1] / variation) if self.span > self.noise else np.inf

"""The quasi-steady water in the pipes, at one moment.

The water enters a segment at w, and warms by d in it. Its mean there is w + lag * d, where the lag is that of an
exponential approach. An arc of the segment's wall sees the solid's mean r, and takes the heat q from it:

    q / film + resistivity * C q + w + lag * d = r        for each arc,
    capacity_rate * d = the sum of its arcs' q            for each segment,
    w = w + d of the segment before, or the inlet.

The unknown in place of q is the gap z = q / conductance, where the conductance joins the film and C's diagonal. So all
unknowns are temperatures, also where no water flows or an arc is not there yet.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.physics.pipes.bores import Bores, Resistances
from hpcocp.runtime.team import Team

_SLOW_RISE = 1e-2  # transfer units, below which the lag's closed form cancels


class PipeNetwork:
    """The segments of all pipes, one pipe after the other."""

    def __init__(self, team: Team, bores: Bores) -> None:
        self.team = team
        self.bores = bores
        self.means = bores.means
        self.spread = sparse.csr_array(bores.means.T)
        self.count = int(bores.ends[-1])
        self.firsts = np.append(0, bores.ends[:-1])
        self.continued = np.setdiff1d(np.arange(self.count), self.firsts)
        self.pipe_of_segment = np.repeat(np.arange(len(bores.ends)), bores.ends - self.firsts)
        self.pipe_of_arc = self.pipe_of_segment[bores.segments]

    def arc_means(self, y: Array) -> Array:
        return np.asarray(self.team.sum(self.means @ y))

    def by_segment(self, of_arcs: Array) -> Array:
        return np.bincount(self.bores.segments, of_arcs, self.count)

    def by_pipe(self, of_arcs: Array) -> Array:
        return np.bincount(self.pipe_of_arc, of_arcs, len(self.firsts))


class Coefficients(NamedTuple):
    """The coefficients of an exchange at one moment, or their changes."""

    films: Array  # W/K of each arc; 0 until it is there
    resistivities: Array  # 1 / conductivity at each arc
    capacity_rates: Array  # W/K of each segment's water


class Water(NamedTuple):
    """The unknowns z, d and w of an exchange."""

    gaps: Array
    rises: Array
    entering: Array

    @property
    def bulk(self) -> Array:
        """The temperature at which each segment takes the water's properties."""
        return np.asarray(self.entering + self.rises / 2)

    def plus(self, change: "Water") -> "Water":
        return Water(self.gaps + change.gaps, self.rises + change.rises, self.entering + change.entering)


def _lag(units: Array) -> tuple[Array, Array]:
    """Gives 1 / (1 - exp(-a)) - 1 / a for a transfer units, and its slope."""
    slow = units < _SLOW_RISE
    a = np.where(slow, 1, units)
    closed = -np.expm1(-a)
    small = np.where(slow, units, 0)
    return (
        np.where(slow, 1 / 2 + small / 12 - small**3 / 720, 1 / closed - 1 / a),
        np.where(slow, 1 / 12 - small**2 / 240, 1 / a**2 - (1 - closed) / closed**2),
    )


class WaterExchange:
    """The low-rank matrix R' K R of what the solid loses with the inlets at 0. It may take the `lags` of another."""

    def __init__(
        self, network: PipeNetwork, coefficients: Coefficients, resistances: Resistances, lags: Array | None = None
    ) -> None:
        self.network = network
        self.means = network.means
        self.spread = network.spread
        self.coefficients = coefficients
        self.resistances = resistances
        self._local, self._mutual = resistances
        self._in_film = 1 / (1 + coefficients.films * coefficients.resistivities * self._local)  # that share of a gap
        self.conductances = coefficients.films * self._in_film
        self._totals = network.by_segment(self.conductances)
        self._units = self._totals / coefficients.capacity_rates
        self.lags = _lag(self._units)[0] if lags is None else lags
        self._scales = 1 / (coefficients.capacity_rates + self._totals)  # of the segments' balances

    @cached_property
    def diagonal(self) -> Array:
        """About what each arc takes for each degree of a uniform solid."""
        crowding = np.maximum(self.coefficients.resistivities * (self._mutual @ self.conductances), 0)
        return np.asarray(self.conductances / (1 + crowding + (self.lags * self._units)[self.network.bores.segments]))

    def _parts(self, unknowns: Array) -> Water:
        arcs, segments = len(self.conductances), self.network.count
        return Water(unknowns[:arcs], unknowns[arcs:-segments], unknowns[-segments:])

    def _places(self) -> Water:
        """Gives the places of the unknowns, which are also those of their equations."""
        return self._parts(np.arange(len(self.conductances) + 2 * self.network.count))

    def _blocks(self) -> list[tuple[Array, Array, Array | float]]:
        """Gives the rows, columns and values of the system's matrix."""
        network = self.network
        segments = network.bores.segments
        gaps, rises, entering = self._places()
        continued = network.continued
        near, far = self._mutual.coords
        return [
            (gaps, gaps, 1.0),
            (near, far, self.coefficients.resistivities[near] * self._mutual.data * self.conductances[far]),
            (gaps, rises[segments], self.lags[segments]),
            (gaps, entering[segments], 1.0),
            (rises, rises, self.coefficients.capacity_rates * self._scales),
            (rises[segments], gaps, -self.conductances * self._scales[segments]),
            (entering, entering, 1.0),
            (entering[continued], entering[continued - 1], -1.0),
            (entering[continued], rises[continued - 1], -1.0),
        ]

    @cached_property
    def _factor(self) -> Any:
        from scipy.sparse.linalg import splu  # slow to import, and most runs have no pipes

        entries = ((i, j, np.full(len(i), values)) for i, j, values in self._blocks())
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return splu(sparse.csc_array((values, (rows, columns))))

    def solved(self, means: Array | float, inlets: Array | float = 0.0, gains: Array | float = 0.0) -> Water:
        """Solves for the arcs' `means` r, the pipes' `inlets`, and other `gains` of each segment's water."""
        network = self.network
        right = np.zeros(len(self.conductances) + 2 * network.count)
        at_arcs, balances, entering = self._parts(right)
        at_arcs[:] = means
        balances[:] = gains * self._scales
        entering[network.firsts] = inlets
        return self._parts(self._factor.solve(right))

    def defects(self, water: Water, means: Array, inlets: Array) -> tuple[Array, Array, Array]:
        """Gives what is left of the equations, as `solved` takes it. The `water` must be continuous."""
        network = self.network
        taken = self.conductances * water.gaps
        in_segments = water.entering + self.lags * water.rises
        drops = water.gaps + self.coefficients.resistivities * (self._mutual @ taken)
        gains = network.by_segment(taken) - self.coefficients.capacity_rates * water.rises
        return means - drops - in_segments[network.bores.segments], inlets - water.entering[network.firsts], gains

    def core(self, means: Array, transposed: bool = False) -> Array:
        """Applies K, also to several columns."""
        right = np.zeros((len(means) + 2 * self.network.count, *means.shape[1:]))
        if transposed:
            right[: len(means)] = (means.T * self.conductances).T
            return np.asarray(self._factor.solve(right, "T")[: len(means)])
        right[: len(means)] = means
        return np.asarray((self._factor.solve(right)[: len(means)].T * self.conductances).T)

    def __matmul__(self, y: Array) -> Array:
        return np.asarray(self.spread @ self.core(self.network.arc_means(y)))

    def transposed(self, y: Array) -> Array:
        return np.asarray(self.spread @ self.core(self.network.arc_means(y), transposed=True))

    def taken(self, water: Water) -> Array:
        """Gives the heat q that each arc takes."""
        return np.asarray(self.conductances * water.gaps)

    def walls(self, water: Water) -> Array:
        """Gives the temperature of the solid on each arc."""
        in_segments = water.entering + self.lags * water.rises
        return np.asarray(in_segments[self.network.bores.segments] + self._in_film * water.gaps)

    def _conductances_change(self, change: Coefficients) -> Array:
        return np.asarray(change.films * self._in_film**2 - self.conductances**2 * self._local * change.resistivities)

    def lags_change(self, change: Coefficients) -> Array:
        totals = self.network.by_segment(self._conductances_change(change))
        units = (totals - self._units * change.capacity_rates) / self.coefficients.capacity_rates
        return np.asarray(_lag(self._units)[1] * units)

    def _effects(self, water: Water, change: Coefficients, lags: Array) -> tuple[Array, Array, Array]:
        """Gives what a change of the coefficients and the lags adds to q, to a segment's mean and to its gains."""
        direct = self._conductances_change(change) * water.gaps
        rises = water.rises * (self._totals > 0)  # where standing water takes nothing, round-off would be amplified
        return direct, lags * water.rises, self.network.by_segment(direct) - change.capacity_rates * rises

    def changes(self, water: Water, change: Coefficients, lags: Array) -> tuple[Array, Water]:
        """Gives those of q and the water with the coefficients and the lags, while the means and the inlets stay."""
        direct, in_segments, gains = self._effects(water, change, lags)
        drops = change.resistivities * (self._mutual @ (self.conductances * water.gaps))
        drops += self.coefficients.resistivities * (self._mutual @ direct) + in_segments[self.network.bores.segments]
        moved = self.solved(-drops, gains=gains)
        return direct + self.taken(moved), moved


class TangentExchange(WaterExchange):
    """The derivative of an exchange at this `water`, where each segment's coefficients follow its bulk temperature.

    `by_bulk` and `lags` are their slopes. All that is solved for here are changes.
    """

    def __init__(self, exchange: WaterExchange, water: Water, by_bulk: Coefficients, lags: Array) -> None:
        super().__init__(exchange.network, exchange.coefficients, exchange.resistances, exchange.lags)
        self._direct, self._in_segments, self._gains = self._effects(water, by_bulk, lags)

    def _blocks(self) -> list[tuple[Array, Array, Array | float]]:
        segments = self.network.bores.segments
        gaps, rises, entering = self._places()
        near, far = self._mutual.coords
        by_bulk = [
            (near, segments[far], self.coefficients.resistivities[near] * self._mutual.data * self._direct[far]),
            (gaps, segments, self._in_segments[segments]),
            (rises, np.arange(len(rises)), -self._gains * self._scales),
        ]
        parts = ((entering, 1.0), (rises, 0.5))  # of the bulk
        return super()._blocks() + [(i, of[j], share * values) for i, j, values in by_bulk for of, share in parts]

    def taken(self, water: Water) -> Array:
        bulk = water.bulk[self.network.bores.segments]
        return np.asarray((water.gaps.T * self.conductances + bulk.T * self._direct).T)

    def pulled_back(self, on_taken: Array, on_rises: Array | float = 0.0, on_bulk: Array | float = 0.0) -> Array:
        """Gives the derivative by the means of a weighted sum of q, d and the bulk."""
        on_bulk = on_bulk + self.network.by_segment(on_taken * self._direct)
        right = np.concatenate([on_taken * self.conductances, on_rises + on_bulk / 2, on_bulk])
        return np.asarray(self._factor.solve(right, "T")[: len(on_taken)])

    def core(self, means: Array, transposed: bool = False) -> Array:
        if transposed:
            return self.pulled_back(means)
        right = np.concatenate([means, np.zeros((2 * self.network.count, *means.shape[1:]))])
        return self.taken(self._parts(self._factor.solve(right)))

"""The controls in tiles: all times of a few vertices, and how they meet the slow modes.

The modal problem works on one tile after another, so its temporaries stay small however large the controls are.
"""

import copy

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.expr.arrays import Array, Operator
from hpcocp.hessians.modes import Modes
from hpcocp.hessians.ringing import Ringing

_WIDTH = 4096  # vertices: with some hundred steps, a tile's temporaries then take a few MB


def _at(data: Array, columns: Array | slice) -> Array:
    return data[:, columns] if data.shape[1] > 1 else data


def _along_a_curve(points: Array, bits: int = 16) -> Array:
    """Gives Morton's order. Neighbours in it are neighbours in space, so every so many of them are spread evenly."""
    if not len(points):
        return np.arange(0)
    shifted = points - points.min(axis=0)
    cells = (shifted * ((2**bits - 1) / (shifted.max() or 1))).astype(np.int64).T
    keys = np.zeros(len(points), np.int64)
    for bit in reversed(range(bits)):
        for along_axis in cells:
            keys = keys << 1 | along_axis >> bit & 1
    return np.argsort(keys, kind="stable")


class Tile:
    """Some vertices of a control, with arrays of (time, vertex). In a sample, each vertex `stands_for` several."""

    def __init__(self, channel: "Channel", columns: Array | slice, stands_for: float = 1.0) -> None:
        self._block = channel.block
        self._columns = columns
        self.stands_for = stands_for
        self._view = channel.of
        self._step_weights = channel.step_weights
        self.real = np.float32 if stands_for > 1 else channel.real  # a sample is rough anyway
        self._ringing = channel.ringing and channel.ringing.restricted(columns, self.real)
        self._inputs: Array = channel.inputs[:, columns].astype(self.real, copy=False)
        self._weights = channel.weights[columns]
        self.cost, self._lower, self._upper = (_at(data, columns) for data in channel.data)

    def of(self, vector: Array) -> Array:
        """Gives its part of a vector of all controls: a view, unless the tile is a sample."""
        return self._view(vector)[:, self._columns]

    @staticmethod
    def _times(values: Array, matrix: Array) -> Array:
        return np.asarray(values.astype(matrix.dtype, copy=False) @ matrix)

    def add_coefficients(self, values: Array, total: Array) -> None:
        coefficients = self.stands_for * self._times(values, self._inputs.T)
        if self._block.table.type == "initial":
            total[0] += coefficients[0]
        else:
            total[1:] += self._step_weights[:, None] * coefficients[: len(self._step_weights)]

    def gradient(self, response: Array) -> Array:
        """Applies the adjoint of `add_coefficients` in the L2 product."""
        if self._block.table.type == "initial":
            rows = response[:1]
        elif self._block.table.in_time:
            rows = np.pad(response[1:], ((0, self._block.shape[0] - len(self._step_weights)), (0, 0)))
        else:
            rows = (self._step_weights @ response[1:])[None]
        result = self._times(rows, self._inputs)
        result /= self._weights.astype(self.real)
        return result

    def ring(self, values: Array) -> Array:
        return self._ringing.product(values) if self._ringing else np.zeros_like(values)

    def inverse(self, free: Array, damping: float) -> Operator:
        """Inverts damping * cost + ringing, on the free entries."""
        cost = damping * self.cost
        return self._ringing.inverse(cost, free) if self._ringing else lambda b: (b * free / cost).astype(self.real)

    def clipped(self, values: Array) -> Array:
        return np.asarray(np.clip(values, self._lower, self._upper))

    def dot(self, a: Array, b: Array) -> float:
        products = a * b
        return float(self._block.time_weights @ (products @ self._weights.astype(products.dtype)))

    def free_squares(self, u: Array, gradient: Array) -> float:
        """Gives the squared norm of the gradient where no bound blocks it."""
        moves = ((u > self._lower) | (gradient < 0)) & ((u < self._upper) | (gradient > 0))
        return self.dot(gradient * moves / self.cost, gradient)

    def bregman(self, q: Array, moved: Array) -> float:
        """Tells how far the conjugate of the cost lies above its tangent at q."""
        old = self.clipped(q)
        new = self.clipped(moved)
        return self.dot(self.cost * (new - old), moved - (old + new) / 2)


class Channel:
    """One control, which begins at `start` in this rank's vector; None if the rank holds none of it.

    The share `slower` of the modes is slower than the lumped one, as measured on benchmarks/family.py.
    With the share `resolved` of all modes in the model, too few are left to ring.
    """

    def __init__(
        self, modes: Modes, block: ControlBlock, start: int | None, slower: float = 0.85, resolved: float = 0.9
    ) -> None:
        space = modes.system.space
        self.block = block
        self.real: type = np.float64
        self.inputs = modes.inputs[block.name]
        self.weights = block.space_weights
        self.data = (block.cost, block.lower, block.upper)
        self.step_weights = modes.system.dt
        self._start = start or 0
        self._team = space.team
        rings = block.table.varies == "space-time" and space.degree == 1 and modes.size < resolved * space.total
        self.ringing = Ringing.of(modes, block, modes.rates[int(slower * modes.size)]) if rings else None
        self._width = 0 if start is None else block.shape[1]
        self.tiles: list[Tile] = []
        points = space.points[: space.size][block.vertices.nodes] if block.vertices else None
        self._order = np.arange(self._width) if points is None else _along_a_curve(points)

    def lay_tiles(self, real: type) -> None:
        """Sets the `tiles`, which work in the precision `real`."""
        self.real = real
        self.inputs = self.inputs.astype(real, copy=False)
        self.tiles = [Tile(self, slice(first, first + _WIDTH)) for first in range(0, self._width, _WIDTH)]

    def thinned(self, stride: int, start: int) -> tuple["Channel", Array, Array]:
        """Gives the control on one vertex of each `stride` neighbours, which begins at `start` in another vector.

        With it come those vertices, and for each vertex the place of the one that stands for it.
        """
        groups = np.empty(self._width, int)
        groups[self._order[: self._width]] = np.arange(self._width) // stride
        firsts = np.arange(0, self._width, stride)
        chosen = self._order[
            np.minimum(firsts + np.random.default_rng(0).integers(stride, size=len(firsts)), self._width - 1)
        ]
        thin = copy.copy(self)
        thin.weights = np.bincount(groups, self.weights[: self._width], len(chosen))
        thin.inputs = (self.inputs[:, chosen] * (thin.weights / self.weights[chosen])).astype(self.real)
        thin.data = (_at(self.data[0], chosen), _at(self.data[1], chosen), _at(self.data[2], chosen))
        thin.ringing = self.ringing and self.ringing.restricted(chosen)
        thin._start = start
        thin._width = len(chosen)
        thin._order = np.arange(len(chosen))
        thin.lay_tiles(self.real)
        return thin, chosen, groups

    def of(self, vector: Array) -> Array:
        rows = self.block.shape[0]
        return vector[self._start : self._start + rows * self._width].reshape(rows, self._width)

    def sample(self, free: Array, wanted: float, fewest: int = 50) -> list[Tile]:
        """Draws vertices of which about `wanted` are free at a time; on a rank `fewest`, to miss no small free set."""
        mask = self.of(free)
        columns = self._order[mask.any(axis=0)[self._order]]
        total = self._team.sum(mask.sum()) / len(mask)
        count = min(len(columns), max(int(len(columns) * wanted / max(total, 1)), fewest))
        places = (np.arange(count) + np.random.default_rng(0).random(count)) * len(columns) / max(count, 1)
        chosen = np.sort(columns[places.astype(int)])
        return [Tile(self, chosen[first : first + _WIDTH], len(columns) / count) for first in range(0, count, _WIDTH)]

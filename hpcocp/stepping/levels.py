"""A level of a trajectory is its nodal fields one after the other, the state first."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import Values, field, following
from hpcocp.fem.space import Space
from hpcocp.physics.term import Point, row


@dataclass(eq=False)
class LevelLayout:
    """Converts between a level and the values of a pointwise program, which are those at `nodes`.

    Restart points hold levels, so the order of the fields is part of their format.
    """

    space: Space
    names: Sequence[str]
    nodes: Array | slice
    _parameters: Collection[str]
    unknown_fields: int = 1  # the state and the variables
    scalars: int = 0  # numbers at its end, which every rank has: the sensors' deficits, then the controllers'
    others: int = 0  # values that lie in another space

    def __post_init__(self) -> None:
        space, names = self.space, self.names
        self.unknown_names = names[: self.unknown_fields]
        self._unknowns = self.unknown_fields * space.size
        self.blocks = len(names)
        self.size = self.blocks * space.size + self.others + self.scalars
        self._symbols = [field(name).value for name in names]
        self._symbols_at_end = [following(name).value for name in names]
        self._place = {name: values[self.nodes] for name, values in space.at_nodes.items()}

    def state(self, x: Array) -> Array:
        """Gives a view of the level's state."""
        return x[: self.space.size]

    def unknowns(self, x: Array, back: int = 0) -> Array:
        """Gives a view of the state and the variables, or of the stage so far `back` from them."""
        return x[back * self._unknowns : (back + 1) * self._unknowns]

    def extended(self, values: Array) -> Array:
        """Extends values by 0 to all owned nodes. It may be `values` itself."""
        if isinstance(self.nodes, slice) and np.ndim(values):
            return values
        vector = np.zeros(self.space.size)
        vector[self.nodes] = values
        return vector

    def fields(self, x: Array) -> Array:
        """Gives a view of the level's fields, as (field, node)."""
        return x[: self.blocks * self.space.size].reshape(self.blocks, self.space.size)

    def named(self, x: Array, at_end: bool = False, whole: bool = False) -> Values:
        symbols = self._symbols_at_end if at_end else self._symbols
        return dict(zip(symbols, self.fields(x) if whole else self.fields(x)[:, self.nodes], strict=True))

    def changes(self, change: Point) -> Values:
        return self.named(change.x) | change.numbers(self._parameters)

    def values(self, at: Point) -> Values:
        return self._place | self.changes(at)

    def add_bars(self, bars: Values, total: Point) -> None:
        """Applies the transpose of `changes`."""
        for symbol, block in zip(self._symbols, self.fields(total.x), strict=True):
            if symbol in bars:
                block[self.nodes] += bars[symbol]
        for name in self._parameters:
            if name in bars:
                row(total.u[name], total.step)[0] += np.sum(bars[name])

    def level(self, first: Array, values: Values) -> Array:
        """Makes a level of the `first` fields, and the others as `values` has them at the step's end, or else 0."""
        if self.blocks == 1 and not self.scalars:
            return first
        level = np.zeros(self.size)
        level[: len(first)] = first
        given = len(first) // max(self.space.size, 1)
        for symbol, block in zip(self._symbols_at_end[given:], self.fields(level)[given:], strict=True):
            block[:] = self.extended(values.get(symbol, 0.0))
        return level

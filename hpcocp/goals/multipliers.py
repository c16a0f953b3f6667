"""The Lagrange multipliers of a state constraint, and the term that they add to the objective."""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import Excess, StateConstraint
from hpcocp.physics.term import Inputs
from hpcocp.stepping.sweeps import Pair, StepSum
from hpcocp.store.restart import Stored
from hpcocp.store.table import DiskArray


class Multipliers(StepSum):
    """The term multipliers . c of the Lagrangian, for its derivatives. Nothing may change the table.

    They hold c at `allowance` times its scale, rather than at 0. Under an augmented Lagrangian, `stiffness` is the
    penalty's second derivative by each excess whose multiplier is not 0.
    """

    def __init__(
        self, constraint: StateConstraint, table: DiskArray, allowance: float = 0.0, stiffness: float = 0.0
    ) -> None:
        self.constraint = constraint
        self.name = constraint.key
        self.table = table
        self.allowance = allowance
        self.stiffness = stiffness
        parts = [(values.sum(axis=1), values.any(axis=1)) for values in map(table.read, table.blocks())]
        sums, ranks = constraint.team.sum(np.hstack(parts))
        self._binding = (ranks > 0).tolist()  # at each time node
        self.binds = any(self._binding)
        self.by_time: Array = sums
        self.price = float(sums.sum())  # what the objective gains if the limit is eased by 1

    def complementarity(self, excess: Excess) -> float:
        """Gives the sum of multiplier * |c - allowance|: by how much the constraint puts the objective off."""
        parts = (
            np.vdot(self.table.read(rows), np.abs(c - self.allowance * scale)) for rows, c, scale in excess.blocks()
        )
        return float(self.constraint.team.sum(sum(parts, 0.0))) if self.price else 0.0

    def worth(self, excess: Excess) -> float:
        """Gives the sum of multiplier * scale: what the objective gains if the limit is eased by its scale."""
        parts = (np.vdot(self.table.read(rows), scale) for rows, _, scale in excess.blocks())
        return float(self.constraint.team.sum(sum(parts, 0.0))) if self.price else 0.0

    def value(self, m: int, levels: Pair) -> float:
        """It is not counted in the objective."""
        return 0.0

    def derivative(self, m: int, levels: Pair, bars: Pair, gradient: Inputs) -> float:
        for node in self.constraint.within(m):
            if self._binding[node]:
                self.constraint.pull_back(node, levels, self._u, self.table[node], bars, gradient)
        return 0.0

    def curvature(self, m: int, levels: Pair, tangents: Pair, du: Inputs, bars: Pair, product: Inputs) -> None:
        constraint = self.constraint
        for node in constraint.within(m):
            if self.stiffness and self._binding[node]:
                change = constraint.picked(constraint.change(node, levels, self._u, tangents, du))
                seed = np.where(self.table[node], self.stiffness * change, 0.0)
                constraint.pull_back(node, levels, self._u, seed, bars, product)


class _StoredScale:
    """A view of a table of multipliers as restart points hold it: those of c / max(|limit|, 1)."""

    def __init__(self, constraint: StateConstraint, table: DiskArray) -> None:
        self._constraint = constraint
        self._table = table

    def _factor(self, node: int) -> Array:
        return np.maximum(np.abs(self._constraint.offsets(node)), 1)

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, node: int) -> Array:
        return np.asarray(self._table[node] * self._factor(node))

    def __setitem__(self, node: int, values: Array) -> None:
        self._table[node] = values / self._factor(node)


def stored(constraint: StateConstraint, table: DiskArray) -> Stored:
    """Gives a table of multipliers, for a restart point to save or to fill."""
    return Stored(_StoredScale(constraint, table), constraint.slabs)

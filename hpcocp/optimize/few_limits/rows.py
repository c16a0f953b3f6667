"""The limits as rows c + A d <= 0, each as a share of its scale, by the scaled controls x = root * u.

All rows of the limits on the controls are there. A row of a limit on the state takes an adjoint sweep, so only those
are kept that have been the worst of their limit, for as long as they bind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, SupportsInt

import numpy as np
from scipy import sparse

from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import ROOM

_MOST_ROWS = 60  # of limits on the state; each takes as much memory as the controls


class _Place(NamedTuple):
    """Where an excess stands."""

    constraint: int
    node: int  # in time
    rank: int
    entry: int


@dataclass(eq=False)
class _Row:
    place: _Place
    scale: float
    limit: float  # its absolute value
    gradient: Array | None = None
    drift: float = 0.0  # the share by which the gradient may have changed since it was taken
    idle: int = 0  # the steps since it last bound


class Rows:
    """The rows about one `state`. `multipliers` are those of the last step, with the controls' rows first."""

    def __init__(self, reduced: ReducedFunctional, root: Array, state: State) -> None:
        self._reduced = reduced
        self._team = reduced.team
        self._root = root
        self._state = state
        self._rows: list[_Row] = []
        self._of_controls = self._shared_rows()
        self._first = self._of_controls.shape[0]
        self.multipliers = np.zeros(self._first)
        self.add_worst(state, above=-np.inf)

    def _shared_rows(self) -> sparse.csr_array:
        """Gives the rows of the limits on the controls alone."""
        limits, shared = self._reduced.control_constraints, self._state.control_excesses
        if not (limits and shared):
            return sparse.csr_array((0, len(self._root)))
        owned = limits.gathered.scatter(np.arange(shared.jacobian.shape[1]))
        return sparse.csr_array(shared.jacobian[:, owned] / shared.scales[:, None] / self._root)

    def add_binding(self, multipliers: Sequence[Multipliers]) -> None:
        """Adds the rows to which an earlier run has given multipliers."""
        found = []
        for index, (duals, excess) in enumerate(zip(multipliers, self._state.excesses, strict=True)):
            for nodes, _, scales in excess.blocks():
                for node, entry in np.argwhere(duals.table.read(nodes)):
                    found.append(self._row(index, nodes.start + node, entry, scales[node, entry]))
        kept = [row.place for row in self._rows]
        added = [row for rows in self._team.comm.allgather(found) for row in rows if row.place not in kept]
        self._rows += added
        self.multipliers = np.append(self.multipliers, np.zeros(len(added)))

    def _row(self, index: int, node: SupportsInt, entry: SupportsInt, scale: float) -> _Row:
        place = _Place(index, int(node), self._team.rank, int(entry))
        return _Row(place, scale, abs(self._state.excesses[index].constraint.offsets(place.node)[place.entry]))

    def excesses(self, state: State) -> Array:
        def local(row: _Row) -> float:
            constraint, node, rank, entry = row.place
            return state.excesses[constraint].table[node][entry] / row.scale if rank == self._team.rank else 0.0

        shared = state.control_excesses
        of_state = self._team.sum([local(row) for row in self._rows])
        return np.append(shared.excesses / shared.scales if shared else [], of_state) - ROOM

    def violation(self, state: State) -> float:
        """Gives the worst of all excesses, kept or not. The scales stay, or the merit would be another function."""
        pairs = zip(state.excesses, self._state.excesses, strict=True)
        shared = state.control_excesses.violation if state.control_excesses else 0.0
        return max(shared, ROOM, *(new.violation(old.least_scale) for new, old in pairs)) - ROOM

    def _worst(self, state: State, index: int) -> tuple[float, _Row]:
        """Gives a limit's largest excess as a share of its scale, and its row."""
        found = [(-np.inf, _Row(_Place(index, 0, 0, 0), 1.0, 1.0))]
        for nodes, excesses, scales in state.excesses[index].blocks(self._state.excesses[index].least_scale):
            if excesses.size:
                node, entry = at = np.unravel_index((excesses / scales).argmax(), excesses.shape)
                found.append((excesses[at] / scales[at], self._row(index, nodes.start + node, entry, scales[at])))
        found = [pair for pairs in self._team.comm.allgather(found) for pair in pairs]
        return max(found, key=lambda pair: pair[0])

    def add_worst(self, state: State, above: float = ROOM) -> bool:
        """Adds each limit's worst row in this state, if it is `above` that and those that are kept. Tells if any is."""
        count = len(self._rows)
        kept = list(zip(self._rows, self.excesses(state)[self._first :] + 2 * ROOM, strict=True))
        for index in range(len(state.excesses)):
            excess, worst = self._worst(state, index)
            known = [(row.place, value) for row, value in kept if row.place.constraint == index]
            if excess > above and all(worst.place != other and excess > value for other, value in known):
                self._rows.append(worst)
        if len(self._rows) > _MOST_ROWS:
            raise Stalled(f"the limits bind at more than {_MOST_ROWS} places and times. Relax one of them.")
        self.multipliers = np.append(self.multipliers, np.zeros(len(self._rows) - count))
        return len(self._rows) > count

    def matrix(self) -> Array | sparse.csr_array:
        """Takes the gradients that are missing."""
        reduced = self._reduced
        dense = np.empty((len(self._rows), len(self._root)))
        for row, values in zip(self._rows, dense, strict=True):
            if row.gradient is None:
                unit = self._tables([row], np.ones(1))[row.place.constraint]
                gradient = reduced.constraint_gradient(self._state, [unit])
                row.gradient, row.drift = gradient * reduced.controls.weights / self._root, 0.0
            values[:] = row.gradient
        return sparse.csr_array(sparse.vstack([self._of_controls, sparse.csr_array(dense)])) if self._first else dense

    def _tables(self, rows: Sequence[_Row], values: Array) -> list[Multipliers]:
        tables = [excess.blank() for excess in self._state.excesses]
        for row, value in zip(rows, values, strict=True):
            constraint, node, rank, entry = row.place
            if value and rank == self._team.rank:
                entries = tables[constraint][node]
                entries[entry] = value / row.scale
                tables[constraint][node] = entries
        return [Multipliers(*pair) for pair in zip(self._reduced.state_constraints, tables, strict=True)]

    def duals(self) -> tuple[list[Multipliers], Array | None]:
        """Gives the multipliers as an iterate has them."""
        shared = self._state.control_excesses
        of_state = self._tables(self._rows, self.multipliers[self._first :])
        return of_state, self.multipliers[: self._first] / shared.scales if shared else None

    def move(self, state: State, step: Array, most_drift: float = 1e-4, patience: int = 5) -> None:
        """Goes on to the next iterate, and drops the rows that have not bound for more than `patience` steps.

        A gradient stays while it foretells the excess, so that of a linear limit is taken once.
        """
        changes = (self.excesses(state) - self.excesses(self._state))[self._first :]
        self._state = state
        self._of_controls = self._shared_rows()
        for row, change, multiplier in zip(self._rows, changes, self.multipliers[self._first :], strict=True):
            assert row.gradient is not None
            foretold, *squares = self._team.sum([row.gradient @ step, row.gradient @ row.gradient, step @ step])
            most = np.sqrt(np.prod(squares))
            row.drift += abs(change - foretold) / most if most else np.inf
            if row.drift > most_drift:
                row.gradient = None
            row.idle = 0 if multiplier else row.idle + 1
        stays = np.array([row.idle <= patience for row in self._rows], bool)
        self._rows = [row for row, staying in zip(self._rows, stays, strict=True) if staying]
        self.multipliers = np.append(self.multipliers[: self._first], self.multipliers[self._first :][stays])
        self._rescale()
        self.add_worst(state)

    def _rescale(self) -> None:
        """A scale may be the range of what is limited, which changes with the state."""
        least = [excess.least_scale for excess in self._state.excesses]
        for index, row in enumerate(self._rows, self._first):
            scale = max(row.limit, least[row.place.constraint]) or 1.0
            row.gradient = None if row.gradient is None else row.gradient * (row.scale / scale)
            self.multipliers[index] *= scale / row.scale
            row.scale = scale

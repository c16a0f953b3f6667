"""The few excesses that a quadratic problem holds, out of all nodes at all times.

It is solved with some, the excesses that its step would make positive join them, and so on until there are none.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import ABSENT, StateConstraint
from hpcocp.hessians.linearisation import Linearisation

_UNSEEN = 1e-6  # of an objective's bound: a tenth of the gap that is allowed


class Rows(NamedTuple):
    """The members of all ranks, in the order of the legs. Each row and offset is divided by its scale."""

    by_leg: list[Array]
    offsets: Array
    multipliers: Array  # those of the current iterate
    positions: Array  # of this rank's members among them
    scales: Array  # of this rank's members
    limits: Array  # of each row: its limit, its time node, its side and its scale
    times: Array
    sides: Array
    all_scales: Array


def _peaks(limit: StateConstraint, excess: Array, entries: Array) -> Array:
    """Tells which of these entries have no higher neighbour."""
    around = limit.neighbours[entries]
    return np.asarray(excess[entries] >= np.maximum.reduceat(excess[around.indices], around.indptr[:-1]))


class WorkingSet:
    """It starts with the `earlier` members and all that have a multiplier. Each is (constraint, time node, entry).

    It holds all rows if there are only `all_up_to`, as choosing would cost more than it saves. A round adds up to
    `new_rows`, or as many as there are control values, since no more can bind.
    """

    def __init__(
        self,
        reduced: ReducedFunctional,
        at: Iterate,
        linearisation: Linearisation,
        earlier: Array,
        all_up_to: int = 600,
        new_rows: int = 300,
    ) -> None:
        self._constraints = reduced.state_constraints
        self._team = reduced.team
        self._at = at
        self._linearisation = linearisation
        self._budget = max(new_rows, linearisation.hessian.size)
        for excess in at.state.excesses:
            _ = excess.least_scale  # all ranks agree on it here, before each reads its own blocks
        everything = sum(limit.total_size * len(limit.times) for limit in reduced.state_constraints) <= all_up_to
        self._spare = all_up_to if everything else self._budget // 2
        self.members = np.zeros((0, 3), int)
        self._legs = np.zeros(0, int)
        self._rows: list[Array] = []
        first = [earlier, *(self._where(index, given.table.read, 0.0) for index, given in enumerate(at.multipliers))]
        if everything:
            first += [self._where(index, excess.read, ABSENT / 2) for index, excess in enumerate(at.state.excesses)]
        self._add(np.vstack(first))

    def about(self, at: Iterate) -> "WorkingSet":
        """Gives the same rows, with the excesses of another iterate."""
        moved = copy.copy(self)
        moved._at = at
        moved._rows = list(self._rows)
        return moved

    def binding(self, at: Iterate) -> "WorkingSet":
        """Gives the set of just those rows that have a multiplier in `at`."""
        chosen = self.about(at)
        chosen.members, chosen._legs, chosen._rows = self.members[:0], self._legs[:0], []
        places = [self._where(index, given.table.read, 0.0) for index, given in enumerate(at.multipliers)]
        chosen._add(np.vstack(places))
        return chosen

    def _where(self, index: int, read: Callable[[slice], Array], above: float) -> Array:
        blocks = self._at.state.excesses[index].table.blocks()
        places = [np.argwhere(read(nodes) > above) + np.array([nodes.start, 0]) for nodes in blocks]
        return np.insert(np.vstack(places), 0, index, axis=1)

    def _add(self, members: Array) -> None:
        members = np.unique(members, axis=0)
        groups = np.split(members, np.flatnonzero(np.diff(members[:, :2], axis=0).any(axis=1)) + 1)
        wanted = {(int(group[0, 0]), int(group[0, 1])): group[:, 2] for group in groups if len(group)}
        added = [self.members]
        legs = [self._legs]
        for index, node, leg, rows in self._linearisation.rows(wanted):
            added.append(np.insert(wanted[index, node][:, None], 0, [[index], [node]], axis=1))
            legs.append(np.full(len(rows), leg))
            self._rows += list(rows)
        self.members = np.vstack(added)
        self._legs = np.concatenate(legs)

    def _looked_up(self, index: int, nodes: slice, values: Array, total: Array) -> None:
        here = np.flatnonzero(self._among(index, nodes))
        total[here] = values[self.members[here, 1] - nodes.start, self.members[here, 2]]

    def _among(self, index: int, nodes: slice) -> Array:
        limits, times, _ = self.members.T
        return np.asarray((limits == index) & (times >= nodes.start) & (times < nodes.stop))

    def gathered(self) -> Rows:
        """Only rank 0 gets the rows themselves."""
        offsets, scales = np.empty((2, len(self.members)))
        for index, excess in enumerate(self._at.state.excesses):
            for nodes, values, scale in excess.blocks():
                self._looked_up(index, nodes, values, offsets)
                self._looked_up(index, nodes, scale, scales)
        multipliers = np.zeros(len(self.members))
        for index, given in enumerate(self._at.multipliers):
            for nodes in given.table.blocks():
                self._looked_up(index, nodes, given.table.read(nodes), multipliers)
        legs = self._linearisation.hessian.legs
        order = np.argsort(self._legs, kind="stable")
        by_leg = np.split(order, np.searchsorted(self._legs[order], np.arange(1, len(legs))))
        local_rows = [
            np.reshape([self._rows[i] for i in members], (len(members), len(leg.hessian))) / scales[members, None]
            for members, leg in zip(by_leg, legs, strict=True)
        ]
        parts = self._team.comm.gather(local_rows) or []
        limits, times, entries = self.members.T
        sides = np.array([self._constraints[index].sides[entry] for index, entry in zip(limits, entries, strict=True)])
        columns = (self._legs, offsets / scales, multipliers * scales, limits, times, sides, scales)
        numbers = self._team.comm.allgather(columns)
        all_legs, *of_rows = map(np.concatenate, zip(*numbers, strict=True))
        order = np.argsort(all_legs, kind="stable")
        first = sum(len(of_rank[0]) for of_rank in numbers[: self._team.rank])
        positions = np.argsort(order)[first : first + len(self.members)]
        rows = [np.vstack(in_leg) for in_leg in zip(*parts, strict=True)]
        all_offsets, all_multipliers, *labels = (column[order] for column in of_rows)
        return Rows(rows, all_offsets, all_multipliers, positions, scales, *labels)

    def extend(self, step: Array, bound_changes: dict[int, float], allowed: float) -> bool:
        """Adds excesses that the step takes past `allowed` times their scale. Tells whether there were any.

        Neighbours have nearly the same row, so the peaks of each time node go first.
        """
        changes = self._linearisation.changes(step)
        joining = [np.zeros((0, 3), int)]
        for index, excess in enumerate(self._at.state.excesses):
            limit = excess.constraint
            shares = []
            eased = bound_changes.get(index, 0.0)
            if limit.centred:
                parts = [limit.extremes(values + changes(index, nodes)) for nodes, values, _ in excess.blocks()]
                extremes = self._team.max(np.vstack(parts))
            for nodes, values, scale in excess.blocks():
                after = values + changes(index, nodes)
                share = ((limit.recentred(after, extremes[nodes]) if limit.centred else after) - eased) / scale
                held = self.members[self._among(index, nodes)]
                passed = share > allowed + _UNSEEN * max(excess.bound + eased, 0) / scale
                passed[held[:, 1] - nodes.start, held[:, 2]] = False
                for node in np.flatnonzero(passed.any(axis=1)):
                    entries = np.flatnonzero(passed[node])
                    order = np.lexsort((-share[node, entries], ~_peaks(limit, share[node], entries)))
                    if limit.centred:  # each side in turn, as neither binds without the other
                        upper = limit.sides[entries[order]] > 0
                        order = order[np.argsort(np.where(upper, np.cumsum(upper), np.cumsum(~upper)), kind="stable")]
                    shares.append((nodes.start + node, entries[order[: self._budget]]))
            sharers = max(len(shares) * len(self._constraints) * self._team.size, 1)
            most = math.ceil(self._budget / sharers) + limit.centred
            joining += [np.insert(entries[:most, None], 0, [[index], [node]], axis=1) for node, entries in shares]
        members = np.vstack(joining)
        self._add(members)
        return self._team.any(len(members))

    def thin_out(self, rows: Rows, excesses: Array, multipliers: Array) -> None:
        """Keeps the rows that bind, and of the others those whose `excesses` after the step are nearest to 0."""
        nearness = np.where(multipliers > 0, np.inf, excesses)
        count = np.count_nonzero(multipliers) + self._spare
        kept = np.flatnonzero((np.argsort(np.argsort(-nearness)) < count)[rows.positions])
        self.members = self.members[kept]
        self._legs = self._legs[kept]
        self._rows = [self._rows[index] for index in kept]

    def multipliers(self, rows: Rows, of_rows: Array, allowance: float) -> list[Multipliers]:
        """Gives the state constraints' multipliers, from those of the rows."""
        values = of_rows[rows.positions] / rows.scales
        multipliers = []
        for index, limit in enumerate(self._constraints):
            table = self._at.state.excesses[index].blank()
            binding = np.flatnonzero((self.members[:, 0] == index) & (values > 0))
            for node in np.unique(self.members[binding, 1]).tolist():
                then = binding[self.members[binding, 1] == node]
                table[node] = np.bincount(self.members[then, 2], values[then], limit.size)
            multipliers.append(Multipliers(limit, table, allowance))
        return multipliers

"""State constraints. At each of its times a constraint has a vector of excesses c, which must not be positive.

An excess is in the unit of what is limited. It is judged against its scale: the larger of the limit's own size and the
range of what it limits, where a range counts up to 1.

The objectives minimax and spread are constraints too, whose bound is the least that the state meets, and has a weight.
A spread's excesses are about the middle of the field's range. Bound and middle are exact for each trajectory, and are
variables only within a step's quadratic problem.
"""

from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula
from hpcocp.goals.places import GoalTimes, Nodes, Sums
from hpcocp.physics.term import Inputs, Map, Point
from hpcocp.runtime.router import Slabs
from hpcocp.stepping.observables import Composed
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.sweeps import Pair
from hpcocp.store.table import DiskArray
from hpcocp.store.trajectory import Scratch

TOLERANCE = 1e-4  # a constraint is met if no excess passes this share of its scale
# A share of the scale. Where the state starts on its limit, or cannot be moved off it, no control lies strictly inside,
# and the multipliers have no bound. With this much room they have.
ROOM = 1e-9
ABSENT = -1e30  # the value in cells that are not yet activated
_RESOLVED = 1e-6  # of a field's size: with the tolerance that is 1e-10, to which the field is solved for
_SIDES = {"minimum": (-1.0,), "spread": (2.0, -2.0), **dict.fromkeys(("difference", "minimax", "rate"), (1.0, -1.0))}


def least_scale(lowest: float, highest: float, magnitude: float) -> float:
    """Gives the floor of the scales, from the extremes of what is limited and its field's largest magnitude."""
    return min(max(highest - lowest, _RESOLVED * magnitude), 1.0)


class StateConstraint:
    """The excesses c = side * value - offset, with an entry for each side and each entry of the place.

    `kind` is its type in the case, and `given` its limit, or the target of a minimax. Only an objective has a `weight`.
    Each entry of the place counts from its level in `first_levels` on.
    """

    def __init__(
        self,
        key: str,
        kind: str,
        stepper: Stepper,
        observable: Map,
        place: Nodes | Sums,
        window: GoalTimes,
        given: Formula,
        weight: float = 0.0,
        first_levels: Array | int = 0,
    ) -> None:
        self.key = key
        self.case_key = key  # of its entry in the case, which the constraints of all scenarios share
        self.kind = kind
        self.observable = observable
        self.is_on_state = observable is stepper.observables.get("state")
        self.place = place
        self.weight = weight
        self.centred = kind == "spread"
        self.team = stepper.space.team
        self.times = window.times
        self.steps = window.steps
        self.last_step = int(window.steps.max(initial=0))
        self.mix = window.mix
        self._starts = window.starts(stepper.steps).tolist()
        self._level_times = stepper.scheme.level_times
        self._sides = _SIDES.get(kind, (1.0,))
        self.sides = np.repeat(self._sides, place.count)
        self.size = len(self.sides)
        self.total_size: int = self.team.sum(self.size)
        self.points = np.tile(place.points, (len(self._sides), 1))
        self._first_levels = np.tile(np.broadcast_to(first_levels, place.count), len(self._sides))
        self._given = place.data(given, self.times)
        self.arrives_late = bool(np.any(first_levels))
        self._shares = [[(end, share) for end, share in enumerate(row) if share] for row in self.mix.tolist()]
        self._state = slice(stepper.space.size)

    def numbers(self) -> Array:
        """Gives the places of this rank's entries among all, which do not depend on the ranks."""
        numbers, total = self.place.numbers()
        return np.concatenate([numbers + side * total for side in range(len(self._sides))])

    @cached_property
    def slabs(self) -> Slabs:
        return Slabs(self.team, self.numbers(), self.total_size)

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag([self.place.neighbours] * len(self._sides)))

    def within(self, m: int) -> range:
        """Gives the indices of its times that lie in step m."""
        return range(self._starts[m], self._starts[m + 1])

    def picked(self, fields: Array) -> Array:
        """Gives side * value, from one nodal field or from a row of each of several."""
        values = self.place.picked(fields)
        if len(self._sides) == 1:
            return self._sides[0] * values
        return np.concatenate([side * values for side in self._sides], axis=-1)

    def offsets(self, node: int) -> Array:
        values = np.empty((len(self._sides), self.place.count))
        values[:] = self._given.at(node)
        values = values.ravel()
        return values * self.sides if self.kind in ("minimum", "minimax") else values

    def sizes(self, nodes: slice) -> Array:
        """Gives the limit's absolute values, as (time node, entry); one column if it is the same everywhere."""
        if self.weight:
            return np.zeros((1, 1))
        if self._given.by_node is None and self._given.by_time.shape[1] == 1:
            return np.abs(self._given.by_time[nodes])
        return np.abs([self.offsets(node) for node in range(nodes.start, nodes.stop)])

    def seen(self, node: int, levels: Pair, u: Inputs) -> Iterator[tuple[int, float, Point]]:
        """Yields each level that a time sees: which of the two it is, its share, and itself as a point."""
        m = int(self.steps[node])
        for end, share in self._shares[node]:
            yield end, share, Point(levels[end], u, m, self._level_times[m + end])

    def _mixed_state(self, node: int, levels: Pair) -> Array:
        return reduce(np.add, [share * levels[end][self._state] for end, share in self._shares[node]])

    def field(self, node: int, levels: Pair, u: Inputs) -> Array:
        if self.is_on_state:
            return self._mixed_state(node, levels)
        return np.asarray(sum(share * self.observable.value(at) for _, share, at in self.seen(node, levels, u)))

    @property
    def is_curved_objective(self) -> bool:
        """Whether it is a minimax or a spread of a formula, whose values say nothing of the size of its fields."""
        return bool(self.weight) and isinstance(self.observable, Composed) and self.observable.is_curved

    def blur(self, m: int, levels: Pair, u: Inputs, share: float) -> float:
        """Gives by how much such an objective may change in step m on this rank, if the fields are off by a share."""
        assert isinstance(self.observable, Composed)
        points = (at for node in self.within(m) for _, _, at in self.seen(node, levels, u))
        blurs = (self.place.picked(self.observable.blur(at, share)).max(initial=0) for at in points)
        return self.weight * float(max(blurs, default=0.0))

    def change(self, node: int, levels: Pair, u: Inputs, tangents: Pair, du: Inputs) -> Array:
        """Gives the derivative of `field` along the tangents."""
        if self.is_on_state:
            return self._mixed_state(node, tangents)
        seen = self.seen(node, levels, u)
        parts = (share * self.observable.jvp(at, at._replace(x=tangents[end], u=du)) for end, share, at in seen)
        return np.asarray(sum(parts))

    def pull_back(self, node: int, levels: Pair, u: Inputs, seed: Array, bars: Pair, gradient: Inputs) -> None:
        """Adds the derivative of seed . c."""
        signed = seed * self.sides
        count = self.place.count
        field = self.place.spread(signed if len(self._sides) == 1 else signed[:count] + signed[count:])
        if self.is_on_state:
            for end, share in self._shares[node]:
                bars[end][self._state] += share * field
            return
        for end, share, at in self.seen(node, levels, u):
            self.observable.vjp(at, share * field, at._replace(x=bars[end], u=gradient))

    def extremes(self, values: Array) -> Array:
        """Gives this rank's greatest on each side, for rows of entries."""
        return np.asarray(values.reshape(*values.shape[:-1], 2, self.size // 2).max(axis=-1, initial=-np.inf))

    def recentred(self, values: Array, extremes: Array) -> Array:
        """Shifts a spread's values so that both sides are as high."""
        return np.asarray(values - (extremes[..., :1] - extremes[..., 1:]) / 2 * np.sign(self.sides))

    def values(self, node: int, field: Array) -> Array:
        picked = self.picked(field)
        if self.arrives_late:
            picked[self._first_levels > self.steps[node] + (self.mix[node, 0] == 0)] = ABSENT
        return self.recentred(picked, self.team.max(self.extremes(picked))) if self.centred else picked


class Excess:
    """One trajectory's excesses over a constraint, on disk. A forward sweep calls `record`, before all else."""

    def __init__(self, constraint: StateConstraint, u: Inputs, scratch: Scratch) -> None:
        self.constraint = constraint
        self._scratch = scratch
        self._u = u
        self.table = scratch.table(len(constraint.times), constraint.size)
        self._extremes = np.full(4, -np.inf)  # of -values, values, |field| and the excesses

    def seen_as(self, constraint: StateConstraint) -> "Excess":
        """Gives the same recorded excesses as those of a constraint that has the same entries on this rank."""
        excess = Excess(constraint, self._u, self._scratch)
        excess.table, excess._extremes = self.table, self._extremes
        return excess

    def blank(self) -> DiskArray:
        """Gives a new table of the same shape, as for multipliers."""
        return self._scratch.table(len(self.table), self.table.size)

    def record(self, m: int, levels: Pair) -> None:
        constraint = self.constraint
        for node in constraint.within(m):
            field = constraint.field(node, levels, self._u)
            values = constraint.values(node, field)
            excesses = values - constraint.offsets(node)
            self.table.write(node, excesses)
            present = values[values > ABSENT / 2] if constraint.arrives_late else values
            below, of_field = (-part.min(initial=np.inf) for part in (present, field))
            highest, magnitude, worst = (part.max(initial=-np.inf) for part in (values, field, excesses))
            np.maximum(self._extremes, [below, highest, max(magnitude, of_field), worst], out=self._extremes)

    @cached_property
    def _whole(self) -> Array:
        """The extremes over all ranks. Its first use communicates."""
        return np.asarray(self.constraint.team.max(self._extremes))

    @property
    def least_scale(self) -> float:
        below, highest, magnitude, _ = self._whole
        return max(least_scale(-below, highest, magnitude), self.bound)

    @property
    def magnitude(self) -> float:
        return float(self._whole[2])

    @property
    def worst(self) -> float:
        """The largest excess."""
        return float(self._whole[3])

    @property
    def bound(self) -> float:
        """The value of a minimax or a spread, or 0."""
        return self.worst if self.constraint.weight else 0.0

    def read(self, rows: slice) -> Array:
        excesses = self.table.read(rows)
        return excesses - self.bound if self.constraint.weight else excesses

    def blocks(self, least: float | None = None) -> Iterator[tuple[slice, Array, Array]]:
        """Yields time nodes with their excesses and scales. `least` replaces this trajectory's own least scale."""
        least = self.least_scale if least is None else least
        return ((rows, self.read(rows), self._scales(rows, least)) for rows in self.table.blocks())

    def _scales(self, rows: slice, least: float) -> Array:
        scales = np.maximum(self.constraint.sizes(rows), least)
        scales = np.where(scales > 0, scales, 1.0)  # a state that is 0 throughout has no scale
        return np.broadcast_to(scales, (rows.stop - rows.start, self.constraint.size))

    def violation(self, least: float | None = None) -> float:
        """Gives the largest excess, as a share of its scale. An objective has none."""
        shares = []
        for _, excess, scale in self.blocks(least):
            if not scale.strides[1]:  # all entries of a time have one scale
                excess, scale = excess.max(axis=1, keepdims=True, initial=-np.inf), scale[:, :1]
            shares.append((excess / scale).max(initial=-np.inf))
        return -np.inf if self.constraint.weight else float(self.constraint.team.max(np.max(shares)))

"""Where and when a goal looks: at the nodes of a set or at a few sums of nodes, and at some times."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula
from hpcocp.fem.assembly import AtNodes
from hpcocp.fem.separated import Timeline, nodal
from hpcocp.fem.space import Space
from hpcocp.fem.vertices import numbers_of
from hpcocp.mesh.mesh import Patch
from hpcocp.stepping.scheme import Samples, Scheme, just_after, just_before, trapezoid


class Nodes:
    """This rank's nodes of a patch."""

    def __init__(self, space: Space, patch: Patch) -> None:
        self._space = space
        self.patch = patch
        self.nodes = space.owned_nodes(patch)
        self.count = len(self.nodes)
        self._selection = slice(self.count) if self.count == space.size else self.nodes  # a slice makes no copy
        self.points = space.points[self.nodes]

    def picked(self, fields: Array) -> Array:
        """Its entries of one nodal field, or of each row of several."""
        return np.asarray(fields[..., self._selection])

    def spread(self, seed: Array) -> Array:
        """Applies the transpose of `picked`."""
        field = np.zeros(self._space.size)
        field[self._selection] = seed
        return field

    def numbers(self) -> tuple[Array, int]:
        """Gives the numbers of its entries among those of all ranks, and how many those are."""
        return numbers_of(self._space, self.nodes)

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """Which of its entries share a cell, each with itself too."""
        entry = np.full(self._space.local_size, -1)
        entry[self.nodes] = np.arange(self.count)
        entries = entry[self._space.cell_nodes]
        cells, corners = np.nonzero(entries >= 0)
        places = (cells, entries[cells, corners])
        incidence = sparse.csr_array((np.ones(len(cells)), places), (len(entries), self.count))
        return sparse.csr_array(incidence.T @ incidence + sparse.eye(self.count))

    def data(self, formula: Formula, times: Array) -> "PlaceData":
        if not formula.space_symbols:
            return PlaceData(np.broadcast_to(formula.finite({"t": times}), times.shape)[:, None])
        by_node = nodal(self._space, [AtNodes(formula, self.nodes)]).along({"t": times})
        return PlaceData(np.zeros(0), by_node, self.nodes)


class Sums:
    """Rows of a matrix over the nodes: probes, their difference, or an integral. Rank 0 holds the entries."""

    def __init__(self, space: Space, matrix: sparse.csr_array, points: Array, variables: dict[str, Array]) -> None:
        self._team = space.team
        self.matrix = matrix
        self.variables = variables  # the symbols of space, for each row
        self.nodes = np.unique(matrix.indices)
        self.count = matrix.shape[0] * (self._team.rank == 0)
        self.points = points[: self.count]
        self.neighbours = sparse.csr_array(sparse.eye(self.count))

    def picked(self, fields: Array) -> Array:
        return np.asarray(self._team.sum(self.matrix @ fields.T).T[..., : self.count])

    def spread(self, seed: Array) -> Array:
        return np.asarray(self.matrix.T @ self._team.sum(np.pad(seed, (0, self.matrix.shape[0] - len(seed)))))

    def numbers(self) -> tuple[Array, int]:
        return np.arange(self.count), self.matrix.shape[0]

    def data(self, formula: Formula, times: Array) -> "PlaceData":
        values = formula.finite({"t": times[:, None], **self.variables})
        return PlaceData(np.broadcast_to(values, (len(times), self.matrix.shape[0]))[:, : self.count])


class PlaceData(NamedTuple):
    """A formula at a place's entries, at some times."""

    by_time: Array
    by_node: Timeline[Array] | None = None
    nodes: Array = np.zeros(0, int)

    def at(self, index: int) -> Array:
        return np.asarray(self.by_time[index] if self.by_node is None else self.by_node.vector(index)[self.nodes])


class GoalTimes(NamedTuple):
    """At each of its `times` a goal sees mix[0] * level m + mix[1] * level m + 1, for the m of `steps`."""

    times: Array
    steps: Array
    mix: Array  # (time, 2)
    weights: Array  # in an integral over time

    @classmethod
    def at(cls, scheme: Scheme, times: Array) -> "GoalTimes":
        if scheme.stationary:
            return cls(times, np.zeros(1, int), np.array([[0.0, 1.0]]), np.ones(1))
        steps = np.clip(np.searchsorted(scheme.level_times, times) - 1, 0, scheme.intervals - 1)
        new = (times - scheme.level_times[steps]) / np.diff(scheme.level_times)[steps]
        weights = trapezoid(np.diff(times)) if len(times) > 1 else np.ones(1)
        return cls(times, steps, np.column_stack([1 - new, new]), weights)

    @classmethod
    def between(cls, scheme: Scheme, first: float, last: float) -> "GoalTimes":
        """Gives the time nodes from one time to another, with those two."""
        nodes = scheme.nodes
        ends = np.array([first, last])
        nearest = nodes[np.abs(nodes - ends[:, None]).argmin(axis=1)]
        ends = np.where(np.abs(nearest - ends) <= 1e-9 * nodes[-1], nearest, ends)
        return cls.at(scheme, np.union1d(ends, nodes[(nodes > ends[0]) & (nodes < ends[1])]))

    def one_sided(self, scheme: Scheme) -> "GoalTimes":
        """Gives the same integral, in which a node where data jump counts just before and just after the jump."""
        at_break = np.isin(self.times, scheme.nodes[sorted(scheme.breaks)])
        if len(self.times) == 1 or not at_break.any():
            return self
        dt = np.diff(self.times)
        before = GoalTimes(just_before(self.times[1:], dt), self.steps[1:], self.mix[1:], dt / 2)
        after = GoalTimes(just_after(self.times[:-1], dt), self.steps[1:], np.tile([1.0, 0.0], (len(dt), 1)), dt / 2)
        parts = [self._taken(~at_break), before._taken(at_break[1:]), after._taken(at_break[:-1])]
        joined = GoalTimes(*map(np.concatenate, zip(*parts, strict=True)))
        return joined._taken(np.argsort(joined.times))

    def _taken(self, which: Array) -> "GoalTimes":
        return GoalTimes(*(column[which] for column in self))

    def rates(self, scheme: Scheme) -> "GoalTimes":
        """Gives the changes per unit of time, in each step that it meets."""
        steps = np.unique(self.steps[1:])
        lengths = np.diff(scheme.level_times)[steps]
        return GoalTimes(scheme.level_times[steps + 1], steps, np.array([-1.0, 1.0]) / lengths[:, None], lengths)

    def from_level(self, first: int) -> "GoalTimes":
        """Gives the times that see no earlier level."""
        return self._taken(self.steps + (self.mix[:, 0] == 0) >= first)

    def samples(self) -> Samples:
        return Samples(self.steps, self.mix[:, 0], self.mix[:, 1], self.weights, self.times, self.times)

    def starts(self, steps: int) -> Array:
        """Step m has the times from starts[m] to starts[m + 1]."""
        return np.searchsorted(self.steps, np.arange(steps + 1))

"""What an optimisation hands to the next one on other grids: its controls, its multipliers and its scales."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array, Operator
from hpcocp.fem.sampling import interpolation
from hpcocp.fem.space import Space
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.places import Nodes
from hpcocp.goals.state_constraints import ABSENT, StateConstraint
from hpcocp.store.table import DiskArray
from hpcocp.studies.accuracy.estimate import Estimate
from hpcocp.studies.replay import carried


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An iterate of a `problem`. The `scales` are those entries of a restart point that hold on any grids."""

    problem: Problem
    u: Array
    multipliers: Sequence[Multipliers] = ()
    control_multipliers: Array | None = None
    scales: dict[str, Any] = field(default_factory=dict)
    is_infeasible: bool = False  # it has the least violation, and no probe across the bounds has found less
    estimate: Estimate | None = None  # of its errors on given grids, if the search has made one
    # An optimum for uncertain data has no multipliers here. This gives its Lagrangian's gradient on shorter steps.
    gradient_on: Callable[[Problem, Array], Array] | None = None

    def controls_on(self, problem: Problem) -> Array:
        return carried(self.problem, self.problem.controls.unpack(self.u), problem)

    def on(self, problem: Problem, scratch: Path) -> "WarmStart":
        """Carries it to the same case on other grids."""
        u = problem.controls.clip(self.controls_on(problem))
        constraints = {constraint.key: constraint for constraint in problem.state_constraints}
        spaces = (self.problem.space, problem.space)
        multipliers = [_carried(old, constraints[old.name], *spaces, scratch) for old in self.multipliers]
        of_rows = self.control_multipliers
        # The rows of a slew or a shared limit follow the steps, and the first quadratic program finds them anew.
        if of_rows is not None and len(of_rows) != len(problem.control_constraints.at(u).excesses):
            of_rows = None
        return WarmStart(problem, u, multipliers, of_rows, self.scales, self.is_infeasible)


def _nearest(times: Array, among: Array) -> Array:
    return np.searchsorted((among[:-1] + among[1:]) / 2, times)


def _in_time(old: Array, new: Array, spread: bool) -> sparse.csr_array:
    """Gives the shares of each old time's mass, as (new time, old time). They go to the nearest, or to all near it."""
    rows, columns = _nearest(old, new), np.arange(len(old))
    if spread:
        rows, columns = np.append(rows, np.arange(len(new))), np.append(columns, _nearest(new, old))
    rows, columns = np.unique([rows, columns], axis=1)
    return sparse.csr_array((1 / np.bincount(columns)[columns], (rows, columns)), (len(new), len(old)))


def _in_space(old: Space, new: Space, place: Nodes, spread: bool) -> Operator:
    """Gives the map of nodal masses. Each goes to the corners of its new sub-cell, or to all nodes in its old ones."""
    if not spread:
        return interpolation(new, old, linear=True).transposed
    matrix = interpolation(old, new, linear=True)
    reach = matrix.transposed(place.spread(np.ones(place.count)))
    return lambda masses: matrix @ np.divide(masses, reach, out=np.zeros_like(masses), where=reach > 1e-6)


def _row_map(old: StateConstraint, new: StateConstraint, move: Operator) -> Callable[[Array], Array]:
    """Gives the map of one time's multipliers. It keeps the sum on each side."""
    sides = old.total_size // old.team.sum(old.place.count)

    def one_side(masses: Array) -> Array:
        moved = np.maximum(new.place.picked(move(old.place.spread(masses))), 0)
        before, after = old.team.sum([masses.sum(), moved.sum()])
        return np.asarray(moved * (before / after if after else 0.0))

    return lambda row: np.concatenate([one_side(masses) for masses in row.reshape(sides, old.place.count)])


def _carried(given: Multipliers, new: StateConstraint, old_space: Space, space: Space, scratch: Path) -> Multipliers:
    """Multipliers are masses, whose sum is the limit's price on any grids.

    Those of a quadratic program are few, and must stay few, as each is a row of the next one. Those of an augmented
    Lagrangian, which have a stiffness, stand for a density, and are spread.
    """
    old = given.constraint
    team = new.team
    spread = given.stiffness > 0
    table = DiskArray(team, scratch, len(new.times), new.size)
    binds = team.max([given.table[node].max(initial=0) for node in range(len(old.times))]) > 0
    shares = sparse.csr_array(_in_time(old.times, new.times, spread) * binds)
    shares.eliminate_zeros()
    with team.scope():
        in_space: Callable[[Array], Array] = np.asarray
        if isinstance(new.place, Nodes) and old_space is not space and binds.any():
            in_space = _row_map(old, new, _in_space(old_space, space, new.place, spread))
        for node in np.flatnonzero(np.diff(shares.indptr)).tolist():
            entries = slice(*shares.indptr[node : node + 2])
            row = shares.data[entries] @ np.array([given.table[source] for source in shares.indices[entries]])
            is_present = new.values(node, np.zeros(space.size)) > ABSENT / 2
            table[node] = in_space(row) * is_present
    # The penalty is a sum over the entries, and is to stay as stiff in all.
    stiffness = given.stiffness * old.total_size * len(old.times) / (new.total_size * len(new.times))
    return Multipliers(new, table, given.allowance, stiffness)

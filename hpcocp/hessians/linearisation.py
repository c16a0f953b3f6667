"""The objective to second order and the state constraints to first: what a quadratic program is made from."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.goals.places import Nodes
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.hessians.projection import Projection
from hpcocp.hessians.sheath_rows import SheathRows, sheaths_in
from hpcocp.qp.condensed import CondensedHessian
from hpcocp.stepping.observables import Composed

Wanted = Mapping[tuple[int, int], Array]  # by constraint and time node: some of this rank's entries

LAST_HESSIAN = "last Hessian"  # a structure keeps the latest accurate one under this key, with its controls
IN_STEP = "legs in step"  # a structure has this key if its legs are to be those of other scenarios
ONE_LEG_UP_TO = 400  # values: it is quick anyway, and can take the curvature that Gauss-Newton leaves out


class Linearisation(Protocol):
    """The problem to second order. Vectors of controls are `Gathered` ones, and all ranks hold the Hessian."""

    hessian: CondensedHessian  # Gauss-Newton's, without the cost

    def changes(self, step: Array) -> Callable[[int, slice], Array]:
        """Gives the change of this rank's excesses under a step, by constraint and time nodes, as (node, entry)."""

    def rows(self, wanted: Wanted) -> Iterator[tuple[int, int, int, Array]]:
        """Yields a constraint, a time node, its leg, and the wanted excesses' derivatives by that leg's z."""


class Unconstrained:
    """The Linearisation of a problem without state constraints, which is its Hessian alone."""

    def __init__(self, hessian: CondensedHessian) -> None:
        self.hessian = hessian

    def changes(self, step: Array) -> Callable[[int, slice], Array]:
        return lambda index, nodes: np.zeros((0, 0))

    def rows(self, wanted: Wanted) -> Iterator[tuple[int, int, int, Array]]:
        return iter(())


def values_per_leg(reduced: ReducedFunctional, vectors: int, per_vector: int = 3, fewest: int = 128) -> int:
    """Balances the cube of a leg's width against the number of legs. It was timed on a plate with seven zones."""
    if IN_STEP in structure_of(reduced).kept:
        vectors = 66  # a usual size, as the scenarios' own differ
    return max(per_vector * vectors, fewest, ONE_LEG_UP_TO * bool(reduced.nonlinearity))


def relative_move(reduced: ReducedFunctional, u: Array, last: Array | None) -> float:
    """Gives the largest change of a control since the `last` linearisation, over its largest value; at first 1."""
    if last is None:
        return 1.0
    now, then = map(reduced.controls.unpack, (u, last))
    parts = [[np.abs(v).max(initial=0) for v in (now[name] - then[name], now[name])] for name in now]
    changes, sizes = reduced.team.max(np.array(parts)).T
    return float((changes / np.maximum(sizes, np.maximum(changes, 1e-300))).max())


def goal_obstacle(reduced: ReducedFunctional) -> str | None:
    """Tells why a reduced-order model of the state does not give all that the goals see."""
    structure = structure_of(reduced)
    seen = [(goal.key, goal.observable) for goal in reduced.state_constraints]
    seen += [(goal.name, goal.observable) for goal in structure.integrals if goal.observable.bends]
    for name, observable in seen:
        formula_in_state = isinstance(observable, Composed) and observable.of_state_alone
        if not (formula_in_state or structure.tangent_equation.is_state(observable) or sheaths_in(observable)):
            return f"{name} looks at more than the state"
    return None


class _Seen:
    """How a constraint's excesses change with the coefficients of the two levels that each of its times sees."""

    def __init__(self, reduced: ReducedFunctional, constraint: StateConstraint, basis: Array, state: State) -> None:
        self._constraint = constraint
        self._picked = constraint.picked(basis)  # as (vector, entry)
        self._by_node = isinstance(constraint.place, Nodes)
        self._table = None
        structure = structure_of(reduced)
        if structure.tangent_equation.is_state(constraint.observable):
            return
        # A formula has a slope at each node. A sum of nodes must have that in its rows.
        trajectory = structure.tangents(state)
        size = constraint.size if self._by_node else self._picked.size
        self._table = structure.scratch.table(2 * len(constraint.times), size)
        for node, m in enumerate(constraint.steps):
            for end, _, at in constraint.seen(node, trajectory.levels.pair(m), trajectory.inputs):
                slope = constraint.observable.jvp(at, at._replace(x=np.ones(len(at.x))))
                self._table[2 * node + end] = (
                    constraint.picked(slope) / constraint.sides if self._by_node else constraint.picked(slope * basis)
                )

    def _matrix(self, node: int, end: int) -> Array:
        if self._table is None:
            return self._picked
        derivatives = self._table[2 * node + end]
        return np.asarray(self._picked * derivatives if self._by_node else derivatives.reshape(self._picked.shape))

    def changes(self, nodes: slice, levels: Array, controls: Array) -> Array:
        steps = self._constraint.steps[nodes]
        mix = self._constraint.mix[nodes]
        if self._table is None:
            return np.asarray((mix[:, :1] * levels[steps] + mix[:, 1:] * levels[steps + 1]) @ self._picked)
        changes = np.zeros((len(steps), self._picked.shape[1]))
        for row, end in np.ndindex(mix.shape):
            changes[row] += mix[row, end] * levels[steps[row] + end] @ self._matrix(nodes.start + row, end)
        return changes

    def rows(self, node: int, entries: Array, maps: tuple[Array, Array], controls: Array) -> Array:
        shares = enumerate(self._constraint.mix[node])
        return np.asarray(
            sum(share * self._matrix(node, end)[:, entries].T @ maps[end] for end, share in shares if share)
        )


class ProjectedLinearisation:
    """The Linearisation of a reduced-order model, which takes no sweep."""

    def __init__(self, reduced: ReducedFunctional, projection: Projection, basis: Array, state: State) -> None:
        self._constraints = reduced.state_constraints
        self._projection = projection
        self.hessian = projection.hessian()
        self._seen = [
            (SheathRows if sheaths_in(constraint.observable) else _Seen)(reduced, constraint, basis, state)
            for constraint in self._constraints
        ]

    def changes(self, step: Array) -> Callable[[int, slice], Array]:
        levels, controls = self._projection.levels(step), self._projection.controls(step)
        return lambda index, nodes: self._seen[index].changes(nodes, levels, controls)

    def rows(self, wanted: Wanted) -> Iterator[tuple[int, int, int, Array]]:
        length = self._projection.leg_length
        last_steps: dict[int, int] = {}
        for m in sorted({int(self._constraints[index].steps[node]) for index, node in wanted}):
            last_steps[m // length] = m
        for leg, last in last_steps.items():
            for m, maps in enumerate(self._projection.level_maps(leg * length, last), leg * length):
                controls = self._projection.control_map(m, maps[0].shape[1])
                for index, constraint in enumerate(self._constraints):
                    for node in constraint.within(m):
                        if (index, node) in wanted:
                            yield index, node, leg, self._seen[index].rows(node, wanted[index, node], maps, controls)

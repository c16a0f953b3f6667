"""How limits on sheaths and bores change in a reduced-order model. They see the controls too, beside the state."""

from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.goals.places import Nodes
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.physics.heaters.sheath import Sheath
from hpcocp.physics.term import Map
from hpcocp.stepping.gauges import EachPlace
from hpcocp.stepping.observables import Composed
from hpcocp.stepping.sheaths import WithBores


def sheaths_in(observable: Map) -> list[Sheath]:
    """Gives the sheaths whose slabs are its values, if the rest of those are the state's and no controller acts."""
    bare = observable.bare if isinstance(observable, Composed) else None
    gauges = bare.walls if isinstance(bare, WithBores) else [bare.gauge] if isinstance(bare, EachPlace) else []
    sheaths = [gauge for gauge in gauges if isinstance(gauge, Sheath) and gauge.slot is None]
    return sheaths if len(sheaths) == len(gauges) else []


class _Slabs(NamedTuple):
    """The `entries` of a constraint that are `slabs` at one level, with their derivatives by r and by the controls.

    A slab at the border of a region leaves a share to the state at its entry, `by_state`.
    """

    entries: Array
    slabs: Array
    by_means: Array
    by_controls: Array
    by_state: Array


class SheathRows:
    """The derivatives of one constraint's excesses along a trajectory."""

    def __init__(self, reduced: ReducedFunctional, constraint: StateConstraint, basis: Array, state: State) -> None:
        self._constraint = constraint
        self._picked = constraint.picked(basis)  # as (vector, entry)
        self._slabs: dict[tuple[int, int], _Slabs] = {}  # by time node and level
        observable = constraint.observable
        assert isinstance(observable, Composed)
        sheaths, place = sheaths_in(observable), constraint.place
        trajectory = structure_of(reduced).tangents(state)
        names = [block.name for block in reduced.controls.blocks]
        sides = constraint.size // max(place.count, 1)
        for node, m in enumerate(constraint.steps):
            for end, _, at in constraint.seen(node, trajectory.levels.pair(m), trajectory.inputs):
                entries = slabs = np.arange(place.count)
                parts = (sheath.partials(at) for sheath in sheaths)
                columns = [[by_means, *(by.get(name, 0 * by_means) for name in names)] for by_means, by in parts]
                slopes, weights = np.hstack(columns), np.ones(place.count)
                if isinstance(observable.bare, WithBores) and isinstance(place, Nodes):
                    nodes, slabs, _, weights, by_weights = observable.bare.raised(at)
                    entries = place.nodes.searchsorted(nodes)
                    slopes = weights * slopes[:, slabs]
                    slopes[1:] += [by_weights.get(name, 0 * weights) for name in names]
                else:
                    slopes = slopes[:, slabs]
                entries, slabs = (entries + place.count * np.arange(sides)[:, None]).ravel(), np.tile(slabs, sides)
                signed = np.tile(slopes, sides) * constraint.sides[entries]
                self._slabs[node, end] = _Slabs(entries, slabs, signed[0], signed[1:].T, np.tile(1 - weights, sides))
        self._means = np.hstack([sheath.means(at, basis) for sheath in sheaths]).T  # as (slab, vector)

    def changes(self, nodes: slice, levels: Array, controls: Array) -> Array:
        constraint = self._constraint
        changes = np.zeros((nodes.stop - nodes.start, constraint.size))
        for total, node in zip(changes, range(nodes.start, nodes.stop), strict=True):
            m = constraint.steps[node]
            for end in np.flatnonzero(constraint.mix[node]).tolist():
                entries, slabs, by_means, by_controls, by_state = self._slabs[node, end]
                change = levels[m + end] @ self._picked
                change[entries] *= by_state
                change[entries] += by_means * (self._means[slabs] @ levels[m + end]) + by_controls @ controls[m]
                total += constraint.mix[node, end] * change
        return changes

    def rows(self, node: int, wanted: Array, maps: tuple[Array, Array], controls: Array) -> Array:
        """`maps` take a leg's z to the two levels, and `controls` takes it to the step's controls."""
        total = np.zeros((len(wanted), controls.shape[1]))
        for end in np.flatnonzero(self._constraint.mix[node]).tolist():
            entries, slabs, by_means, by_controls, by_state = self._slabs[node, end]
            rows = self._picked[:, wanted].T @ maps[end]
            _, here, there = np.intersect1d(wanted, entries, return_indices=True)
            rows[here] *= by_state[there, None]
            rows[here] += by_means[there, None] * self._means[slabs[there]] @ maps[end] + by_controls[there] @ controls
            total += self._constraint.mix[node, end] * rows
        return total

"""The sensors that lag, in a reduced-order model: its state a is followed by their deficits e."""

from collections.abc import Sequence

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.functional.structure import structure_of
from hpcocp.goals.readings import LaggingChiSquared
from hpcocp.goals.tracking import Tracking
from hpcocp.stepping.sweeps import Pair
from hpcocp.stepping.tangent_equation import Tangents


class ProjectedDeficits:
    """Serves those `objectives` that have a lag, along the `trajectory` of a nonlinear problem.

    Its arrays are maps from some vector z: to (a, e) at both levels of a step, and to that step's controls.
    """

    def __init__(
        self, reduced: ReducedFunctional, objectives: Sequence[Tracking], basis: Array, trajectory: Tangents | None
    ) -> None:
        self._goals = [goal for goal in objectives if isinstance(goal, LaggingChiSquared)]
        self.slots = [goal.sensor.slot for goal in self._goals]
        self._size = len(basis)
        equation = structure_of(reduced).tangent_equation
        names = [block.name for block in reduced.controls.blocks]
        self._controls = [[names.index(name) for name in goal.sensor.parameters] for goal in self._goals]
        self._rows = [reduced.team.sum(goal.sensor.at_probe(basis)) for goal in self._goals]
        # All ranks work these out together, as a map may be asked for by one alone.
        deficits = [goal.sensor.deficits(goal.inputs) for goal in self._goals]
        self._steps = []
        self._normals = []
        for m in range(equation.steps if self._goals else 0):
            levels = trajectory.levels.pair(m) if trajectory else (np.zeros(equation.level_size),) * 2
            seen = (goal.sensor.seen(m, levels, goal.inputs) for goal in self._goals)
            self._steps.append([d.jacobian(slice(m, m + 1), at)[0] for d, at in zip(deficits, seen, strict=True)])
            self._normals.append([goal.normal(m, levels) for goal in self._goals])

    def _changes(self, index: int, levels: Pair, controls: Array) -> Array:
        """Does what `Sensor.changes` does."""
        values = [self._rows[index] @ level[: self._size] for level in levels]
        return np.vstack([*values, *(level[self._size + index] for level in levels), controls[self._controls[index]]])

    def extended(self, m: int, propagator: Array, inputs: Array) -> tuple[Array, Array]:
        """Turns the maps of step m, from a and from the controls to the next a, into those for (a, e)."""
        size, count = self._size, self._size + len(self._goals)
        both = np.zeros((count, count + inputs.shape[1]))
        both[:size, :size], both[:size, count:] = propagator, inputs
        old, controls = np.split(np.eye(both.shape[1]), [count])
        for index, slopes in enumerate(self._steps[m]):
            both[size + index] = slopes @ self._changes(index, (old, both), controls)
        return both[:, :count], both[:, count:]

    def hessian(self, m: int, levels: Pair, controls: Array) -> Array:
        """Gives the Hessian in z of the readings in step m."""
        changes = [self._changes(index, levels, controls) for index in range(len(self._goals))]
        weighted = [normal @ rows for normal, rows in zip(self._normals[m], changes, strict=True)]
        return np.asarray(np.vstack(changes).T @ np.vstack(weighted))

"""A reduced-order model's steps, joined into legs: the Hessian, and the maps from the controls to each level."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.control.gathered import Gathered
from hpcocp.expr.arrays import Array
from hpcocp.fem.distance import Distance
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.deficits import ProjectedDeficits
from hpcocp.hessians.pieces import ProjectedSteps, Sum
from hpcocp.qp.condensed import CondensedHessian, Leg


class _Sample(NamedTuple):
    """A term of an objective. Its target moves by `slopes` (control, shape) times the step's controls."""

    old: float
    new: float
    mass: Sum
    objective: int
    scale: float
    slopes: tuple[tuple[float, ...], ...]


Mix = tuple[tuple[int, int, float], ...]  # in one step: a control, one of the lasting values, and its share in it
_MixedStep = tuple[Any, Mix]  # a step's key, and its mix


class Projection:
    """The state is V' a, for the basis V of the `steps`. A nonlinear problem's is at a `state`.

    A leg has z = (a, the lasting values, its own). Lasting are all but those of controls with a value for each step.
    Where sensors lag, their deficits follow a. They are the entries `slots` of a full level.
    """

    def __init__(
        self, reduced: ReducedFunctional, steps: ProjectedSteps, values_per_leg: int, state: State | None = None
    ) -> None:
        team = reduced.team
        controls = reduced.controls
        structure = structure_of(reduced)
        self._rows = structure.tangent_equation.control_rows
        self._trajectory = at = structure.tangents(state) if state else None
        self._objectives = [goal.bind(at.inputs) if at else goal for goal in structure.trackings]
        self._integrals = [goal.bind(at.inputs) for goal in structure.integrals if at and goal.observable.bends]
        self._basis = basis = steps.pieces.basis
        self._key = steps.pieces.key
        self._matrix = steps.pieces.matrix
        self._deficits = deficits = ProjectedDeficits(reduced, self._objectives, basis, at)
        self.slots = deficits.slots
        self._size = len(basis) + len(self.slots)
        self._start = np.pad(steps.start, ((0, len(self.slots)), (0, 0)))
        keys = steps.keys
        self._maps: Callable[[Any], tuple[Array, Array]] = steps.maps
        if self.slots:  # no two steps are alike
            keys = range(len(keys))
            self._maps = lambda m: deficits.extended(m, *steps.maps(steps.keys[m]))
        self._names = [block.name for block in controls.blocks]
        gathered = Gathered(controls)
        self._stepwise = np.flatnonzero([block.timing.stepwise for block in controls.blocks])
        self._firsts: Array = np.array([gathered.places(b)[0, 0] for b in controls.blocks if b.timing.stepwise], int)
        lasting = [gathered.places(block)[:, 0] for block in controls.blocks if not block.timing.stepwise]
        self._lasting = np.concatenate([np.zeros(0, int), *lasting])
        mixes = self._mixes(reduced, gathered, state.u if state else np.zeros(controls.size))
        self._steps = list(zip(keys, mixes, strict=False))
        self.leg_length = max(1, values_per_leg // len(self._stepwise)) if len(self._stepwise) else self._rows
        self._targets = {}  # the projected loads of the shapes of each target that moves, and their Gram matrix
        for index, objective in enumerate(self._objectives):
            if objective.parameters and isinstance(objective.distance, Distance):
                loads, gram = objective.distance.shape_integrals()
                self._targets[index] = (team.sum(basis @ loads.T), team.sum(gram))

    def _mixes(self, reduced: ReducedFunctional, gathered: Gathered, u: Array) -> list[Mix]:
        controls = reduced.controls
        numbers = controls.numbers(u)
        mixes: list[list[tuple[int, int, float]]] = [[] for _ in range(self._rows)]

        def add(name: str, places: Array, shares: Any) -> None:
            entries = sparse.coo_array(shares)
            columns = np.searchsorted(self._lasting, places)[entries.col]
            for m, column, share in zip(entries.row.tolist(), columns.tolist(), entries.data.tolist(), strict=True):
                mixes[m].append((self._names.index(name), column, share))

        places = {block.name: gathered.places(block)[:, 0] for block in controls.blocks}
        for block in controls.blocks:
            if not block.timing.stepwise:
                shares = block.timing.spread(numbers) if block.timing.has_knots else np.ones((self._rows, 1))
                add(block.name, places[block.name], shares)
        for name, parameter, slope in controls.by_moving_knots(u):
            add(name, places[parameter], slope)
        return [tuple(mix) for mix in mixes]

    def _samples(self, m: int) -> Iterator[_Sample]:
        for index, objective in enumerate(self._objectives):
            distance = objective.distance
            for moment, old, new, weight in objective.samples(m):
                mass = self._key(distance.mass.terms(moment, weight))
                if not isinstance(distance, Distance) or index not in self._targets:
                    yield _Sample(old, new, mass, index, 0.0, ())
                    continue
                still = np.zeros(len(self._targets[index][1]))
                slopes = [
                    distance.factor_slopes[n][moment] if n in objective.parameters else still for n in self._names
                ]
                scale = weight * distance.mass.coefficients[moment, 0]
                yield _Sample(old, new, mass, index, scale, tuple(map(tuple, slopes)))
        for integral in self._integrals:
            assert self._trajectory
            for end, diagonal in integral.curvatures(m, self._trajectory.levels.pair(m)):
                yield _Sample(1 - end, end, self._key([(1.0, sparse.diags_array(diagonal))]), -1, 0.0, ())

    def _width(self, rows: int, opening: bool) -> int:
        """Gives the length of z, up to so many steps. Nothing is carried into the `opening` leg."""
        return (0 if opening else self._size) + len(self._lasting) + rows * len(self._stepwise)

    def _inputs(self, mix: Mix, offset: int, opening: bool) -> tuple[Array, Array]:
        """Gives the columns of z that a leg's step sees, and the matrix from them to its controls."""
        first_stepwise = self._width(offset, opening)
        first_lasting = self._width(0, opening) - len(self._lasting)
        seen = sorted({column for _, column, _ in mix})
        matrix = np.zeros((len(self._names), len(seen) + len(self._stepwise)))
        for control, column, share in mix:
            matrix[control, seen.index(column)] += share
        matrix[self._stepwise, len(seen) + np.arange(len(self._stepwise))] = 1
        return np.append(first_lasting + np.array(seen, int), first_stepwise + np.arange(len(self._stepwise))), matrix

    def controls(self, values: Array) -> Array:
        """Lays these values of all controls along the steps, as (step, control)."""
        lasting = values[self._lasting]
        controls = np.zeros((len(self._steps), len(self._names)))
        for m, (_, mix) in enumerate(self._steps):
            controls[m, self._stepwise] = values[self._firsts + m]
            for control, column, share in mix:
                controls[m, control] += share * lasting[column]
        return controls

    def control_map(self, m: int, width: int) -> Array:
        """Gives the map from the z of its leg, which has this `width`, to the controls of step m."""
        columns, to_controls = self._inputs(self._steps[m][1], m % self.leg_length, m < self.leg_length)
        matrix = np.zeros((len(self._names), width))
        matrix[:, columns] = to_controls
        return matrix

    def levels(self, values: Array) -> Array:
        """Gives the coefficients under these values of all controls, as (level, vector)."""
        levels = []
        for m, ((key, _), u) in enumerate(zip(self._steps, self.controls(values), strict=True)):
            propagator, inputs = self._maps(key)
            if m == 0:
                levels.append(self._start @ u)
            levels.append(propagator @ levels[-1] + inputs @ u)
        return np.array(levels)[:, : len(self._basis)]

    def levels_transposed(self, bars: Array, size: int) -> Array:
        """Turns derivatives by the levels' coefficients and deficits into those by all `size` control values."""
        by_value = np.zeros(size)
        bar = np.zeros(self._size)
        for m, (key, mix) in reversed(list(enumerate(self._steps))):
            propagator, inputs = self._maps(key)
            bar = bar + bars[m + 1]
            by_input = bar @ inputs
            bar = bar @ propagator
            if m == 0:
                by_input += (bar + bars[0]) @ self._start
            by_value[self._firsts + m] += by_input[self._stepwise]
            for control, column, share in mix:
                by_value[self._lasting[column]] += share * by_input[control]
        return by_value

    def _propagated(self, steps: Sequence[_MixedStep], rows: int, opening: bool) -> Iterator[tuple[Array, Array]]:
        """Yields, for each step of a leg, the maps from z to both its levels."""
        state = np.eye(self._size, self._width(rows, opening)) * (not opening)
        for offset, (key, mix) in enumerate(steps):
            propagator, inputs = self._maps(key)
            columns, to_controls = self._inputs(mix, offset, opening)
            if opening and not offset:
                state[:, columns] = self._start @ to_controls
            used = self._width(offset + 1, opening)  # later controls have not acted yet
            following = np.zeros_like(state)
            following[:, :used] = propagator @ state[:, :used]
            following[:, columns] += inputs @ to_controls
            yield state, following
            state = following

    def level_maps(self, first: int, last: int) -> Iterator[tuple[Array, Array]]:
        """Yields the maps from z to both levels, for the steps from `first`, which begins a leg, to `last`."""
        rows = min(self.leg_length, self._rows - first)
        for old, new in self._propagated(self._steps[first : last + 1], rows, first == 0):
            yield old[: len(self._basis)], new[: len(self._basis)]

    def _leg(
        self, steps: Sequence[_MixedStep], samples: Sequence[Sequence[_Sample]], rows: int, opening: bool
    ) -> tuple[Array, Array]:
        """Joins steps into their Hessian in z, and the map from z to the next (a, lasting values)."""
        hessian = np.zeros((self._width(rows, opening),) * 2)
        following = np.eye(self._size, len(hessian))
        vectors = len(self._basis)
        for offset, (state, following) in enumerate(self._propagated(steps, rows, opening)):
            used = self._width(offset + 1, opening)
            if self.slots:
                m, mix = steps[offset]
                columns, to_controls = self._inputs(mix, offset, opening)
                controls = np.zeros((len(self._names), used))
                controls[:, columns] = to_controls
                hessian[:used, :used] += self._deficits.hessian(m, (state[:, :used], following[:, :used]), controls)
            for sample in samples[offset]:
                seen = sample.old * state[:vectors, :used] + sample.new * following[:vectors, :used]
                hessian[:used, :used] += seen.T @ (self._matrix(sample.mass) @ seen)
                if sample.slopes:
                    # |V' a - g' c|^2 = a' M a - 2 a' loads c + c' gram c
                    loads, gram = self._targets[sample.objective]
                    columns, to_controls = self._inputs(steps[offset][1], offset, opening)
                    slopes = np.array(sample.slopes).T @ to_controls
                    cross = sample.scale * seen.T @ (loads @ slopes)
                    hessian[:used, columns] -= cross
                    hessian[columns, :used] -= cross.T
                    hessian[np.ix_(columns, columns)] += sample.scale * slopes.T @ gram @ slopes
        count = len(self._lasting)
        return hessian, np.vstack([following, np.eye(count, len(hessian), self._width(0, opening) - count)])

    def hessian(self) -> CondensedHessian:
        """Gives the objectives' Hessian. Under pg the controls may have one more row than there are steps."""
        leg_of = cache(self._leg)
        legs = []
        for first in range(0, self._rows, self.leg_length):
            rows = range(first, min(first + self.leg_length, self._rows))
            steps = tuple(self._steps[rows.start : rows.stop])
            samples = tuple(tuple(self._samples(m)) for m in rows[: len(steps)])
            places = ([self._lasting] if first == 0 else []) + [self._firsts + m for m in rows]
            legs.append(Leg(np.concatenate(places), *leg_of(steps, samples, len(rows), first == 0)))
        return CondensedHessian(legs)

"""Tracking and terminal objectives: J = 1/2 sum over samples i of weights[i] * integral of w (v_i - z_i)^2.

v_i is the observed field, mixed from the two levels of the sample's step, and z_i the target there.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import Formula, symbol
from hpcocp.fem.distance import Blend, Blended, Distance, PointDistance
from hpcocp.fem.separated import Course
from hpcocp.goals.places import Nodes, Sums
from hpcocp.physics.term import STATE, Inputs, Map, Point, row
from hpcocp.runtime.matrix import Matrix, apply
from hpcocp.stepping.scheme import Samples, course
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.sweeps import Pair, StepSum

_FIRST = "t:first"
_LAST = "t:last"


class Sample(NamedTuple):
    """One term of the sum over time, which sees old * x[m] + new * x[m+1]."""

    moment: int
    old: float
    new: float
    weight: float


class Tracking(StepSum):
    """A least-squares objective. The `groups` are its rule in time."""

    def __init__(
        self,
        name: str,
        target: Formula,
        weight: Formula,
        place: Nodes | Sums,
        groups: Sequence[Samples],
        observable: Map,
        stepper: Stepper,
    ) -> None:
        self.name = name
        self.observable = observable
        self.place = place
        self.of_state = observable is stepper.observables[STATE]
        self._size = stepper.space.size
        self._u = parameters = stepper.starts
        self._ends_of_steps = stepper.scheme.ends_of_steps
        columns = [np.concatenate(parts) for parts in zip(*(np.broadcast_arrays(*g) for g in groups), strict=True)]
        order = np.argsort(columns[0], kind="stable")
        self._steps, self._old, self._new, self.weights, self._first, self._last = (c[order] for c in columns)
        self.times = (self._first + self._last) / 2
        self.last_step = int(self._steps.max(initial=0))
        self._starts = np.searchsorted(self._steps, np.arange(stepper.steps + 1))
        self._blends = {m: self._blend(m) for m in np.unique(self._steps).tolist()}

        self.terminal = len(self.times) == 1 and not stepper.scheme.stationary and self.weights[0] == 1
        target = target if (self._first == self._last).all() else _mean_of_ends(target)
        self.parameters = [name for name in parameters if name in target.symbols | weight.symbols]
        moments = self._course(parameters)

        def distance(weight: Formula, by: Sequence[str] = ()) -> Distance | PointDistance:
            if isinstance(place, Sums):
                return PointDistance(stepper.space, place.matrix, place.variables, target, moments, weight, by)
            return Distance(stepper.space, place.patch, target, moments, weight, by)

        self.distance = distance(weight, self.parameters)
        # The derivative by a parameter in the weight is the distance under the weight's derivative.
        self._by_weight = {
            name: distance(derivative(weight, name)) for name in self.parameters if name in weight.symbols
        }
        self._constant_weight = self.distance.mass.constant
        self.quadratic = not self._by_weight and is_affine(target, self.parameters)

    def _course(self, u: Inputs) -> Course:
        moments = course(self.times, {name: u[name] for name in self.parameters}, self._steps)
        return {**moments, _FIRST: self._first, _LAST: self._last}

    def bind(self, u: Inputs) -> Self:
        bound = super().bind(u)
        if self.parameters:
            moments = self._course(u)
            bound.distance = self.distance.along(moments)
            bound._by_weight = {name: distance.along(moments) for name, distance in self._by_weight.items()}
        return bound

    def _blend(self, m: int) -> tuple[list[int], Blend]:
        """Gives the levels that step m's samples see, the old (0) or the new (1) or both, and how they mix them."""
        moments = slice(int(self._starts[m]), int(self._starts[m + 1]))
        shares = np.column_stack([self._old[moments], self._new[moments]]).astype(float)
        sides = np.flatnonzero(shares.any(axis=0)).tolist()
        return sides, Blend(moments, shares[:, sides], self.weights[moments])

    def samples(self, m: int) -> Iterator[Sample]:
        """Yields samples with the second derivative of step m's. Two stand for many, if only their shares differ."""
        own = slice(self._starts[m], self._starts[m + 1])
        old, new, weights = self._old[own], self._new[own], self.weights[own]
        if len(weights) <= 2 or self.parameters or not self._constant_weight:
            yield from map(Sample, range(own.start, own.stop), old, new, weights)
            return
        # Cholesky's factors of the sum of weight * (old, new)' (old, new).
        slope = 0.0
        if of_old := weights @ old**2:
            slope = weights @ (old * new) / of_old
            yield Sample(own.start, 1.0, slope, of_old)
        yield Sample(own.start, 0.0, 1.0, float(weights @ (new - slope * old) ** 2))

    def _point(self, m: int, side: int, levels: Pair) -> Point:
        return Point(levels[side], self._u, m, self._ends_of_steps[m, side])

    def observed(self, moment: int, x: Array) -> Array:
        """Gives the observed field of a state at a sample's time."""
        return self.observable.value(Point(x, self._u, int(self._steps[moment]), self.times[moment]))

    def _seen(self, m: int, levels: Pair) -> list[Array]:
        return [self.observable.value(self._point(m, side, levels)) for side in self._blends[m][0]]

    def value(self, m: int, levels: Pair) -> float:
        return self.distance.blended(self._blends[m][1], self._seen(m, levels)).value / 2 if m in self._blends else 0.0

    def bias(self, level: Callable[[int], Array]) -> float:
        """Gives this rank's part of the sum over i of weights[i] * integral of w (v_i - z_i)."""
        blended = (
            self.distance.blended(blend, self._seen(m, (level(m), level(m + 1))))
            for m, (_, blend) in self._blends.items()
        )
        return float(sum(np.sum(seed) for step in blended for seed in step.by_fields))

    def derivative(self, m: int, levels: Pair, bars: Pair, gradient: Inputs) -> float:
        if m not in self._blends:
            return 0.0
        blend = self._blends[m][1]
        seen = self._seen(m, levels)
        blended = self.distance.blended(blend, seen)
        self._pull_back(m, blended, levels, bars, gradient)
        for name, distance in self._by_weight.items():
            row(gradient[name], m)[0] += distance.blended(blend, seen).value / 2
        return blended.value / 2

    def curvature(self, m: int, levels: Pair, tangents: Pair, du: Inputs, bars: Pair, product: Inputs) -> None:
        """Adds Gauss-Newton's second derivative along a tangent, in which the weight counts as fixed."""
        if m not in self._blends:
            return
        sides, blend = self._blends[m]
        if self.of_state and isinstance(self.distance, Distance) and not self.parameters:
            # Products with the Hessian spend most of their time here, so the usual case takes no maps.
            state = slice(self._size)
            for index, shares, weight, change in blend.terms([tangents[side][state] for side in sides]):
                weighted = apply(self.distance.mass.terms(index, weight), change)
                for side, share in zip(sides, shares, strict=True):
                    bars[side][state] += weighted if share == 1 else share * weighted
            return
        moved = {name: row(du[name], m)[0] for name in self.parameters}
        changes = [self.observable.jvp(self._point(m, side, levels), Point(tangents[side], du, m)) for side in sides]
        self._pull_back(m, self.distance.blended(blend, changes, moved), levels, bars, product)

    def gram(self, m: int, levels: Pair, tangents: Pair, units: Sequence[Inputs]) -> Array:
        """Gives this rank's `curvature` between each two tangents. They are rows, and go with the `units`."""
        if m not in self._blends:
            return np.zeros((len(units), len(units)))
        sides, blend = self._blends[m]
        support = self.distance.support

        def seen(side: int) -> Array:
            if self.of_state:
                return tangents[side][:, : self._size][:, support]
            at = self._point(m, side, levels)
            changes = (at._replace(x=dx, u=du) for dx, du in zip(tangents[side], units, strict=True))
            return np.array([self.observable.jvp(at, change)[support] for change in changes])

        moved = np.array([[row(du[name], m)[0] for name in self.parameters] for du in units])
        return self.distance.gram(blend, [seen(side) for side in sides], moved)

    def _pull_back(self, m: int, blended: Blended, levels: Pair, bars: Pair, total: Inputs) -> None:
        for side, seed in zip(self._blends[m][0], blended.by_fields, strict=True):
            self.observable.vjp(self._point(m, side, levels), seed, Point(bars[side], total, m))
        for name, slope in blended.by_parameter.items():
            row(total[name], m)[0] += slope

    @property
    def separates(self) -> bool:
        """Whether its second derivative is a sum of fixed pieces, with factors that may vary in time."""
        target_separates = bool(self.distance.shapes or not self.parameters)
        return self.of_state and target_separates and not self.distance.mass.source.rest

    @property
    def projects(self) -> bool:
        """Whether a reduced-order model of the state gives its second derivative."""
        return self.separates

    def tridiagonal(self) -> list[tuple[Matrix, Array, Array]]:
        """Gives the second derivative by the levels as fixed matrices, each times a tridiagonal one in time.

        Each comes with that one's diagonal, and the diagonal beside it.
        """
        mass = self.distance.mass
        steps = len(self._starts) - 1
        pieces = []
        for matrix, factors in zip(mass.source.pieces, mass.coefficients.T * self.weights, strict=True):
            of_old = np.bincount(self._steps, factors * self._old**2, steps)
            of_new = np.bincount(self._steps, factors * self._new**2, steps)
            of_both = np.bincount(self._steps, factors * self._old * self._new, steps)
            pieces.append((matrix, np.append(of_old, 0) + np.append(0, of_new), of_both))
        return pieces


def _mean_of_ends(target: Formula) -> Formula:
    if "t" not in target.symbols:
        return target
    first, last = (target.substitute({"t": symbol(name)}) for name in (_FIRST, _LAST))
    return (first * 0.5 + last * 0.5).labelled(target.key)

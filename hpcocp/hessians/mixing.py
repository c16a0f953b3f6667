"""Newton's steps with a rough model, each from the best mix of the last iterates.

The gradient is affine in the control, so a mix of iterates has a known gradient, and costs no sweep. The mix is the one
of least objective. Once the active bounds have settled, that makes the steps those of conjugate gradients, with the
model as the preconditioner.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, stationarity_of
from hpcocp.hessians.low_rank_problem import LowRankProblem

_SINGLE_PRECISION = 1e-5  # of a step's energy: a mix of steps that has less is round-off
_FALL = 0.7  # of the damping in a step, at most: one step sees only a part of what the model misses
_VALUES_AT_ONCE = 32_768


class _Memory:
    """The last steps, and what they did to the gradient.

    They are scaled so that the cost's Hessian is the identity, and to unit length. Single precision will then do.
    """

    def __init__(self, reduced: ReducedFunctional, depth: int) -> None:
        self._team = reduced.team
        self._controls = controls = reduced.controls
        self._root = controls.flat(lambda block: np.sqrt(block.cost * block.space_weights))
        for block, root in controls.each(self._root):
            root *= np.sqrt(block.time_weights)[:, None]
        self._steps, self._changes = np.empty((2, depth, controls.size), np.float32)
        self._energies = np.zeros((depth, depth))  # steps' H steps
        self.count = 0

    def _scaled(self, gradient: Array) -> Array:
        scaled = self._controls.times_metric(gradient, -1)
        scaled *= self._root
        return scaled

    def add(self, before: Iterate, after: Iterate) -> None:
        step = after.u - before.u
        step *= self._root
        if not (length := math.sqrt(self._team.dot(step, step))):
            return
        place = self.count % len(self._steps)
        self.count += 1
        np.divide(step, length, out=self._steps[place], casting="same_kind")
        change = self._scaled(np.subtract(after.gradient, before.gradient, out=step))
        np.divide(change, length, out=self._changes[place], casting="same_kind")
        steps = self._steps[: self.count]
        energies = sum((steps[:, part].astype(float) @ change[part] for part in self._parts()), np.zeros(len(steps)))
        self._energies[place, : len(steps)] = self._energies[: len(steps), place] = self._team.sum(energies) / length

    def _parts(self) -> list[slice]:
        return [slice(first, first + _VALUES_AT_ONCE) for first in range(0, self._controls.size, _VALUES_AT_ONCE)]

    def best_mix(self, at: Iterate, stiffness: float) -> tuple[Array, Array]:
        """Gives the control of least objective that the steps reach from an iterate, and its gradient.

        A bound that holds a value takes up its gradient, and acts as a spring of this `stiffness` times the cost.
        """
        steps, changes = self._steps[: self.count], self._changes[: self.count]
        count = len(steps)
        blocked = self._controls.blocked(at.u, at.gradient)
        pull = self._scaled(at.gradient)
        pull *= ~blocked
        slopes, springs = np.zeros(count), np.zeros((count, count))
        for part in self._parts():
            slopes += steps[:, part].astype(float) @ pull[part]
            if self._controls.bounded:
                springs += (steps[:, part] * blocked[part]) @ steps[:, part].T
        hessian = self._energies[:count, :count] + stiffness * self._team.sum(springs)
        slopes = self._team.sum(slopes)
        shares = self._team.on_root(lambda: _least(hessian, slopes))
        size = np.abs(shares).max() or 1.0
        shares = (shares / size).astype(np.float32)
        factor = np.divide(size, self._root, out=pull)
        u = (shares @ steps) * factor
        u += at.u
        factor *= shares @ changes
        gradient = self._controls.times_metric(factor)
        gradient += at.gradient
        return u, gradient


def _least(hessian: Array, slopes: Array) -> Array:
    """Minimises a quadratic in the directions that round-off has not made flat."""
    scales = np.maximum(np.diag(hessian), 1.0) ** -0.5  # the cost alone gives a unit step the energy 1
    values, vectors = np.linalg.eigh(scales[:, None] * hessian * scales)
    kept = values > _SINGLE_PRECISION
    vectors = scales[:, None] * vectors[:, kept]
    return np.asarray(-vectors @ (slopes @ vectors / values[kept]))


class MixedNewton(ABC):
    """A NewtonModel whose steps are mixed. A subclass brings the model.

    It mixes as many steps as hold `mixed_values`, within `depths`. Such steps are uneven, so they count as poor only
    if `patience` of them have not brought the optimality down to the share `progress`, or `setbacks` in a row have
    raised the objective.

    What the model leaves out of the Hessian, it makes up for by `_damping` times the cost.
    """

    def __init__(
        self,
        reduced: ReducedFunctional,
        mixed_values: float = 1e7,
        depths: tuple[int, int] = (3, 40),
        patience: int = 20,
        progress: float = 0.7,
        setbacks: int = 4,
    ) -> None:
        self._reduced = reduced
        self._controls = reduced.controls
        self._memory = _Memory(reduced, int(np.clip(mixed_values // reduced.team.sum(self._controls.size), *depths)))
        self._patience, self._progress, self._most_setbacks = patience, progress, setbacks
        self._damping = 1.0
        self._centre: Array | None = None  # of the last step
        self._contraction: float | None = None  # in the last step
        self._size = math.inf  # the stationarity before it
        self._record = math.inf  # the stationarity at the last progress,
        self._idle = 0  # and the steps since
        self._setbacks = 0

    @abstractmethod
    def _minimum(self, at: Iterate, centre: Array, gradient: Array, size: float, accuracy: float) -> Array:
        """Minimises the model that has this gradient at `centre`. The iterate's stationarity is `size`."""

    @abstractmethod
    def grow(self, at: Iterate) -> bool:
        """Tells whether the model has become better."""

    @property
    def good_contraction(self) -> float:
        return math.inf if self._idle < self._patience else self._progress

    def propose(self, at: Iterate, accuracy: float) -> tuple[Array, float]:
        self._size = stationarity_of(self._reduced, at)
        self._record = self._record if self._idle else self._size
        centre, gradient = at.u, at.gradient
        if self._memory.count:
            centre, gradient = self._memory.best_mix(at, self._damping)
        self._centre = centre
        return self._minimum(at, centre, gradient, self._size, accuracy), math.inf

    def _hear(self, before: Iterate, after: Iterate) -> None:
        """Remembers the step. Off the bounds the model expected no gradient, so that shows the curvature it missed."""
        assert self._centre is not None
        controls = self._controls
        step = after.u - self._centre
        self._centre = None
        for block, values, change in controls.each(after.u, step) if controls.bounded else ():
            change *= (block.lower < values) & (values < block.upper)
        missed = controls.dot(step, after.gradient) / (controls.dot(step, step, power=1) or math.inf)
        self._damping = self._reduced.team.broadcast(max(self._damping + missed, _FALL * self._damping, 1.0))
        del step
        self._memory.add(before, after)

    def learn(self, before: Iterate, after: Iterate) -> None:
        self._hear(before, after)
        size = stationarity_of(self._reduced, after)
        self._contraction = size / self._size
        self._idle = 0 if size < self._progress * self._record else self._idle + 1
        self._setbacks = 0

    def recover(self, before: Iterate, after: Iterate) -> bool:
        self._hear(before, after)
        self._contraction = 1.0
        self._setbacks += 1
        return self._setbacks < self._most_setbacks

    def restart(self, stiffening: float = 1) -> None:
        """Forgets the steps so far, and multiplies the damping by `stiffening`."""
        self._damping *= stiffening
        self._memory.count = self._idle = self._setbacks = 0
        self._contraction = None

    def improve(self, at: Iterate) -> bool:
        self.restart()
        return self.grow(at)


class LowRankNewton(MixedNewton):
    """The steps of a model whose Hessian is the cost plus R' R, with an R of few rows. A subclass finds R."""

    _problem: LowRankProblem

    @property
    def largest_gain(self) -> float:
        return float(self._problem.gains.max(initial=0))

    def _minimum(self, at: Iterate, centre: Array, gradient: Array, size: float, accuracy: float) -> Array:
        share = max(accuracy, 1e-3 * (self._contraction or 0))  # far better than the last step was
        return self._problem.minimum(centre, gradient, share * size, self._damping)

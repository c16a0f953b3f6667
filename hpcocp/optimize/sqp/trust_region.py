"""A box about the current control in which a nonlinear model's linearisation is trusted.

Each value may move by a common factor times its own size, so the box does not depend on the controls' units. There is
none until a step has failed.
"""

import numpy as np

from hpcocp.control.gathered import Gathered
from hpcocp.expr.arrays import Array

_COLLAPSED = 1e-10


class TrustRegion:
    """No value of a parameter counts as smaller than `small_value` times the largest. `lower` has their bounds."""

    def __init__(self, gathered: Gathered, lower: Array, small_value: float = 0.1) -> None:
        self._small_value = small_value
        self._blocks = [(block.table.type == "parameter", gathered.places(block).ravel()) for block in gathered.blocks]
        self._strides = [(block.stride, gathered.places(block).ravel()) for block in gathered.blocks if block.stride]
        self._may_vanish = lower <= 0
        self._largest = np.zeros(gathered.size)  # of each value, where steps have begun
        self._factor = np.inf
        self._first_step = np.zeros(gathered.size)

    @property
    def share(self) -> float:
        return min(self._factor, 1.0)

    @property
    def collapsed(self) -> bool:
        return self._factor < _COLLAPSED

    def _sizes(self, u: Array) -> Array:
        """A parameter bends the model on the scale of its value. Of other controls only the first step tells.

        A parameter that may be 0 must be able to get there and away, so its earlier values and that step count too.
        """
        sizes = np.empty_like(u)
        for is_parameter, places in self._blocks:
            largest = np.abs(u[places]).max(initial=0)
            wanted = np.abs(self._first_step[places]).max(initial=0)
            floor = self._small_value * largest if is_parameter and largest else max(largest, wanted)
            if is_parameter and self._may_vanish[places].any():
                floor = max(floor, self._small_value * max(self._largest[places].max(), wanted))
            sizes[places] = np.maximum(np.abs(u[places]), floor or np.inf)
        for stride, places in self._strides:
            sizes[places] = stride
        return sizes

    def length(self, u: Array, step: Array) -> float:
        """Measures a step against the values' sizes. It is infinite if one that has no size moves."""
        sizes = self._sizes(u)
        return np.inf if step[np.isinf(sizes)].any() else float(np.abs(step / sizes).max())

    def _extent(self, u: Array, step: Array) -> float:
        """Gives the factor of the least box that holds the step. Until there is a box, the step sets the sizes."""
        if self._factor == np.inf:
            self._first_step = step
        return float(np.abs(step / self._sizes(u)).max())

    def radius(self, u: Array) -> Array:
        return np.asarray(self._factor * self._sizes(u))

    def around(self, u: Array, step: Array) -> Array:
        """Gives the radius of the least box that holds the step."""
        length = self._extent(u, step)
        sizes = self._sizes(u)
        return np.asarray(length * np.where(np.isfinite(sizes), sizes, 0))

    def metric(self, u: Array, step: Array) -> Array:
        """Gives the diagonal in which a control counts as 1 if all its values move to the edge of `around`."""
        radius = self.around(u, step)
        squares = np.where(radius > 0, radius**2, np.inf)
        for _, places in self._blocks:
            squares[places] *= len(places)
        return np.asarray(1 / squares)

    def restricts(self, u: Array, step: Array) -> bool:
        return bool((np.abs(step) >= 0.99 * self.radius(u)).any())

    def widen(self, grow: float = 4) -> None:
        self._factor *= grow

    def restart(self, u: Array, failed: Array) -> None:
        """Begins again at u, from where the step `failed` has led nowhere."""
        self._factor = np.inf
        self.update(u, failed, 0.0)

    def update(self, u: Array, step: Array, ratio: float, has_shrunk: bool = False, shrink: float = 0.25) -> None:
        """Follows algorithm 4.1 of Nocedal and Wright, by the `ratio` of the actual to the predicted gain.

        The region grows faster after an exact prediction, but not back to a size that `has_shrunk` in this very step.
        """
        self._largest = np.maximum(self._largest, np.abs(u))
        if not ratio >= 1 / 4:
            # After a step that has failed, no value moves by more than its size.
            self._factor = min(shrink * self._extent(u, step), 4.0 if ratio > 0 else 1.0)
        elif ratio > 3 / 4 and self.restricts(u, step):
            self.widen(2 if has_shrunk else 4 if abs(ratio - 1) < 0.05 else 2.5)

"""How far a step may move the gathered controls, and the control that it leads to."""

import numpy as np

from hpcocp.control.gathered import Gathered
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional

_UNBOUNDED = 1e8  # times its typical size: a control that goes so far goes on for ever


class Moves:
    """A nonlinear step moves a costless control without bounds by at most `first_reach` typical sizes."""

    def __init__(self, reduced: ReducedFunctional, gathered: Gathered, first_reach: float = 100) -> None:
        self._controls = controls = reduced.controls
        self._gathered = gathered
        self._first_reach = first_reach if reduced.nonlinearity else None
        self._lower = gathered.gather(controls.lower)
        self._upper = gathered.gather(controls.upper)
        self._reference = gathered.gather(controls.reference)
        typical = gathered.gather(controls.flat(lambda block: block.typical if block.costless else np.inf))
        self._reach = np.where(np.isfinite(self._upper - self._lower), np.inf, typical)  # of what nothing else holds

    def box(self, u: Array, radius: Array) -> tuple[Array, Array]:
        """Gives the bounds of a step from u."""
        if self._first_reach:
            radius = np.minimum(radius, self._first_reach * (self._reach + np.abs(u)))
        return np.maximum(self._lower - u, -radius), np.minimum(self._upper - u, radius)

    def moved(self, u: Array, change: Array) -> Array:
        """Gives this rank's part of u + change. Round-off must not leave a value a hair off its bound."""
        moved = np.where(change <= self._lower - u, self._lower, u + change)
        moved = np.where(change >= self._upper - u, self._upper, moved)
        if self._controls.sparse:
            moved = np.where(change == self._reference - u, self._reference, moved)
        for block in self._gathered.blocks:
            places = self._gathered.places(block)
            if (np.abs(moved[places]) > _UNBOUNDED * self._reach[places]).any():
                raise InputError(
                    f"control.{block.name}: the objective falls without end as it grows. Give it bounds, or a cost."
                )
        return self._controls.clip(self._gathered.scatter(moved))

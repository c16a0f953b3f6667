"""What equipment gives so that goals can look at its numbers, such as a pipe's pressure drop."""

from typing import Protocol

from hpcocp.expr.arrays import Array
from hpcocp.physics.term import Point


class Gauge(Protocol):
    """A number at each of `count` places, as a function of a level and the controls.

    All ranks call its methods, and have the same values and seeds. It stands for the greatest of its places.
    """

    count: int

    def value(self, at: Point) -> Array: ...

    def jvp(self, at: Point, change: Point) -> Array:
        """Gives the Jacobian times `change`."""

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        """Adds the transposed Jacobian times `seed` to `total`. Only rank 0 adds a derivative by a single number."""

"""The axis of a heater, as a function of the parameter controls.

Derivatives by those are taken by a complex step: f(p + i STEP) = f(p) + i STEP f'(p), to round-off. So whatever
follows from the points is written without abs, norm or max, and makes its choices by the real part alone.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array, clipped
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import Variables, symbols_of
from hpcocp.mesh.mesh import Mesh

STEP = 1e-30


def dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", a, b))


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def summed(groups: Array, values: Array, count: int) -> Array:
    """Adds up the rows of each group."""
    total = np.zeros((count, *values.shape[1:]), values.dtype)
    np.add.at(total, groups, values)
    return total


def from_legs(points: Array, starts: Array, ends: Array) -> Array:
    """Gives the vectors to the points from the nearest points of the legs. All three broadcast."""
    along = ends - starts
    squares = dot(along, along)
    shares = clipped(dot(points - starts, along) / np.where(squares.real > 0, squares, 1), 0, 1)
    return np.asarray(points - starts - shares[..., None] * along)


def from_path(places: Array, points: Array) -> Array:
    """Gives the squares of the places' distances from a polyline."""
    least = np.full(len(places), np.inf, points.dtype)
    for start, end in zip(points[:-1], points[1:], strict=True):
        vectors = from_legs(places, start, end)
        squares = dot(vectors, vectors)
        least = np.where(squares.real < least.real, squares, least)
    return least


class Axis:
    """A polyline in the mesh's own axes. In 2D it has one leg, whose two ends are the same point.

    `nominal` has its points at the parameters that the case declares. `names` are the controls that move them.
    """

    def __init__(self, mesh: Mesh, control: Control, defaults: Variables) -> None:
        assert control.path and control.diameter
        self.key = key = f"control.{control.name}.path"
        self.radius = control.diameter / 2
        self.dimension = mesh.dimension
        if mesh.dimension == 1:
            raise InputError(f"{key}: needs a mesh in 2D or 3D. In 1D, give a shape with normalize = true.")
        if any(len(point) != mesh.dimension for point in control.path):
            raise InputError(f"{key}: a point on this mesh has the coordinates {mesh.axis_names()}.")
        if mesh.dimension == 2 and len(control.path) > 1:
            raise InputError(f"{key}: in 2D a heater crosses the plane at one point. Give each a control of its own.")
        if mesh.dimension == 3 and len(control.path) < 2:
            raise InputError(f"{key}: in 3D it needs two points at least, which are the heater's ends.")
        self.formulas = [formula for point in control.path for formula in point] * (4 - mesh.dimension)
        self.names = sorted(symbols_of(self.formulas))
        self._slopes = {name: [derivative(formula, name) for formula in self.formulas] for name in self.names}
        self._defaults = defaults
        self.nominal = self.points(defaults)
        if mesh.axisymmetric and self.nominal[0, 0] < 0.95 * self.radius and self.stays(0, np.array([1.0, 0])):
            raise InputError(f"{key}: is a ring, which must clear the axis. Mesh a heater on the axis as a region.")
        legs = np.diff(self.nominal, axis=0)
        if mesh.dimension == 3 and lengths(legs).min() <= mesh.tolerance:
            raise InputError(f"{key}: has the same point twice in a row. Remove one.")
        self.tangents = legs / np.maximum(lengths(legs), mesh.tolerance)[:, None]

    def points(self, variables: Variables) -> Array:
        return np.array([formula.finite(variables) for formula in self.formulas], float).reshape(-1, self.dimension)

    def moves(self, variables: Variables, name: str) -> Array:
        """Gives the derivative of the points by a parameter."""
        slopes = [slope.finite(variables) for slope in self._slopes.get(name, ())] or np.zeros(len(self.formulas))
        return np.array(slopes, float).reshape(-1, self.dimension)

    def stays(self, index: int, directions: Array) -> Array:
        """Tells of each direction whether no control moves this point along it."""
        moves = np.array([self.moves(self._defaults, name)[index] for name in self.names]).reshape(-1, self.dimension)
        return np.asarray((np.abs(directions @ moves.T) <= 1e-6 * lengths(moves)).all(axis=-1))

    def slopes(self, function: Callable[[Array], Array], variables: Variables, names: Sequence[str]) -> Array:
        """Differentiates a function of the points by each of these parameters."""
        points = self.points(variables)
        return np.array([function(points + 1j * STEP * self.moves(variables, name)).imag / STEP for name in names])

"""Controls whose shape depends on the state, as an induction coil's does: F = -u b(x). `shapes.py` has b."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.physics.setting import Setting
from hpcocp.physics.shapes import Shape, ShapeAt
from hpcocp.physics.term import Account, Inflow, Inputs, Jacobian, Point, Projector, Term, row
from hpcocp.runtime.matrix import Matrix, from_entries


def shaped_loads(setting: Setting) -> Iterator[Term | Inflow]:
    yield Inflow(ZERO)  # the range of the state counts the heat of all controls
    for control in setting.tables.control:
        if fields_in(control.shape):
            yield ShapedLoad(Shape(setting, control))


class ShapedLoad:
    """A `Term`. The control that it belongs to is one of its parameters."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.name = shape.control.name
        self.account: Account | None = ("controls", self.name)
        self.parameters: Sequence[str] = [self.name, *shape.parameters]
        self.complete = not shape.control.normalize and shape.fields.keys() == {T.value}

    def moments(self, at: Point) -> list[tuple[float, ShapeAt]]:
        """Gives the weights and the shapes of b's mean over a rough step, or else b at the point's time."""
        times, weights = np.array([at.t]), np.ones(1)
        if at.window and "t" in self.shape.control.shape.symbols:
            times, in_mean, in_slope = at.window.few
            weights = in_mean + at.window.tilt * in_slope
        numbers = at.numbers(self.shape.parameters)
        return [(w, self.shape.at({**numbers, "t": t}, at.x)) for t, w in zip(times, weights, strict=True)]

    def value(self, at: Point) -> Array:
        return np.asarray(-row(at.u[self.name], at.step)[0] * sum(w * taken.load for w, taken in self.moments(at)))

    def linearised(self, at: Point) -> "ShapedJacobian":
        return ShapedJacobian(self, at)


class ShapedJacobian(Jacobian):
    """By the state it is -u (S - b s'). S is the mass matrix with the coefficient dg/dT / I, and s has its row sums.

    Only S is assembled. The rest has rank one, so it costs the iterations around a factorisation one more step.
    """

    def __init__(self, term: ShapedLoad, at: Point) -> None:
        self._term = term
        self._shape = term.shape
        self._space = term.shape.space
        self._step = at.step
        self._u = row(at.u[term.name], at.step)[0]
        self._moments = term.moments(at)

    def _by_fields(self, taken: ShapeAt, dx: Array) -> Array:
        changes = (taken.slope(name) * (taken.samples @ self._shape.part(dx, name)) for name in self._shape.fields)
        return np.asarray(sum(changes))

    def jvp(self, dx: Array | None, du: Inputs | None) -> Array:
        total = np.zeros(self._space.size)
        for weight, taken in self._moments:
            relative = 0.0 if dx is None else self._by_fields(taken, dx)
            if du:
                relative += sum(taken.slope(name) * row(du[name], self._step)[0] for name in self._shape.parameters)
                total -= weight * row(du[self._term.name], self._step)[0] * taken.load
            total -= weight * self._u * taken.change(relative)
        return total

    def vjp(self, seed: Array, bar: Array, gradient: Inputs | None) -> None:
        for weight, taken in self._moments:
            at_points = -weight * self._u * taken.change_transposed(seed)
            for name in self._shape.fields:
                self._shape.part(bar, name)[:] += taken.samples.transposed(taken.slope(name) * at_points)
            if gradient:
                row(gradient[self._term.name], self._step)[0] -= weight * taken.load @ seed
                for name in self._shape.parameters:
                    row(gradient[name], self._step)[0] += taken.slope(name) @ at_points

    def _coefficients(self, response: Array) -> Iterator[tuple[ShapeAt, Array]]:
        """Gives the coefficient of -u S, at the points of each moment."""
        return ((taken, -weight * self._u * self._by_fields(taken, response)) for weight, taken in self._moments)

    def assembled(self, response: Array, symmetric: bool) -> Matrix:
        space = self._space
        parts = (taken.samples.mass(np.maximum(c, 0) if symmetric else c) for taken, c in self._coefficients(response))
        local = sparse.coo_array(sum(parts))
        rows, columns = space.global_index[local.row], space.global_index[local.col]
        return Matrix(space.team, from_entries(space.team, (space.size,) * 2, rows, columns, local.data), True)

    def add_weights(self, response: Array, scale: float, total: Array) -> None:
        for taken, coefficient in self._coefficients(response):
            total += scale * np.abs(taken.samples.load(np.maximum(coefficient, 0)))

    def projected(self, projector: Projector) -> Array:
        basis = projector.basis
        local = np.array([self._space.with_ghosts(vector) for vector in basis])
        total = np.zeros((len(basis),) * 2)
        for taken, coefficient in self._coefficients(np.ones(self._space.size)):
            total += local @ (taken.samples.mass(coefficient) @ local.T)
            if taken.normalizes:
                total -= np.outer(self._space.team.sum(basis @ taken.load), basis @ taken.samples.load(coefficient))
        return total

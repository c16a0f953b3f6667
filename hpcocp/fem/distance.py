"""The weighted L2 distance between a finite element function v and a formula z: D = integral of w (v - z)^2."""

import copy
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ONE, ZERO, Formula, Variables
from hpcocp.expr.separate import separate
from hpcocp.fem.assembly import AtNodes, Integrand, assemble_matrix
from hpcocp.fem.forms import chunks, data_degree
from hpcocp.fem.separated import Course, Separated, moment, tabulate
from hpcocp.fem.space import Space
from hpcocp.mesh.mesh import Patch
from hpcocp.runtime.matrix import Matrix, apply, from_entries


class Measured(NamedTuple):
    """This is one rank's part of D, and of the derivatives of D/2 by v and by each parameter in the target."""

    value: float
    by_vector: Array
    by_parameter: Mapping[str, float]


class Blend(NamedTuple):
    """A weighted sum of D over some `moments`, at each of which v mixes the same one or two fields."""

    moments: slice
    shares: Array  # (moment, field)
    weights: Array

    def terms(self, fields: Sequence[Array]) -> Iterator[tuple[int, list[float], float, Array]]:
        """Yields each moment with its shares, its weight and its v."""
        for index, (shares, weight) in enumerate(zip(self.shares.tolist(), self.weights.tolist(), strict=True)):
            first, *others = (f if share == 1 else share * f for share, f in zip(shares, fields, strict=True) if share)
            yield self.moments.start + index, shares, weight, sum(others, first)


class Blended(NamedTuple):
    """This is what `Measured` is, for a Blend: it has a derivative by each field."""

    value: float
    by_fields: Sequence[Array]
    by_parameter: Mapping[str, float]


class TargetShapes:
    """These are the shapes g_j of a target z = sum of c_j(t) g_j(x), under a weight w(x).

    With the interpolants I g_j, their errors e_j = I g_j - g_j, and gap = v - sum of c_j I g_j:

        D = gap' M gap + 2 gap . (sum of c_j error_loads[j]) + c' error_gram c.

    So nothing is evaluated on the mesh again, and a small distance does not drown in the round-off of large terms.
    """

    def __init__(self, space: Space, patch: Patch, shapes: list[Formula], weight: Formula) -> None:
        self.interpolants = np.empty((len(shapes), space.size))
        for interpolant, shape in zip(self.interpolants, shapes, strict=True):
            # Any finite value serves where the target has none, as at a node outside the patch.
            interpolant[:] = np.nan_to_num(shape.evaluate(space.at_nodes), nan=0, posinf=0, neginf=0)
        self.has_errors = any(shape.space_symbols for shape in shapes)
        if not self.has_errors:
            return
        local = [space.with_ghosts(interpolant) for interpolant in self.interpolants]
        loads = np.zeros((len(shapes), space.local_size))
        self.error_gram = np.zeros((len(shapes), len(shapes)))
        with space.team.together():
            for cells in chunks(space, patch, data_degree(space)):
                weights = cells.weights * cells.evaluate(weight, {})
                pairs = zip(local, shapes, strict=True)
                errors = np.array([cells.interpolate(v) - cells.evaluate(shape, {}) for v, shape in pairs])
                self.error_gram += np.tensordot(errors * weights, errors, axes=((1, 2), (1, 2)))
                for load, error in zip(loads, errors, strict=True):
                    cells.add_load(load, weights * error)
        self.error_loads = np.array([space.accumulate(load) for load in loads])


class Distance:
    """This measures D at the moments of a course.

    It is differentiated by the `parameters`, where they stand in the target.
    If the target and the weight split into factors of time and of space, it has `shapes`; else it takes quadrature.
    """

    def __init__(
        self,
        space: Space,
        patch: Patch,
        target: Formula,
        course: Course,
        weight: Formula = ONE,
        parameters: Collection[str] = (),
    ) -> None:
        self._space = space
        self._patch = patch
        self._target = target
        self._weight = weight
        self.support = slice(None)  # the nodes that `gram` takes
        self._parameters = list(parameters)
        self._target_slopes = {name: derivative(target, name) for name in parameters if name in target.symbols}
        self._masses = Separated(space, [Integrand(weight, patch)], assemble_matrix)
        terms, rest = separate(target)
        weight_terms, weight_rest = separate(weight)
        splits = rest == weight_rest == ZERO and len(weight_terms) == 1
        self.shapes = TargetShapes(space, patch, [g for _, g in terms], weight_terms[0][1]) if splits else None
        self._time_factors = [c for c, _ in terms] if splits else []
        self._tabulate(course)

    def _tabulate(self, course: Course) -> None:
        self._course = course
        self.mass = self._masses.along(course)
        self._factors = tabulate(self._time_factors, course)
        self.factor_slopes = {
            name: tabulate([derivative(c, name) for c in self._time_factors], course) for name in self._target_slopes
        }

    def along(self, course: Course) -> Self:
        """Gives the same distance at other moments, or for other parameters."""
        other = copy.copy(self)
        other._tabulate(course)
        return other

    def measure(self, index: int, vector: Array) -> Measured:
        if self.shapes:
            return self._by_shapes(index, vector, self._factors[index])
        return self._by_quadrature(index, vector, self._target)

    def curvature(self, index: int, change: Array, parameters: Mapping[str, float]) -> Measured:
        """Measures a change of v against that of the target.

        The derivatives are Gauss-Newton's Hessian of D/2 times both.
        """
        if not self._target_slopes:
            return Measured(np.nan, apply(self.mass.terms(index), change), {})
        if self.shapes:
            factors = np.sum([slopes[index] * parameters[name] for name, slopes in self.factor_slopes.items()], axis=0)
            return self._by_shapes(index, change, factors)
        target = sum((slope * parameters[name] for name, slope in self._target_slopes.items()), ZERO)
        return self._by_quadrature(index, change, target.labelled(self._target.key))

    def blended(self, blend: Blend, fields: Sequence[Array], moved: Mapping[str, float] | None = None) -> Blended:
        """Sums `measure` over a blend; or `curvature`, if the fields are changes and the parameters have `moved`."""
        value = 0.0
        by_fields: list[Any] = [None] * len(fields)
        by_parameter = dict.fromkeys(self._target_slopes, 0.0)
        for index, shares, weight, v in blend.terms(fields):
            measured = self.measure(index, v) if moved is None else self.curvature(index, v, moved)
            value += weight * measured.value
            for field, share in enumerate(shares):
                if share:
                    part = weight * share * measured.by_vector
                    by_fields[field] = part if by_fields[field] is None else by_fields[field] + part
            for name, slope in measured.by_parameter.items():
                by_parameter[name] += weight * slope
        return Blended(value, by_fields, by_parameter)

    def gram(self, blend: Blend, changes: Sequence[Array], moved: Array) -> Array:
        """Gives this rank's part of D/2's Hessian between each two rows of the fields' `changes` and of `moved`."""
        names = self._parameters
        moves = [dict(zip(names, move, strict=True)) for move in moved]
        total = np.zeros((len(moved), len(moved)))
        for index, _, weight, rows in blend.terms(changes):
            measured = [self.curvature(index, row, move) for row, move in zip(rows, moves, strict=True)]
            by_parameter = np.array([[each.by_parameter.get(name, 0.0) for name in names] for each in measured])
            total += weight * (rows @ np.array([each.by_vector for each in measured]).T + moved @ by_parameter.T)
        return total

    def _by_shapes(self, index: int, vector: Array, factors: Array) -> Measured:
        shapes = self.shapes
        assert shapes
        scale = self.mass.coefficients[index, 0]
        gap = vector - np.dot(factors, shapes.interpolants)
        by_vector = apply(self.mass.terms(index), gap)
        value = gap @ by_vector
        if shapes.has_errors:
            correction = np.dot(scale * factors, shapes.error_loads)
            value += 2 * (gap @ correction) + scale * (factors @ shapes.error_gram @ factors)
            by_vector += correction
        if not self.factor_slopes:
            return Measured(float(value), by_vector, {})
        by_factors = -(shapes.interpolants @ by_vector)
        if shapes.has_errors:
            by_factors += scale * (shapes.error_loads @ gap + shapes.error_gram @ factors)
        by_parameter = {name: float(slopes[index] @ by_factors) for name, slopes in self.factor_slopes.items()}
        return Measured(float(value), by_vector, by_parameter)

    def _by_quadrature(self, index: int, vector: Array, target: Formula) -> Measured:
        space = self._space
        variables = moment(self._course, index)
        local = space.with_ghosts(vector)
        value = 0.0
        by_vector = np.zeros(space.local_size)
        by_parameter = dict.fromkeys(self._target_slopes, 0.0)
        with space.team.together():
            for cells in chunks(space, self._patch, data_degree(space)):
                gap = cells.interpolate(local) - cells.evaluate(target, variables)
                weighted = cells.weights * cells.evaluate(self._weight, variables) * gap
                value += float(np.vdot(weighted, gap))
                cells.add_load(by_vector, weighted)
                for name, slope in self._target_slopes.items():
                    by_parameter[name] -= float(np.sum(weighted * cells.evaluate(slope, variables)))
        return Measured(value, space.accumulate(by_vector), by_parameter)

    def shape_integrals(self) -> tuple[Array, Array]:
        """Gives the shapes' loads and this rank's part of their Gram matrix, under the weight's factor of space."""
        shapes = self.shapes
        assert shapes
        (mass,) = self._masses.pieces
        loads = np.array([mass @ interpolant for interpolant in shapes.interpolants])
        if not shapes.has_errors:
            return loads, shapes.interpolants @ loads.T
        loads -= shapes.error_loads
        return loads, shapes.interpolants @ loads.T - shapes.error_loads @ shapes.interpolants.T + shapes.error_gram


@dataclass(eq=False)
class PointDistance:
    """This serves as a Distance at a few points: D = sum of w (v - z)^2.

    It takes all moments of a blend at once, as a log may have thousands in one step.
    `rows` take this rank's nodes to the points, at which `place` has the symbols of space.
    """

    space: Space
    rows: sparse.csr_array
    place: Variables
    target: Formula
    course: Course
    weight: Formula
    parameters: Sequence[str] = ()
    shapes = None

    def __post_init__(self) -> None:
        self._team = self.space.team
        self.support = np.unique(self.rows.indices)  # the nodes that `gram` takes
        self._on_support = self.rows[:, self.support]
        self._to_support = sparse.csr_array(self._on_support.T)
        self._slopes = {name: derivative(self.target, name) for name in self.parameters if name in self.target.symbols}
        self._masses: Separated[Matrix] = Separated(self.space, [AtNodes(self.weight, slice(None))], self._mass)
        self._tabulate(self.course)

    def _mass(self, space: Space, parts: Any, variables: Variables) -> Matrix:
        weights = sum(part.formula.finite({**variables, **self.place}) for part in parts)
        whole = sparse.csr_array(sparse.hstack(self._team.comm.allgather(self.rows)))
        local = sparse.coo_array(self.rows.T @ sparse.diags(np.broadcast_to(weights, whole.shape[0])) @ whole)
        mat = from_entries(self._team, (space.size,) * 2, space.start + local.row, local.col, local.data)
        return Matrix(self._team, mat, symmetric=True)

    def _tabulate(self, course: Course) -> None:
        self.mass = self._masses.along(course)
        variables = {name: values[:, None] for name, values in course.items()} | dict(self.place)
        shape = (len(course["t"]), self.rows.shape[0])
        self.targets = np.broadcast_to(self.target.finite(variables), shape)
        self.weights = np.broadcast_to(self.weight.finite(variables), shape)
        self.moves = {name: np.broadcast_to(slope.finite(variables), shape) for name, slope in self._slopes.items()}

    def along(self, course: Course) -> Self:
        other = copy.copy(self)
        other._tabulate(course)
        return other

    def at_points(self, fields: Sequence[Array]) -> Array:
        """Gives the fields as (field, point)."""
        return np.asarray(self._team.sum(np.array([self._on_support @ field[self.support] for field in fields])))

    def blended(self, blend: Blend, fields: Sequence[Array], moved: Mapping[str, float] | None = None) -> Blended:
        moments = blend.moments
        gaps = blend.shares @ self.at_points(fields)
        if moved is None:
            gaps -= self.targets[moments]
        else:
            gaps -= sum(moves[moments] * moved[name] for name, moves in self.moves.items())
        weighted = blend.weights[:, None] * self.weights[moments] * gaps
        by_fields = np.zeros((len(fields), self.space.size))
        by_fields[:, self.support] = (self._to_support @ (weighted.T @ blend.shares)).T
        weighted *= self._team.rank == 0
        by_parameter = {name: -float(np.vdot(weighted, moves[moments])) for name, moves in self.moves.items()}
        return Blended(float(np.vdot(weighted, gaps)), list(by_fields), by_parameter)

    def gram(self, blend: Blend, changes: Sequence[Array], moved: Array) -> Array:
        # At a point, each gap is a mix of a few columns: the fields' changes, and the parameters'.
        moments = blend.moments
        columns = list(self._team.sum(np.array([self._on_support @ rows.T for rows in changes])))
        weights = blend.weights[:, None] * self.weights[moments]
        mixes = [np.broadcast_to(shares[:, None], weights.shape) for shares in blend.shares.T]
        for name, moves in self.moves.items():
            columns.append(np.broadcast_to(moved[:, self.parameters.index(name)], columns[0].shape))
            mixes.append(-moves[moments])
        total = np.zeros((len(moved), len(moved)))
        for (left, of_left), (right, of_right) in itertools.product(zip(columns, mixes, strict=True), repeat=2):
            total += (left.T * (weights * of_left * of_right).sum(axis=0)) @ right
        return total * (self._team.rank == 0)

    def sums(self, moments: Array, shares: Array, fields: Sequence[Array]) -> Array:
        """Gives, in a row for each moment, the weighted sums of 1, v, z and (v - z)^2 over the points."""
        seen = shares @ self.at_points(fields)
        targets = self.targets[moments]
        terms = np.array([np.ones_like(seen), seen, targets, (seen - targets) ** 2])
        return np.asarray((terms * self.weights[moments]).sum(axis=2).T)

"""Terms that are not affine: a formula g is taken at some points, and a fixed matrix spreads it over the nodes.

So nothing is assembled in the time loop, and the derivatives are those of the formula.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ONE, ZERO, Formula, symbol
from hpcocp.expr.pointwise import T
from hpcocp.expr.separate import separate
from hpcocp.expr.windows import evaluate_in_step
from hpcocp.fem.assembly import Integrand, assemble_matrix
from hpcocp.fem.space import Space
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.term import SOURCES, Account, Inflow, Inputs, Jacobian, Point, Projector, row
from hpcocp.runtime.matrix import Linear, Matrix, scaled, summed, triple_product


def finite_or_zero(values: Array) -> Array:
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0)


def with_means(formula: Formula, place: dict[str, Array], means: Callable[[Formula], Array]) -> Formula:
    """Replaces a formula's factors in space by symbols, and adds their `means` to the `place` as their values."""
    terms, total = separate(formula)
    for factor, in_space in terms:
        name = f"mean:{len(place)}"
        place[name] = means(in_space)
        total += factor * symbol(name)
    return total.labelled(formula.key)


class Picked:
    """The linear map from a vector to its values at some of the nodes."""

    def __init__(self, nodes: Array, size: int) -> None:
        self.nodes: Array | slice = slice(None) if len(nodes) == size else nodes
        self.count = len(nodes)
        self._size = size

    def __matmul__(self, x: Array) -> Array:
        return x[self.nodes]

    def transposed(self, values: Array) -> Array:
        if self.count == self._size and np.shape(values) == (self._size,):
            return values
        vector = np.zeros(self._size)
        vector[self.nodes] = values
        return vector


class Argument(NamedTuple):
    """A symbol of a formula stands for `operator` applied to one field of the unknowns: 0 is the state."""

    field: int
    operator: Linear


def field_arguments(fields: Sequence[str], operator: Linear) -> dict[str, Argument]:
    """Lets the name of each field of the unknowns stand for the operator applied to it."""
    return {name: Argument(index, operator) for index, name in enumerate(fields)}


class PointFormula:
    """A formula in its `arguments`, the `place`, the time and the parameters that are controls."""

    def __init__(self, formula: Formula, arguments: Mapping[str, Argument], place: Mapping[str, Array], size: int):
        self.formula = formula
        self.arguments = {name: argument for name, argument in arguments.items() if name in formula.symbols}
        self.place = place
        self._size = size
        self.parameters = sorted(formula.symbols - {*arguments, *place, "t"})
        slopes = {name: derivative(formula, name) for name in (*self.arguments, *self.parameters)}
        self._slopes = {name: slope for name, slope in slopes.items() if slope != ZERO}

    def part(self, x: Array, name: str) -> Array:
        """Gives a view of the field that an argument is made of."""
        first = self.arguments[name].field * self._size
        return x[first : first + self._size]

    def variables(self, at: Point) -> dict[str, Any]:
        fields = {name: argument.operator @ self.part(at.x, name) for name, argument in self.arguments.items()}
        return {**fields, **self.place, **at.when, **at.numbers(self.parameters)}

    def value(self, at: Point) -> Array:
        return evaluate_in_step(self.formula, self.variables(at), {})

    def slopes(self, at: Point, names: Iterable[str]) -> dict[str, Array]:
        """Gives the derivatives by these symbols. A root's infinite slope at 0 counts as none."""
        variables = self.variables(at)
        shared: dict[Formula, Any] = {}
        used = (name for name in names if name in self._slopes)
        return {name: finite_or_zero(evaluate_in_step(self._slopes[name], variables, shared)) for name in used}


class FormulaJacobian:
    """The derivative of a PointFormula at one point."""

    def __init__(self, function: PointFormula, at: Point) -> None:
        self._function = function
        self._at = at
        self.by_argument = function.slopes(at, function.arguments)

    @cached_property
    def _by_parameter(self) -> dict[str, Array]:
        return self._function.slopes(self._at, self._function.parameters)

    def change(self, dx: Array | None, du: Inputs | None) -> Any:
        total: Any = 0.0
        if dx is not None:
            for name, slope in self.by_argument.items():
                total = total + slope * (self._function.arguments[name].operator @ self._function.part(dx, name))
        if du:
            for name, slope in self._by_parameter.items():
                total = total + slope * row(du[name], self._at.step)[0]
        return total

    def pull_back(self, seed: Array, bar: Array, gradient: Inputs | None) -> None:
        for name, slope in self.by_argument.items():
            self._function.part(bar, name)[:] += self._function.arguments[name].operator.transposed(slope * seed)
        if gradient:
            for name, slope in self._by_parameter.items():
                row(gradient[name], self._at.step)[0] += np.sum(slope * seed)


class NodalTerm:
    """The term S g, with the formula g taken at the nodes of a patch. By default S is the patch's mass matrix.

    That integrates the interpolant of g, which keeps the order of the elements. g may use `T`, the `fields` beside it,
    the place, the time and the parameters that are controls. It acts in all phases; `loss_terms` splits it by them.
    """

    complete = True

    def __init__(
        self,
        space: Space,
        patch: Patch,
        formula: Formula,
        account: Account | None = SOURCES,
        matrix: Matrix | None = None,
        fields: Sequence[str] = (T.value,),
    ) -> None:
        self.account = account
        self.matrix = matrix or assemble_matrix(space, [Integrand(ONE, patch)], {})
        self.inflow = None if matrix else Inflow(-formula, patch)  # another matrix may turn the sign
        self.picked = Picked(nodes := space.owned_nodes(patch), space.size)
        arguments = field_arguments(fields, self.picked)
        self.function = PointFormula(formula, arguments, space.variables_at(nodes, formula.space_symbols), space.size)
        self.parameters: Sequence[str] = self.function.parameters

    @cached_property
    def weights(self) -> Array:
        """The diagonal of S and the sums of its rows, at the patch's nodes."""
        return np.abs([self.matrix.diagonal, self.matrix.row_sums])[:, self.picked.nodes]

    def value(self, at: Point) -> Array:
        return self.matrix @ self.picked.transposed(self.function.value(at))

    @cached_property
    def _second_derivative(self) -> Formula:
        return derivative(derivative(self.function.formula, T.value), T.value)

    def curvature(self, at: Point, seed: Array) -> Array | float:
        """Gives the second derivative of seed . term by the state, which is a diagonal matrix."""
        if self._second_derivative == ZERO:
            return 0.0
        bends = finite_or_zero(evaluate_in_step(self._second_derivative, self.function.variables(at), {}))
        return self.picked.transposed(bends * (self.picked @ self.matrix.transposed(seed)))

    def linearised(self, at: Point) -> "NodalTermJacobian":
        return NodalTermJacobian(self, FormulaJacobian(self.function, at))


class NodalTermJacobian(Jacobian):
    """The Jacobian S D, where the diagonal matrix D has the formula's derivatives."""

    def __init__(self, term: NodalTerm, slopes: FormulaJacobian) -> None:
        self._term = term
        self._slopes = slopes

    def jvp(self, dx: Array | None, du: Inputs | None) -> Array:
        return self._term.matrix @ self._term.picked.transposed(self._slopes.change(dx, du))

    def vjp(self, seed: Array, bar: Array, gradient: Inputs | None) -> None:
        self._slopes.pull_back(self._term.picked @ self._term.matrix.transposed(seed), bar, gradient)

    def _slope(self, response: Array) -> Array:
        slope = self._slopes.change(response, None)
        return slope if np.ndim(slope) else np.full(self._term.picked.count, slope)

    def factors(self, response: Array) -> tuple[Matrix, Array]:
        """Gives S, and the diagonal of D."""
        return self._term.matrix, self._term.picked.transposed(self._slope(response))

    def assembled(self, response: Array, symmetric: bool) -> Matrix:
        """The symmetric matrix is root(D) S root(D), which differs little from S D where D is smooth."""
        matrix, slope = self.factors(response)
        if symmetric and matrix.symmetric:
            root = np.sqrt(np.maximum(slope, 0))
            return scaled(matrix, root, root)
        return scaled(matrix, None, slope)

    def add_weights(self, response: Array, scale: float, total: Array) -> None:
        total[:, self._term.picked.nodes] += self._term.weights * (scale * np.maximum(self._slope(response), 0))

    def projected(self, projector: Projector) -> Array:
        term = self._term

        def sides() -> tuple[Array, Array]:
            tested = np.array([term.picked @ term.matrix.transposed(vector) for vector in projector.basis])
            return tested, projector.basis[:, term.picked.nodes]

        return projector.weighted(term, sides, self._slopes.by_argument.get(T.value, 0.0))


class QuadratureTerm:
    """The term test' (weights * g), with g taken at quadrature points. `test` and the arguments lead there from nodes.

    g is linear in its `main` argument, a slope or a jump of the state, whose part of the Jacobian is the symmetric one.
    """

    def __init__(
        self, function: PointFormula, test: Matrix, weights: Array, main: str | None, account: Account | None = None
    ) -> None:
        self.function = function
        self.test = test
        self.weights = weights
        self.main = main
        self.parameters: Sequence[str] = function.parameters
        self.account = account
        self.complete = all(argument.field == 0 for argument in function.arguments.values())

    def value(self, at: Point) -> Array:
        return self.test.transposed(self.weights * self.function.value(at))

    def linearised(self, at: Point) -> "QuadratureJacobian":
        return QuadratureJacobian(self, FormulaJacobian(self.function, at))


class QuadratureJacobian(Jacobian):
    """The Jacobian of a `QuadratureTerm`: a sum of test' D operator over its arguments."""

    def __init__(self, term: QuadratureTerm, slopes: FormulaJacobian) -> None:
        self._term = term
        self._slopes = slopes

    def jvp(self, dx: Array | None, du: Inputs | None) -> Array:
        return self._term.test.transposed(self._term.weights * self._slopes.change(dx, du))

    def vjp(self, seed: Array, bar: Array, gradient: Inputs | None) -> None:
        self._slopes.pull_back(self._term.weights * (self._term.test @ seed), bar, gradient)

    def assembled(self, response: Array, symmetric: bool) -> Matrix:
        term = self._term
        parts = []
        for name, slope in self._slopes.by_argument.items():
            argument = term.function.arguments[name]
            if name == term.main or (argument.field == 0 and not symmetric):
                assert isinstance(argument.operator, Matrix)
                parts.append((1.0, triple_product(term.test, term.weights * slope, argument.operator)))
        total = summed(parts)
        term.test.team.release(*(matrix for _, matrix in parts))
        return total

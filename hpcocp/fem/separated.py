"""Matrices and vectors that change in time, as sums of coefficient * fixed piece.

Each piece is assembled once. What does not split that way is assembled again whenever it has changed.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, Variables
from hpcocp.expr.separate import separate
from hpcocp.fem.assembly import AtNodes, Integrand, assemble_load, assemble_matrix, assemble_values
from hpcocp.fem.space import Space
from hpcocp.runtime.matrix import Matrix
from hpcocp.runtime.recent import Recent

X = TypeVar("X", Matrix, Array)
Course: TypeAlias = Mapping[str, Array]  # time and the parameters that are controls, at each of several moments

_KEPT = 5  # assembled rests: a step may see four, and the next step a fifth


def moment(course: Course, index: int) -> dict[str, Any]:
    return {name: values[index] for name, values in course.items()}


def tabulate(formulas: Sequence[Formula], course: Course) -> Array:
    """As (moment, formula)."""
    table = np.empty((len(course["t"]), len(formulas)))
    for column, formula in enumerate(formulas):
        table[:, column] = formula.finite(course)
    return table


class Separated(Generic[X]):
    """The sum of factors[j](t) * pieces[j], plus the `rest`: those parts whose formulas do not split."""

    def __init__(self, space: Space, parts: Sequence[Any], assemble: Callable[[Space, Any, Variables], X]) -> None:
        self.space = space
        self._assemble: Callable[[Any, Variables], X] = partial(assemble, space)
        groups = defaultdict(list)
        self.rest = []
        for part in parts:
            terms, rest = separate(part.formula)
            for in_time, in_space in terms:
                groups[in_time].append(replace(part, formula=in_space))
            if rest != ZERO:
                self.rest.append(replace(part, formula=rest))
                # A rule that moved with a control would give the objective steps.
                if isinstance(part, Integrand) and any(name.split(":")[0] != "t" for name in rest.changing_symbols):
                    self.rest[-1] = replace(self.rest[-1], subdivided=False)
        self.factors: list[Formula] = list(groups)
        self.pieces: list[X] = [self._assemble(group, {}) for group in groups.values()]
        self._recent: Recent[Any] = Recent(space.team, _KEPT)

    def __bool__(self) -> bool:
        return bool(self.factors or self.rest)

    @property
    def formulas(self) -> list[Formula]:
        """All through which time and the parameters act."""
        return [*self.factors, *(part.formula for part in self.rest)]

    @property
    def fixed_pieces(self) -> Sequence[X] | None:
        """The pieces, if there is no rest."""
        return None if self.rest else self.pieces

    def along(self, course: Course) -> "Timeline[X]":
        return Timeline(self, course)

    def derivative(self, name: str) -> "Separated[X]":
        """With respect to a parameter. It shares the pieces."""
        result = copy.copy(self)
        slopes = [derivative(factor, name) for factor in self.factors]
        result.factors = [slope for slope in slopes if slope != ZERO]
        result.pieces = [piece for slope, piece in zip(slopes, self.pieces, strict=True) if slope != ZERO]
        parts = [replace(part, formula=derivative(part.formula, name)) for part in self.rest]
        result.rest = [part for part in parts if part.formula != ZERO]
        result._recent = Recent(self.space.team, _KEPT)
        return result

    def assembled_rest(self, key: Hashable, variables: Variables) -> X:
        rest: X = self._recent.get(key, lambda: self._assemble(self.rest, variables))
        return rest


def matrices(space: Space, integrands: Sequence[Integrand]) -> Separated[Matrix]:
    return Separated(space, integrands, assemble_matrix)


def loads(space: Space, integrands: Sequence[Integrand]) -> Separated[Array]:
    return Separated(space, integrands, assemble_load)


def nodal(space: Space, pieces: Sequence[AtNodes]) -> Separated[Array]:
    return Separated(space, pieces, assemble_values)


class Timeline(Generic[X]):
    """A Separated at the moments of a course."""

    def __init__(self, source: Separated[X], course: Course) -> None:
        self.source: Separated[X] = source
        self._course = course
        self.coefficients = tabulate(source.factors, course)
        self._rest_inputs = changing_inputs([part.formula for part in source.rest], course)

    def __bool__(self) -> bool:
        return bool(self.source)

    def signature(self) -> Array:
        """Moments with equal rows have equal values."""
        return np.hstack([self.coefficients, self._rest_inputs])

    @property
    def constant(self) -> bool:
        return not np.ptp(self.signature(), axis=0).any()

    def terms(self, index: int, scale: float = 1.0) -> list[tuple[float, X]]:
        if scale == 0:
            return []
        pairs = zip(self.coefficients[index].tolist(), self.source.pieces, strict=True)
        terms = [(scale * coefficient, piece) for coefficient, piece in pairs if coefficient]
        if self.source.rest:
            key = self._rest_inputs[index].tobytes()
            terms.append((scale, self.source.assembled_rest(key, moment(self._course, index))))
        return terms

    def add_to(self: "Timeline[Array]", total: Array, index: int, scale: float = 1.0) -> Array:
        for coefficient, piece in self.terms(index, scale):
            total += coefficient * piece
        return total

    def vector(self: "Timeline[Array]", index: int) -> Array:
        return self.add_to(np.zeros(self.source.space.size), index)

    def dot(self: "Timeline[Array]", index: int, vector: Array) -> float:
        """This rank's part of the product."""
        return float(sum(coefficient * (piece @ vector) for coefficient, piece in self.terms(index)))


def changing_inputs(formulas: Sequence[Formula], course: Course) -> Array:
    """As (moment, input). At moments with equal rows the formulas are the same functions of space."""
    inputs = list(dict.fromkeys(found for formula in formulas for found in _changing_parts(formula)))
    table = np.empty((len(course["t"]), len(inputs)))
    for column, formula in enumerate(inputs):
        table[:, column] = formula.evaluate(course)
    return table


def _changing_parts(formula: Formula) -> Iterator[Formula]:
    """The largest parts that depend on time and parameters alone."""
    if formula.space_symbols:
        for arg in formula.args:
            yield from _changing_parts(arg)
    elif formula.symbols:
        yield formula

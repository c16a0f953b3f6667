"""Matrices and vectors that change in time, as sums of coefficient * fixed piece.

Each piece is assembled once. What does not split that way is assembled again whenever it has changed.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, Variables, symbols_of
from hpcocp.expr.separate import separate
from hpcocp.expr.windows import WINDOWS, Moments, Window, at_time, is_time
from hpcocp.fem.assembly import AtNodes, Integrand, assemble_load, assemble_matrix, assemble_values
from hpcocp.fem.space import Space
from hpcocp.runtime.matrix import Matrix, summed
from hpcocp.runtime.recent import Recent

X = TypeVar("X", Matrix, Array)
# Time and the parameters that are controls, at each of several moments. With WINDOWS, some moments take means.
Course: TypeAlias = Mapping[str, Any]

_KEPT = 5  # assembled rests: a step may see four, and the next step a fifth


def moment(course: Course, index: int) -> dict[str, Any]:
    return {name: values[index] for name, values in course.items() if name != WINDOWS}


def _windows_of(formulas: Sequence[Formula], course: Course) -> Moments | None:
    """Gives the course's windows, if they matter to these formulas."""
    moments: Moments | None = course.get(WINDOWS)
    return moments if moments and len(moments.rough) and any(map(is_time, symbols_of(formulas))) else None


def tabulate(formulas: Sequence[Formula], course: Course) -> Array:
    """Gives the formulas' values as (moment, formula)."""
    table = np.empty((len(course["t"]), len(formulas)))
    for column, formula in enumerate(formulas):
        table[:, column] = formula.finite(course)
        if moments := _windows_of([formula], course):
            table[moments.rough, column] = moments.means(formula, course)
    return table


class Separated(Generic[X]):
    """This is the sum of factors[j](t) * pieces[j], plus the `rest`: those parts whose formulas do not split.

    A function may `split` each piece further, into a sum of number * piece.
    """

    def __init__(
        self,
        space: Space,
        parts: Sequence[Any],
        assemble: Callable[[Space, Any, Variables], X],
        split: Callable[[Any], Iterable[tuple[float, X]]] | None = None,
    ) -> None:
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
                if isinstance(part, Integrand) and not all(map(is_time, rest.changing_symbols)):
                    self.rest[-1] = replace(self.rest[-1], subdivided=False)
        self.factors: list[Formula] = []
        self.pieces: list[X] = []
        for in_time, group in groups.items():
            for scale, piece in split(group) if split else [(1.0, self._assemble(group, {}))]:
                self.factors.append(in_time if scale == 1 else (in_time * scale).labelled(in_time.key))
                self.pieces.append(piece)
        self._recent: Recent[X] = Recent(space.team, _KEPT)

    def __bool__(self) -> bool:
        return bool(self.factors or self.rest)

    @property
    def formulas(self) -> list[Formula]:
        """Gives all formulas through which time and the parameters act."""
        return [*self.factors, *(part.formula for part in self.rest)]

    @property
    def fixed_pieces(self) -> Sequence[X] | None:
        """Gives the pieces, if there is no rest."""
        return None if self.rest else self.pieces

    def along(self, course: Course) -> "Timeline[X]":
        return Timeline(self, course)

    def derivative(self, name: str) -> "Separated[X]":
        """Differentiates by a parameter. It shares the pieces."""
        result = copy.copy(self)
        slopes = [derivative(factor, name) for factor in self.factors]
        result.factors = [slope for slope in slopes if slope != ZERO]
        result.pieces = [piece for slope, piece in zip(slopes, self.pieces, strict=True) if slope != ZERO]
        parts = [replace(part, formula=derivative(part.formula, name)) for part in self.rest]
        result.rest = [part for part in parts if part.formula != ZERO]
        result._recent = Recent(self.space.team, _KEPT)
        return result

    def assembled_rest(self, key: Hashable, variables: Variables) -> X:
        return self._recent.get(key, lambda: self._assemble(self.rest, variables))

    def summed_rest(self, key: Hashable, variables: Variables, times: Array, weights: Array) -> X:
        """Gives the rest's weighted sum over times. It is assembled once for all of them at which it is the same."""

        def make() -> X:
            course = {name: np.full(len(times), value) for name, value in variables.items()}
            inputs = changing_inputs([part.formula for part in self.rest], at_time(course, times))
            _, firsts, which = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
            total: Any = None
            for t, weight in zip(times[firsts], np.bincount(which.ravel(), weights), strict=True):
                piece: Any = self._assemble(self.rest, at_time(variables, t))
                if isinstance(piece, Matrix):
                    parts = [(weight, piece), *([] if total is None else [(1.0, total)])]
                    total = summed(parts)
                    self.space.team.release(*(matrix for _, matrix in parts))
                else:
                    total = weight * piece if total is None else total + weight * piece
            return total  # type: ignore[no-any-return]

        return self._recent.get(key, make)


def matrices(space: Space, integrands: Sequence[Integrand]) -> Separated[Matrix]:
    shared = space.shared_matrices
    return Separated(space, integrands, assemble_matrix, shared.split if shared else None)


def loads(space: Space, integrands: Sequence[Integrand]) -> Separated[Array]:
    return Separated(space, integrands, assemble_load)


def nodal(space: Space, pieces: Sequence[AtNodes]) -> Separated[Array]:
    return Separated(space, pieces, assemble_values)


class Timeline(Generic[X]):
    """A timeline is a Separated at the moments of a course."""

    def __init__(self, source: Separated[X], course: Course) -> None:
        self.source: Separated[X] = source
        self._course = course
        self.coefficients = tabulate(source.factors, course)
        rests = [part.formula for part in source.rest]
        self._rest_inputs = changing_inputs(rests, course)
        self._averages = np.zeros(len(self._rest_inputs), bool)  # where the rest takes a mean, and not its sample
        if moments := _windows_of(rests, course):
            for part, samples in zip(_changing_parts_of(rests), self._rest_inputs.T, strict=True):
                self._averages[moments.rough] |= moments.differs(part, course, samples)
            self._rest_inputs = np.column_stack([self._rest_inputs, self._averages * (1 + moments.steps)])

    def __bool__(self) -> bool:
        return bool(self.source)

    def signature(self) -> Array:
        """Gives a row for each moment. Moments with equal rows have equal values."""
        return np.hstack([self.coefficients, self._rest_inputs])

    @property
    def constant(self) -> bool:
        return not np.ptp(self.signature(), axis=0).any()

    def terms(self, index: int, scale: float = 1.0) -> list[tuple[float, X]]:
        if scale == 0:
            return []
        pairs = zip(self.coefficients[index].tolist(), self.source.pieces, strict=True)
        terms = [(scale * coefficient, piece) for coefficient, piece in pairs if coefficient]
        if self._averages[index]:
            terms += self._rest_over_window(index, scale)
        elif self.source.rest:
            key = self._rest_inputs[index].tobytes()
            terms.append((scale, self.source.assembled_rest(key, moment(self._course, index))))
        return terms

    def _rest_over_window(self, index: int, scale: float) -> list[tuple[float, X]]:
        """The stages of a step share its mean and its slope."""
        variables: Variables = moment(self._course, index)
        window: Window = self._course[WINDOWS].window(index, variables["t"])
        times, *rules = window.few
        key: tuple[Hashable, ...] = (window.key, *(value for name, value in variables.items() if not is_time(name)))
        return [
            (scale * factor, self.source.summed_rest((*key, order), variables, times, rules[order]))
            for order, factor in enumerate([1.0, window.tilt])
            if factor
        ]

    def add_to(self: "Timeline[Array]", total: Array, index: int, scale: float = 1.0) -> Array:
        for coefficient, piece in self.terms(index, scale):
            total += coefficient * piece
        return total

    def vector(self: "Timeline[Array]", index: int) -> Array:
        return self.add_to(np.zeros(self.source.space.size), index)

    def dot(self: "Timeline[Array]", index: int, vector: Array) -> float:
        """Gives this rank's part of the product."""
        return float(sum(coefficient * (piece @ vector) for coefficient, piece in self.terms(index)))


def changing_inputs(formulas: Sequence[Formula], course: Course) -> Array:
    """Gives the changing parts as (moment, input).

    At moments with equal rows the formulas are the same functions of space.
    """
    inputs = _changing_parts_of(formulas)
    table = np.empty((len(course["t"]), len(inputs)))
    for column, formula in enumerate(inputs):
        table[:, column] = formula.evaluate(course)
    return table


def _changing_parts_of(formulas: Sequence[Formula]) -> list[Formula]:
    return list(dict.fromkeys(part for formula in formulas for part in _changing_parts(formula)))


def _changing_parts(formula: Formula) -> Iterator[Formula]:
    """Gives the largest parts that depend on time and parameters alone."""
    if formula.space_symbols:
        for arg in formula.args:
            yield from _changing_parts(arg)
    elif formula.symbols:
        yield formula

"""The Robin matrix H of the meshed walls, which is assembled. `walls.py` has the equation."""

from collections.abc import Sequence

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula
from hpcocp.fem.separated import Course, changing_inputs, moment
from hpcocp.physics.pipes.data import PipeData
from hpcocp.physics.pipes.walls import WallMatrices
from hpcocp.physics.term import Loads
from hpcocp.runtime.matrix import Combination


class WallFilms:
    """The affine term H T with the films of the water's balance; or its derivative `by` a parameter."""

    assembled = True
    load_formulas: Sequence[Formula] = ()

    def __init__(self, data: PipeData, formulas: Sequence[Formula], by: str | None = None) -> None:
        self.data = data
        self.by = by
        self.matrix_formulas = formulas
        self.matrices = WallMatrices(data.network.team, data.bores.walls)

    def along(self, course: Course) -> "_FilmsTimeline":
        return _FilmsTimeline(self, course)

    def derivative(self, name: str) -> "WallFilms | None":
        slopes = [slope for formula in self.matrix_formulas if (slope := derivative(formula, name)) != ZERO]
        return WallFilms(self.data, slopes, name) if slopes else None


class _FilmsTimeline:
    """H at the moments of a course. A change of the flow alone leaves it, and its factorisation, as it is."""

    def __init__(self, term: WallFilms, course: Course) -> None:
        self._term = term
        self._course = course
        self._signatures = changing_inputs(term.matrix_formulas, course)
        self._films: dict[bytes, Array] = {}
        is_uniform = not any(formula.space_symbols for formula in term.matrix_formulas)
        self.matrix_separates = is_uniform or bool((self._signatures == self._signatures[:1]).all())

    def matrix(self, index: int, scale: float) -> Combination:
        data, by = self._term.data, self._term.by
        key = self._signatures[index].tobytes()
        if key not in self._films:
            variables = moment(self._course, index)
            self._films = {key: (data.slopes(by, variables) if by else data.exchange(variables).coefficients).films}
        return self._term.matrices.terms(scale, self._films[key])

    def load(self, index: int, scale: float) -> Loads:
        return []

    def signature(self) -> Array:
        return self._signatures

    def load_pieces(self) -> Sequence[Array]:
        return []

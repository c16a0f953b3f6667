"""Matrices that several cases on one space have in common, but for a number in front of each."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from hpcocp.expr.formula import ONE, Formula, apply
from hpcocp.fem.assembly import Integrand, assemble_matrix
from hpcocp.fem.forms import Advection, Diffusion, Jump, Mass
from hpcocp.fem.space import Space
from hpcocp.runtime.matrix import Matrix


def _without_number(formula: Formula) -> tuple[float, Formula]:
    """Splits a product into its number and the rest."""
    if formula.is_number:
        return formula.value, ONE
    if formula.operation not in ("*", "/"):
        return 1.0, formula
    numbers, rests = zip(*map(_without_number, formula.args), strict=True)
    if formula.operation == "*":
        return math.prod(numbers), apply("*", *rests)
    return (numbers[0] / numbers[1], apply("/", *rests)) if numbers[1] else (1.0, formula)


def _terms(integrand: Integrand) -> Sequence[Formula]:
    """A cell's mean of a narrow coefficient is proportional to it, but is not the sum of its terms' means."""
    takes_means = integrand.subdivided and type(integrand.form) not in (Mass, Jump)
    formula = integrand.formula
    return formula.args if formula.operation == "+" and not takes_means else [formula]


class SharedMatrices:
    """The matrices of the first case that is built while it is `in_use` are `kept`. Later cases take those."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._lifetime = space.team.lifetime
        self._is_open = True
        self.kept: dict[Hashable, Matrix] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self._space.shared_matrices = self
        try:
            yield
        finally:
            self._space.shared_matrices = None
            self._is_open = False

    def split(self, integrands: Sequence[Integrand]) -> Iterator[tuple[float, Matrix]]:
        """Gives the matrix of these integrands as a sum of number * matrix."""
        for integrand in integrands:
            for factor, shape in map(_without_number, _terms(integrand)):
                yield factor, self._matrix(replace(integrand, formula=shape.labelled(integrand.formula.key)))

    def _matrix(self, integrand: Integrand) -> Matrix:
        space, form, patch = self._space, integrand.form, integrand.patch
        members = tuple(space.team.comm.allgather(hash(patch.members.tobytes())))  # all ranks must find it, or none
        kind = form if isinstance(form, Diffusion | Advection) else type(form)
        key = integrand.formula, patch.kind, members, kind, integrand.subdivided, integrand.in_series
        if key not in self.kept and self._is_open:
            with space.team.lasting(self._lifetime):
                self.kept[key] = assemble_matrix(space, [integrand], {})
        return self.kept.get(key) or assemble_matrix(space, [integrand], {})

"""The tangent equation of a nonlinear model along one trajectory, projected. It takes no solve, and lies on disk."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.linear_steps import unit_changes
from hpcocp.hessians.pieces import DenseStage, ProjectedPieces, step_inputs, step_map
from hpcocp.physics.term import Inputs
from hpcocp.stepping.tangent_equation import TangentStage

_MOST_PATTERNS = 48  # that are kept, each with a dense matrix
_MOST_PIECES = 64  # likewise
_AT_ONCE = 1024  # nodes, whose part of the basis stays in the cache
_ROUND_OFF = 1e-13
_QUICK = 2e6  # multiplications: a product of no more is as quick as the patterns

_Terms = list[tuple[float, object]]  # each a coefficient and its matrix


class _Patterns:
    """Gives left diag(d) right' for many d, which are sums of a few kept patterns but for the share `alike`.

    What is left out changes smoothly with d, so the model is that of a slightly different body.
    """

    def __init__(self, left: Array, right: Array, alike: float) -> None:
        self._alike = alike
        self._left = left
        self._right = right
        self._patterns = np.zeros((0, left.shape[1]))
        self._products = np.zeros((0, len(left) ** 2))
        self._last = (np.full(left.shape[1], np.nan), np.zeros((len(left),) * 2))

    def __call__(self, d: Array) -> Array:
        d = np.broadcast_to(d, self._left.shape[1])
        if not np.array_equal(d, self._last[0]):  # a step begins where the last one has ended
            self._last = (d.copy(), self._product(d))
        return self._last[1]

    def _product(self, d: Array) -> Array:
        if len(d) * len(self._left) ** 2 <= _QUICK:
            return np.asarray((self._left * d) @ self._right.T)
        shares = self._patterns @ d
        rest = d - shares @ self._patterns
        total = (shares @ self._products).reshape((len(self._left),) * 2)
        if (np.abs(rest) <= self._alike * np.maximum(np.abs(d), np.abs(d).mean())).all():
            return total
        parts = (slice(first, first + _AT_ONCE) for first in range(0, len(d), _AT_ONCE))
        product = sum(((self._left[:, part] * rest[part]) @ self._right[:, part].T for part in parts), 0 * total)
        if len(self._patterns) < _MOST_PATTERNS:
            self._patterns = np.vstack([self._patterns, rest / np.linalg.norm(rest)])
            self._products = np.vstack([self._products, product.ravel() / np.linalg.norm(rest)])
        return np.asarray(total + product)


class TermProjector:
    """A Projector, which serves every trajectory for as long as the basis stays."""

    def __init__(self, basis: Array, alike: float) -> None:
        self.basis = basis
        self._alike = alike
        self._kept: dict[object, _Patterns] = {}

    def weighted(self, owner: object, sides: Callable[[], tuple[Array, Array]], d: Array | float) -> Array:
        if owner not in self._kept:
            self._kept[owner] = _Patterns(*sides(), self._alike)
        return self._kept[owner](np.asarray(d))

    def shed(self) -> None:
        """Frees the patterns, which take several times the room of the basis."""
        self._kept.clear()


def _affine_terms(stages: Sequence[TangentStage]) -> _Terms:
    """Lists all that a step's propagator is made from; or nothing, if it has a nonlinear term."""
    terms: _Terms = []
    for stage in stages:
        if any(stage.terms()):
            return []
        terms += [(stage.reach, None), *stage.jacobian]
        for j, coupling in stage.couplings.items():
            terms += [(j, None), *coupling]
    return terms


def _are_alike(terms: _Terms, others: _Terms) -> bool:
    """The lengths of equal steps differ by round-off."""
    if not terms or len(terms) != len(others):
        return False
    return all(a is b and math.isclose(c, d) for (c, a), (d, b) in zip(terms, others, strict=True))


class TangentSteps:
    """The ProjectedSteps of a model whose only unknown is the state."""

    def __init__(
        self, reduced: ReducedFunctional, state: State, pieces: ProjectedPieces, projector: TermProjector
    ) -> None:
        structure = structure_of(reduced)
        self.pieces = pieces
        self._tangents = structure.tangents(state)
        self._projector = projector
        self._passing = ProjectedPieces(pieces.team, pieces.basis, pieces.held)
        self._units = unit_changes(reduced.controls)
        self._size = size = len(pieces.basis)
        self._latest: dict[Hashable, tuple[Array, Array]] = {}
        self._affine: _Terms = []  # of the last step whose propagator was made
        self._last: tuple[list[DenseStage], Array, list[Array]] = [], np.zeros(0), []
        self.start = self._columns("start", self._tangents.start)
        steps = structure.tangent_equation.steps
        self.keys: Sequence[Hashable] = range(steps)
        self._table = structure.scratch.table(steps, size * (size + len(self._units)))
        for m in range(steps):
            self._table.write(m, np.hstack(self._step_map(m)))
            reduced.team.listener.step("model", m + 1, steps)
            reduced.team.stop_if_asked()
        if structure.is_sparing:
            projector.shed()

    def maps(self, m: Any) -> tuple[Array, Array]:
        both = self._table[m].reshape(self._size, -1)
        return both[:, : self._size], both[:, self._size :]

    def _columns(self, kind: Hashable, change: Callable[[Inputs], Array]) -> Array:
        """Projects the change of a state or a load under a unit of each control.

        Most are multiples of the last one of their kind, as the load of a heater's move is with the heater's power.
        """
        basis = self.pieces.basis
        vectors = np.array([change(du)[: basis.shape[1]] for du in self._units])
        if kind not in self._latest:
            self._latest[kind] = np.zeros_like(vectors), np.zeros((len(basis), len(vectors)))
        known, columns = self._latest[kind]
        squares = np.einsum("ij,ij->i", known, known)
        factors = np.einsum("ij,ij->i", known, vectors) / np.where(squares > 0, squares, 1)
        rest = np.abs(vectors - factors[:, None] * known).max(axis=1, initial=0)
        if (is_new := rest > _ROUND_OFF * np.abs(vectors).max(axis=1, initial=0)).any():
            nodes = np.flatnonzero(vectors[is_new].any(axis=0))
            loaded = nodes if 4 * len(nodes) < basis.shape[1] else slice(None)
            known[is_new], factors[is_new] = vectors[is_new], 1
            columns[:, is_new] = basis[:, loaded] @ vectors[is_new][:, loaded].T
        return np.asarray(self.pieces.team.sum(columns * factors))

    def _step_map(self, m: int) -> tuple[Array, Array]:
        """Where only the loads are not linear, as when heaters move, equal steps have the same propagator."""
        passing, held = self._passing, self.pieces.held
        passing.forget_beyond(_MOST_PIECES)
        given = list(self._tangents.stages(m))
        loads = [self._columns(stage.index, stage.load) for stage in given]
        boundary = self._columns("boundary", partial(self._tangents.boundary, m))
        affine = _affine_terms(given)
        if not _are_alike(affine, self._affine):
            stages = list(self._stages(given, loads))
            propagator, inputs = step_map(held, boundary, stages)
            self._affine, self._last = affine, (stages, propagator, [])
            return propagator, inputs
        stages, propagator, inverses = self._last
        if not inverses:
            inverses += [np.linalg.inv(jacobian[held:, held:]) for jacobian, *_ in stages]
        stages = [(*stage[:2], load, stage[3]) for stage, load in zip(stages, loads, strict=True)]
        return propagator, step_inputs(held, boundary, stages, inverses)

    def _stages(self, given: Sequence[TangentStage], loads: Sequence[Array]) -> Iterator[DenseStage]:
        passing = self._passing
        projected: dict[Hashable, Array] = {}
        for stage, load in zip(given, loads, strict=True):
            jacobian = passing.matrix(passing.key(stage.jacobian))
            couplings = {j: passing.matrix(passing.key(matrix)) for j, matrix in stage.couplings.items()}
            for term in stage.terms():
                if term.key not in projected:
                    projected[term.key] = self.pieces.team.sum(term.jacobian().projected(self._projector))
                matrix = term.weight * projected[term.key]
                if implicit := term.stage == stage.index:
                    jacobian = jacobian + matrix
                # A stage solves for X_i - X_0, so what acts on X_i acts on X_0 too.
                j = 0 if implicit else term.stage
                couplings[j] = couplings.get(j, 0) - matrix
            yield jacobian, couplings, load, stage.reach

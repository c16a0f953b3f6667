"""The tangent equation of a nonlinear model along one trajectory, projected. It takes no solve, and lies on disk."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.linear_steps import unit_changes
from hpcocp.hessians.pieces import ProjectedPieces, step_map
from hpcocp.physics.term import Inputs

_MOST_PATTERNS = 48  # that are kept, each with a dense matrix
_MOST_PIECES = 64  # likewise
_AT_ONCE = 1024  # nodes, whose part of the basis stays in the cache
_QUICK = 2e6  # multiplications: a product of no more is as quick as the patterns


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
        """Projects the change of a state or a load under a unit of each control."""
        basis = self.pieces.basis
        vectors = np.array([change(du)[: basis.shape[1]] for du in self._units])
        if kind not in self._latest or not np.array_equal(vectors, self._latest[kind][0]):  # as in the last step
            self._latest[kind] = (vectors, basis @ vectors.T)
        return np.asarray(self.pieces.team.sum(self._latest[kind][1]))

    def _step_map(self, m: int) -> tuple[Array, Array]:
        passing = self._passing
        passing.forget_beyond(_MOST_PIECES)
        projected: dict[Hashable, Array] = {}
        stages = []
        for stage in self._tangents.stages(m):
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
            stages.append((jacobian, couplings, self._columns(stage.index, stage.load), stage.reach))
        return step_map(self.pieces.held, self._columns("boundary", partial(self._tangents.boundary, m)), stages)
